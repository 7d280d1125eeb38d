"""What a run says of itself is true."""

import re

import numpy as np
import pytest
from running import distances_ms, flags, line, simulate

import distkkf
from distkkf.cli import main
from distkkf.consensus.registry import PROTOCOLS
from distkkf.results.cell import Outcome
from distkkf.results.quantities import AGENTS_NMSPE
from distkkf.results.sweep_table import Setting


def said(tmp_path, capsys, **settings):
    """Return the exit status, the lines of the verdict by topic, and the result."""
    status = main(["run", "--out", str(tmp_path), *flags({"output.report": "false"} | settings)])
    lines = {row[:12].strip(): row[12:] for row in capsys.readouterr().out.splitlines()}
    return status, lines, distkkf.load_result(tmp_path)


def with_protocol(run, *arguments, **settings):
    distkkf.register_protocol("mine", type("Mine", (distkkf.Protocol,), {"run": run}))
    settings = {"consensus.protocol": "mine", "consensus.neighbours": "complete"} | settings
    return simulate(*arguments, **settings)


def exact_sum(self, task):
    task.mailbox.send(task.mailbox.neighbours, self.pack(task.term))
    bodies = yield distkkf.Wait.EACH
    return task.term + sum(self.unpack(body, len(task.term)) for body in bodies)


@pytest.mark.parametrize("loss", [0, 0.01, 0.3])
def test_loss_does_not_excuse_too_few_rounds(loss):
    result = simulate(consensus__max_rounds=2, links__loss=loss)
    assert result.summary["within_tolerance"] is False
    assert result.summary["max_unflagged_deviation_ms"] == result.summary["max_deviation_ms"]
    assert "stopped short of the tolerance after 2 rounds" in result.summary["failure"]


@pytest.mark.slow
def test_a_fault_does_not_excuse_the_flags_of_later_slots():
    calls = []

    def dawdles_in_the_end(self, task):
        calls.append(task)
        total = yield from exact_sum(self, task)
        while len(calls) > 16:
            yield distkkf.Wait.TICK
        return distkkf.Agreement(total, rounds=1)

    crash = [{"kind": "crash", "node": "c", "until_slot": 1}]
    result = with_protocol(
        dawdles_in_the_end, line(1, 1), faults=crash, slots=7, links__slot_ms=2000
    )
    assert result.slots["agents_degraded"].tolist() == [0] * 5 + [3] * 2
    assert not result.ok


@pytest.mark.parametrize("rounds", [None, 3])
@pytest.mark.slow
def test_no_availability_is_a_failure(rounds, tmp_path, capsys):
    settings = {"slots": 2, "links.loss": 1} | ({"consensus.rounds": rounds} if rounds else {})
    status, lines, result = said(tmp_path, capsys, **settings)
    assert (status, result.ok, result.summary["availability"]) == (1, False, 0)
    assert lines["Agreement"].startswith("FAILED")


def test_a_crashed_agent_is_not_available():
    crash = [{"kind": "crash", "node": "a", "from_slot": 1, "until_slot": 3}]
    assert simulate(line(1, 1, 1), faults=crash).summary["availability"] == 18 / 20


def test_exactly_half_is_no_majority():
    halves = [{"kind": "partition", "nodes": ["a", "b"], "from_slot": 1, "until_slot": 2}]
    result = simulate(line(1, 1, 1), faults=halves, slots=3)
    assert result.arrays["status"].tolist() == [[0] * 4, [1] * 4, [0] * 4]


@pytest.mark.parametrize("faults", [{}, {"links.loss": 0.1}])
@pytest.mark.parametrize(("share", "ok"), [(0.98, True), (1.02, False)])
@pytest.mark.slow
def test_the_tolerance_is_the_limit(share, ok, faults):
    def biased(self, task):
        return distkkf.Agreement((yield from exact_sum(self, task)) + 1e-3, rounds=1)

    off_ms = distances_ms(with_protocol(biased, line(1, 1), **faults)).max()
    result = with_protocol(biased, line(1, 1), consensus__tolerance_ms=off_ms / share, **faults)
    assert result.summary["within_tolerance"] is ok


