"""A run that is stopped and resumed gives the numbers of one that never was."""

import signal

import numpy as np
import pytest
from running import command, flags, mesh_delays, without_times, write_wide

import distkkf
from distkkf.cli import main
from distkkf.evaluation.observer import Observer
from distkkf.experiment import checkpoints, setup
from distkkf.runtime.host import Host

BASE = {"slots": 7, "output.per_agent": "true", "output.report": "false", "delays.gaps": 0.1}
CRASH = '[{kind="crash",node="Denver",from_slot=1,until_slot=5,after_messages=2}]'
CUT = '[{kind="cut",link=["Chicago","Indianapolis"],from_slot=2}]'
SPLIT = '[{kind="partition",nodes=["Seattle","Sunnyvale"],from_slot=1,until_slot=5}]'
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
ROUGH = {
    "links.loss": 0.1,
    "links.burst_messages": 3,
    "links.jitter_ms": 1,
    "links.duplication": 0.1,
    "links.churn": 0.05,
}
CHEAP = {"consensus.payload": "coordinates", "consensus.encoding": "coded"}
CASES = {
    "cheap": CHEAP | {"consensus.penalties": "per-link"},
    "sweep": CHEAP | {"consensus.protocol": "admm-sweep", "links.loss": 0.1},
    "default": {"output.forecast_slots": 2, "output.message_slots": "[1, 5]"},
    "rounds": {"output.convergence_slots": "[1, 4, 6]", "consensus.rounds": 8, "faults": CRASH},
    "rough links": TREE | ROUGH | {"faults": CUT, "links.reordering": 0.1},
    "radios": TREE
    | {"links.medium": "broadcast", "links.load": 0.5, "links.packet_loss": 0.05}
    | {"links.mtu_bytes": 128, "links.churn": 0.05, "probing.meets_faults": "true", "faults": CUT},
    "crash": TREE | {"faults": CRASH, "probing.policy": "greedy", "consensus.share_steps": "false"},
    "partition": TREE | {"faults": SPLIT, "consensus.payload": "innovations"},
    "adaptive": TREE | {"probing.policy": "adaptive", "output.agent_intervals": "true"},
    "rivals": TREE | {"output.baselines": '["vivaldi", "factorisation", "wavelets"]'},
    "one slot in three": TREE | {"output.array_budget_mb": 0.06},
    "partly decoded": {"consensus.finish": "decode", "consensus.rounds": 2},
    "datagrams": {
        "consensus.delivery": "datagram",
        "consensus.payload": "measurements",
        "consensus.rounds": 6,
        "links.loss": 0.3,
    },
    "epidemic": {"scheme.name": "epidemic", "links.loss": 0.3, "faults": SPLIT},
    "periodic": {"scheme.name": "periodic"},
    "diffusion": {"scheme.name": "diffusion"},
    "kalman-consensus": {"scheme.name": "kalman-consensus"},
    "information-consensus": {"scheme.name": "information-consensus"},
    "neighbours": {"scheme.name": "neighbours"},
}
PLUGIN = """
import numpy as np
import distkkf

class Notes:
    def __init__(self, node):
        self.node, self.random, self.seen = node, np.random.default_rng(node.me), []

class Noisy(distkkf.Scheme):
    class Node(distkkf.Node):
        notes = None

        def estimate(self, heard):
            self.notes = self.notes or Notes(self)
            self.notes.seen.append(KEPT)
            self.state = self.notes.node.update_alone()
            noise = self.notes.random.normal(size=self.model.paths)
            return self.filter.delays_ms(self.state) + noise / len(self.notes.seen)
"""


class Killed(BaseException):
    pass


def run(folder, settings, *more):
    return main(["run", "--out", str(folder), *flags(settings), *more])


@pytest.fixture
def stop(monkeypatch):
    """Run until some slots are done. Then signal, or else die in the next, saving at every slot."""

    def stop(folder, settings, *more, after=3, kill=False):
        observe = Observer.observe

        def observe_and_stop(self, *arguments):
            if kill and self.slots_done == after:
                raise Killed
            observe(self, *arguments)
            if not kill and self.slots_done == after:
                signal.raise_signal(signal.SIGINT)

        with monkeypatch.context() as patch:
            patch.setattr(Observer, "observe", observe_and_stop)
            if kill:
                patch.setattr(checkpoints.Checkpointer, "is_due", lambda *_: True)
                with pytest.raises(Killed):
                    run(folder, settings, *more)
            else:
                assert run(folder, settings, *more) == 1
        summary = distkkf.load_result(folder).summary
        assert (summary["partial"], summary["slots"]) == (True, after)

    return stop


