"""A key that a user's protocol never reads is not ignored in silence."""

from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest
from running import ROOT, line, run_in, simulate

import distkkf

EXTRA = f"{ROOT}/tests/plug_ins/extra.py:Extra"


class Halves(distkkf.Protocol):
    """Promises the sum, ignores every setting, and is wrong."""

    promise = "eventual"

    def run(self, task):
        task.mailbox.send(task.mailbox.neighbours, task.term.tobytes())
        bodies = yield distkkf.Wait.EACH
        return distkkf.Agreement((task.term + sum(map(np.frombuffer, bodies))) / 2, 1)


class Weights(distkkf.Averaging):
    rate = 0.5

    def initial_state(self, agent):
        return [1.0]

    def updates(self, agent):
        degree = len(self.graph.neighbours[agent])
        return repeat(np.array([[1.0, -degree / 3] + [1 / 3] * degree]))


def summary_of(protocol, **settings):
    distkkf.register_protocol("mine", protocol)
    settings = {f"consensus.{key}": value for key, value in settings.items()}
    settings |= {"consensus.protocol": "mine", "scheme.check_leaks": False}
    return simulate(line(1, 1), slots=2, **settings).summary


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("encoding", "delta8"),
        ("rho", 2.0),
        ("relaxation", 0.5),
        ("rounds", 3),
        ("max_rounds", 3),
        ("warm_start", True),
        ("finish", "decode"),
    ],
)
def test_an_unread_key_gets_a_warning(key, value):
    [warning] = summary_of(Halves, **{key: value})["warnings"]
    assert warning.startswith(f"consensus.{key} has no effect on mine")


def test_an_unread_encoding_does_not_label_the_run():
    assert summary_of(Halves, encoding="delta8")["scheme"] == "mine on d"


def test_unread_rounds_do_not_leave_the_run_unjudged():
    summary = summary_of(Halves, rounds=3)
    assert (summary["promise"], summary["within_tolerance"]) == ("exact", False)


def test_keys_that_are_read_through_a_base_class_count():
    summary = summary_of(Weights, encoding="delta8", rounds=3, warm_start=True, rho=2.0)
    assert [text.split()[0] for text in summary["warnings"]] == ["consensus.rho"]
    assert (summary["scheme"], summary["promise"]) == ("mine on d in delta8", "near")


@pytest.mark.slow
def test_a_protocol_that_never_gets_to_its_end_is_not_said_to_ignore_keys():
    distkkf.register_protocol("mine", Weights)
    settings = {"consensus.protocol": "mine", "consensus.rounds": 50, "scheme.deadline_ms": 20}
    summary = simulate(line(1, 1), consensus__encoding="delta8", **settings).summary
    assert (summary["scheme"], summary["warnings"]) == ("mine on d in delta8", [])


def test_settings_and_tasks_can_be_copied_and_then_count_as_read():
    class Copies(Weights):
        def run(self, task):
            assert self.settings.model_copy(update={"step": 1}).model_dump()["rho"] == 2
            return super().run(replace(task))

    assert summary_of(Copies, rho=2.0, warm_start=True)["warnings"] == []


@pytest.mark.slow
def test_packing_in_a_lossy_encoding_is_not_labelled_as_the_built_ins_lossy_messages():
    summary = simulate(consensus__protocol=EXTRA, consensus__encoding="delta8", slots=1).summary
    assert summary["scheme"] == "Extra on d in layers of delta8"
    assert "sends through pack" in summary["warnings"][0]


@pytest.mark.slow
def test_ranks_report_what_was_read(tmp_path):
    settings = {"consensus.protocol": EXTRA, "consensus.rho": 2}
    [warning] = run_in(tmp_path / "out", ranks=2, **settings).summary["warnings"]
    assert warning.startswith("consensus.rho has no effect on Extra")


def test_an_averaging_without_a_rate_is_told_so():
    members = {"initial_state": Weights.initial_state, "updates": Weights.updates}
    with pytest.raises(distkkf.InputError, match="NoRate needs a rate"):
        summary_of(type("NoRate", (distkkf.Averaging,), members))