@pytest.mark.slow
def test_a_diverged_run_says_so_and_gives_the_agents_own_error(tmp_path, capsys):
    settings = {"consensus.rounds": 1, "consensus.warm_start": "true", "output.per_agent": "true"}
    status, lines, result = said(tmp_path, capsys, slots=290, **settings)
    arrays = result.arrays
    errors = arrays["predicted"] - np.where(arrays["measured"], np.nan, arrays["truth"])[:, None]
    assert status == 1
    assert "diverged" in lines["Agreement"]
    assert result.summary["nmspe"]["distributed"] == pytest.approx(np.nanmean(errors**2), rel=1e-4)
    assert float(re.search(r"is (\S+) ms", lines["Prediction"])[1]) > 1e15
    assert "centralized" in lines["Intervals"]


@pytest.mark.slow
def test_one_cold_round_is_poor_but_has_not_diverged():
    assert simulate(slots=60, consensus__rounds=1).ok


@pytest.mark.slow
def test_a_prediction_that_is_not_a_number_has_no_score(tmp_path, capsys):
    def spoilt(self, task):
        return distkkf.Agreement((yield from exact_sum(self, task)) * np.nan, rounds=1)

    assert not with_protocol(spoilt, line(1), slots=1).ok
    settings = {"slots": 1, "consensus.protocol": "mine", "consensus.neighbours": "complete"}
    assert "no finite error" in said(tmp_path, capsys, **settings)[1]["Prediction"]


@pytest.mark.parametrize(
    ("varied", "tone"),
    [
        ("consensus.rounds=2,200", "mixed"),
        ("consensus.rounds=200", "good"),
        ('faults=[{kind="partition",nodes=["Seattle"]}]', "mixed"),
        ("links.loss=1", "bad"),
    ],
)
@pytest.mark.slow
def test_a_sweep_is_green_only_if_every_agent_matched(varied, tone, tmp_path):
    (tmp_path / "s.toml").write_text("slots = 1")
    main(
        ["sweep", str(tmp_path / "s.toml"), "--vary", varied, "--jobs", "1", "--out", str(tmp_path)]
    )
    assert f'<header class="{tone}">' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_error_in_an_agent_reaches_the_caller_when_messages_arrive_together():
    class Particular(Exception):
        def __init__(self, *, code):
            self.code = code

    def breaks(self, task):
        task.mailbox.send(task.mailbox.neighbours, b"")
        yield distkkf.Wait.ANY
        raise Particular(code=7)

    with pytest.raises(Particular) as caught:
        with_protocol(breaks, line(1, 1))
    assert caught.value.code == 7
    assert caught.traceback[-1].name == "breaks"


@pytest.mark.parametrize("loss", [0, 0.2])
@pytest.mark.slow
def test_a_deadlock_is_named_although_messages_are_lost_too(loss):
    def one_waits_on(self, task):
        total = yield from exact_sum(self, task)
        if task.mailbox.me == 0:
            yield task.mailbox.neighbours[-1]
        return distkkf.Agreement(total, rounds=1)

    result = with_protocol(one_waits_on, line(1, 1), links__loss=loss, links__slot_ms=3000)
    assert not result.ok
    assert "in slot 0, deadlock: 'a' waits for 'c'" in result.summary["failure"]


@pytest.mark.slow
def test_a_flag_does_not_excuse_a_prediction_that_is_wrong_for_its_own_side():
    def wrong_in_a_pair(self, task):
        total = yield from exact_sum(self, task)
        return distkkf.Agreement(total + (len(self.graph) == 2), rounds=1)

    pair = [{"kind": "partition", "nodes": ["a", "b"], "from_slot": 1, "until_slot": 2}]
    summary = with_protocol(wrong_in_a_pair, line(1, 1, 1, 1), faults=pair, slots=2).summary
    assert summary["max_unflagged_deviation_ms"] < 1e-6
    assert summary["within_tolerance"] is False