@pytest.fixture
def slots_begun(monkeypatch):
    slots, begin = [], Host.begin
    monkeypatch.setattr(Host, "begin", lambda h, slot, ms: slots.append(slot) or begin(h, slot, ms))
    return slots


def assert_same(resumed, unbroken):
    np.testing.assert_equal(*(without_times(distkkf.load_result(f)) for f in (resumed, unbroken)))
    assert not list(resumed.glob("checkpoint*"))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(case, stop, slots_begun, tmp_path):
    settings = BASE | CASES[case]
    stop(tmp_path / "a", settings, after=2)
    stop(tmp_path / "a", settings, "--resume", after=4, kill=True)
    assert run(tmp_path / "a", settings, "--resume") == 0
    assert slots_begun == [0, 1, 2, 3, 4, 4, 5, 6]
    assert run(tmp_path / "b", settings) == 0
    assert_same(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize("scheme", [TREE | {"links.loss": 0.1}, {}], ids=["tree", "admm on d"])
@pytest.mark.slow
def test_agents_that_learn_are_resumed_within_training_and_between_fits(scheme, stop, tmp_path):
    model = {"fit": "paper", "training": "agents", "training_slots": 22, "refit_slots": 4}
    settings = BASE | scheme | {"slots": 28} | {f"model.{key}": model[key] for key in model}
    stop(tmp_path / "a", settings, after=9)
    stop(tmp_path / "a", settings, "--resume", after=23)
    assert run(tmp_path / "a", settings, "--resume") == run(tmp_path / "b", settings) == 0
    assert_same(tmp_path / "a", tmp_path / "b")


@pytest.fixture
def own_delays(tmp_path):
    file = write_wide(tmp_path / "delays.csv", *mesh_delays(46))
    return TREE | {"delays.file": file, "model.fit": "auto", "output.report": "false"}


@pytest.mark.slow
def test_the_model_is_not_fitted_again(own_delays, stop, monkeypatch, tmp_path):
    assert run(tmp_path / "b", own_delays) == 0
    stop(tmp_path / "a", own_delays, after=30)
    monkeypatch.setattr(setup, "fit_auto", None)
    assert run(tmp_path / "a", own_delays, "--resume") == 0
    assert_same(tmp_path / "a", tmp_path / "b")


@pytest.mark.slow
def test_changed_input_is_refused_and_loses_nothing(own_delays, stop, capsys, tmp_path):
    stop(out := tmp_path / "a", own_delays, after=30)
    before = {file: file.read_bytes() for file in out.iterdir()}
    assert run(out, own_delays | {"seed": 2}, "--resume") == 2
    assert "seed was 1, and is now 2" in capsys.readouterr().err
    assert run(out, own_delays) == 2
    assert "pass --resume" in capsys.readouterr().err
    moved = (tmp_path / "delays.csv").rename(tmp_path / "moved.csv")
    write_wide(tmp_path / "delays.csv", *mesh_delays(46, seed=2))
    assert run(out, own_delays, "--resume") == 2
    assert "the file of delays.file has changed" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in out.iterdir()} == before
    assert run(out, own_delays | {"delays.file": moved}, "--resume") == 0


@pytest.mark.slow
def test_a_results_own_scenario_resumes_it(own_delays, stop, tmp_path):
    stop(out := tmp_path / "a", own_delays, after=30)
    assert main(["run", str(out / "scenario.toml"), "--out", str(out), "--resume"]) == 0
    assert "Resumed at slot 30" in distkkf.load_result(out).summary["notes"]


def test_other_code_does_not_go_on_from_a_checkpoint(stop, monkeypatch, capsys, tmp_path):
    stop(tmp_path, BASE | TREE)
    versions = checkpoints.installed_versions() | {"distkkf's code": "other"}
    monkeypatch.setattr(checkpoints, "installed_versions", lambda: versions)
    assert run(tmp_path, BASE | TREE, "--resume") == 2
    assert "written with distkkf's code" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["checkpoint.npz", "results.npz"])
def test_a_damaged_file_is_refused(name, stop, capsys, tmp_path):
    stop(tmp_path, BASE | TREE)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-100])
    assert run(tmp_path, BASE | TREE, "--resume") == 2
    assert name in capsys.readouterr().err


def test_a_checkpoint_holds_only_bytes(stop, tmp_path):
    stop(tmp_path, BASE | TREE)
    with np.load(tmp_path / "checkpoint.npz", allow_pickle=False) as archive:
        assert {array.dtype.name for array in archive.values()} == {"uint8"}


def test_resuming_works_before_the_first_checkpoint_and_after_the_end(slots_begun, tmp_path):
    (draft := tmp_path / ".results.npz.12345.tmp").write_text("left by a run that was killed")
    for _ in range(2):
        assert run(tmp_path, BASE | TREE, "--resume") == 0
    assert slots_begun == list(range(7))
    assert not draft.exists()


@pytest.mark.slow
def test_a_result_that_is_ahead_of_its_checkpoint_is_cut_back(stop, tmp_path):
    """As when a second signal gives a slot up: the result is saved, but the agents cannot be."""
    settings, run_slot = BASE | TREE, Host.begin
    stop(tmp_path / "a", settings, after=2)

    def give_up(host, slot, delays_ms):
        if slot == 5:
            raise KeyboardInterrupt
        return run_slot(host, slot, delays_ms)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Host, "begin", give_up)
        patch.setattr(checkpoints.Checkpointer, "is_due", lambda *_: False)
        assert run(tmp_path / "a", settings, "--resume") == 1
    assert distkkf.load_result(tmp_path / "a").summary["slots"] == 5
    assert run(tmp_path / "a", settings, "--resume") == run(tmp_path / "b", settings) == 0
    assert_same(tmp_path / "a", tmp_path / "b")


NESTED = "__import__('functools').reduce(lambda inner, _: [inner], range(5000), [])"


@pytest.mark.parametrize(
    ("kept", "first_slot"),
    [("(self.cache, self.random, self.graph.children[0])", 3), ("lambda: 0", 0), (NESTED, 0)],
)
@pytest.mark.slow
def test_a_plugins_nodes_are_kept_or_else_run_again(kept, first_slot, stop, slots_begun, tmp_path):
    (tmp_path / "noisy.py").write_text(PLUGIN.replace("KEPT", kept))
    settings = BASE | {"scheme.name": f"{tmp_path}/noisy.py:Noisy"}
    stop(tmp_path / "a", settings)
    warnings = distkkf.load_result(tmp_path / "a").summary["warnings"]
    assert any("a checkpoint cannot hold" in warning for warning in warnings) == (first_slot == 0)
    assert run(tmp_path / "a", settings, "--resume") == 0
    assert slots_begun == [0, 1, 2, *range(first_slot, 7)]
    with pytest.MonkeyPatch.context() as patch:  # as on a slow machine
        patch.setattr(checkpoints.Checkpointer, "is_due", lambda *_: True)
        assert run(tmp_path / "b", settings) == 0
    assert_same(tmp_path / "a", tmp_path / "b")


STOPPING = """
import signal
from distkkf.cli import main
from distkkf.evaluation.observer import Observer
observe = Observer.observe
def observe_and_stop(self, *arguments):
    observe(self, *arguments)
    if self.slots_done == 3:
        signal.raise_signal(signal.SIGINT)
Observer.observe = observe_and_stop
raise SystemExit(main())
"""
OVERLAPPING = """
from distkkf.cli import main
from distkkf.evaluation import path_blocks
from distkkf.experiment import checkpoints
path_blocks.PATHS_WORTH_DIVIDING, asked = 0, iter(range(1, 99))
checkpoints.Checkpointer.is_due = lambda *_: next(asked) == 3
save = checkpoints.Checkpointer.save
checkpoints.Checkpointer.save = lambda *given: save(*given) or 1 / 0
raise SystemExit(main())
"""
ON_MPI = {
    "admm": {},
    "flood": TREE | {"consensus.protocol": "flood"},
    "faults": TREE | ROUGH | {"faults": CRASH},
    "epidemic": CASES["epidemic"],
}


@pytest.mark.parametrize("case", ON_MPI)
@pytest.mark.slow
def test_the_number_of_ranks_changes_no_number_even_in_mid_run(case, tmp_path):
    (tmp_path / "stopping.py").write_text(STOPPING)
    line = ["run", "--backend", "mpi", *flags(BASE | ON_MPI[case]), "--out"]
    assert command(*line, "a", ranks=3, program=["stopping.py"], cwd=tmp_path).returncode == 1
    assert "Resumed at slot 3" in command(*line, "a", "--resume", ranks=2, cwd=tmp_path).stdout
    assert command(*line, "b", cwd=tmp_path).returncode == 0
    assert_same(tmp_path / "a", tmp_path / "b")


@pytest.mark.slow
def test_observing_beside_the_next_slot_changes_no_number(tmp_path):
    (tmp_path / "overlapping.py").write_text(OVERLAPPING)
    line = ["run", "--backend", "mpi", *flags(BASE | {"model.form": "paths"}), "--out"]
    command(*line, "a", ranks=2, program=["overlapping.py"], cwd=tmp_path)
    assert "Resumed at slot 3" in command(*line, "a", "--resume", cwd=tmp_path).stdout
    assert command(*line, "b", cwd=tmp_path).returncode == 0
    assert_same(tmp_path / "a", tmp_path / "b")