def test_the_figures_of_a_slot_leave_the_training_slots_out(tmp_path, capsys):
    settings = {"slots": 44, "model.fit": "paper", "model.training_slots": 40, "links.jitter_ms": 5}
    settings |= {"consensus.protocol": "tree", "consensus.payload": "measurements"}
    _, lines, result = said(tmp_path, capsys, **settings)
    summary, slots = result.summary, result.slots
    assert "20 messages, 2.48 kB of payload, 3.04 kB on the wire" in lines["Each slot"]
    assert lines["Probes"].startswith("5.04 kB a slot, so 8.08 kB with the messages; ")
    assert lines["Probes"].endswith("every path would take 18.5 kB")  # 110 pings of 168 bytes
    errors = [f"{summary[key]['distributed']:.3g}" for key in ("nmspe", "mae", "median_error")]
    assert lines["distributed"].split() == ["by", "the", "agents", *errors]
    assert lines["Prediction"].endswith(f"{summary['nmspe']['distributed'] ** 0.5:.3g} ms")
    assert summary["training_slots"] == 40
    assert summary["agree_ms_mean"] == pytest.approx(slots["agree_ms"][40:].mean())
    assert summary["agree_ms_max"] == slots["agree_ms"][40:].max() > summary["agree_ms_mean"]
    np.testing.assert_array_equal(
        slots["busiest_link_bytes"], result.arrays["link_traffic"].max(axis=1)
    )
    summary["nmspe"] |= {"distributed": 3.0, "centralized": 2.0}
    figures = Outcome.of_run(result).figures
    assert (figures["wire_bytes_per_slot"], figures["nmspe_over_centralized"]) == (3040, 1.5)


def test_slots_in_which_no_agent_runs_do_not_lower_the_agents_error():
    faults = [{"kind": "crash", "node": node, "from_slot": 1, "until_slot": 3} for node in "ab"]
    result = simulate(line(1), faults=faults)
    expected = np.nanmean(result.slots["nmspe_distributed"][[0, 3, 4]])
    assert result.summary["nmspe"]["distributed"] == pytest.approx(expected)


def test_a_mean_over_seeds_does_not_drop_the_seed_that_blew_up():
    seeds = [
        Outcome(status="ok", figures={"nmspe_distributed": 1.0}),
        Outcome(status="missed", figures={"nmspe_distributed": None}),
    ]
    assert Setting({}, seeds).mean(AGENTS_NMSPE) is None
    assert Setting({}, [seeds[0], Outcome.failure("killed")]).mean(AGENTS_NMSPE) == 1


def test_a_cell_that_matches_only_in_the_end_is_not_plainly_ok():
    figures = {"max_unflagged_deviation_ms": 162.0, "tolerance_ms": 1e-6}
    assert Outcome(status="ok", judged=True, figures=figures).standing == "ok in the end"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"links.loss": 0.05},
        {"consensus.delivery": "datagram", "consensus.payload": "measurements"},
        {"consensus.max_rounds": 38},  # close enough to pass, but not to be sure of that
    ],
    ids=str,
)
def test_giving_up_at_the_most_rounds_is_called_that(settings):
    summary = simulate(**{"slots": 1, "consensus.max_rounds": 5} | settings).summary
    assert "gave up at consensus.max_rounds" in summary["failure"]
    assert "in 1 of 1 slot, agents gave up at consensus.max_rounds" in summary["warnings"][0]


@pytest.mark.parametrize("setting", [{"model.m0": 1e9}, {"model.sigma2": 1e-12}], ids=str)
def test_a_miss_from_rounding_is_called_that(setting):
    failure = simulate(consensus__protocol="tree", **setting).summary["failure"]
    assert "rounding in double precision" in failure
    assert next(iter(setting)) in failure


def test_a_larger_miss_is_not_blamed_on_rounding():
    class Biased(PROTOCOLS.find("tree")):
        def run(self, task):
            total, rounds, _ = yield from super().run(task)
            return distkkf.Agreement(total + 1e-4, rounds)

    distkkf.register_protocol("biased", Biased)
    failure = simulate(consensus__protocol="biased").summary["failure"]
    assert failure.endswith("further from the reference than the tolerance")
