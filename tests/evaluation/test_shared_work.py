"""A result never depends on whether its work was shared."""

import gc
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from distkkf import load_scenario
from distkkf.estimation.baselines.simple import LastValue
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.step import DenseStep
from distkkf.evaluation.shared_work import SharedWork
from distkkf.experiment.run import Run
from distkkf.experiment.setup import OwnData
from distkkf.schemes.fit import Fit

GRAPH = nx.Graph()
GRAPH.add_weighted_edges_from(
    [("a", "b", 1), ("b", "c", 2), ("c", "a", 2.5), ("c", "d", 3)], "latency_ms"
)
BASE = {
    "slots": 30,
    "model.fit": "paper",
    "model.training_slots": 20,
    "probing.paths": 5,
    "delays.gaps": 0.1,
    "consensus.protocol": "tree",
    "consensus.payload": "measurements",
}
ROUNDED = {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"}
CRASH = {"faults": [{"kind": "crash", "node": "d", "from_slot": 24, "until_slot": 27}]}
CUT = {"faults": [{"kind": "cut", "link": ["c", "d"], "from_slot": 25, "until_slot": 28}]}
UNTRAINED = {"model.fit": "none", "model.training_slots": None, "slots": 8}
CHANGES = [
    {},
    ROUNDED,
    {"scheme.name": "local"},
    {"seed": 5},
    {"slots": 33},
    {"delays.gaps": 0.2},
    {"probing.paths": 4},
    {"probing.policy": "greedy"},
    {"probing.policy": "greedy"} | ROUNDED,
    {"probing.policy": "adaptive"},
    {"model.damping": 0.9},
    {"model.training_paths": 9},
    {"model.refit_slots": 4},
    {"output.forecast_slots": 2},
    {"output.baselines": ["vivaldi"]},
    {"output.agent_intervals": True},
    {"output.array_budget_mb": 0.005},
    CRASH,
    CUT,
    CUT | ROUNDED,
    CUT | {"scheme.name": "epidemic"},
    UNTRAINED,
    UNTRAINED | {"model.m0": 3},
]


def run(changes, shared_work):
    own = OwnData(GRAPH, shared_work=shared_work)
    record = Run(load_scenario(None, BASE | changes), own=own).execute()
    return record.summary | {"wall_s": 0}, record.slots, record.arrays


@pytest.fixture(scope="module")
def alone():
    return [run(changes, SharedWork()) for changes in CHANGES]


@pytest.mark.parametrize(("budget_bytes", "runs"), [(1e8, len(CHANGES)), (2e4, 3), (1.2e5, 6)])
@pytest.mark.slow
def test_no_bit_depends_on_the_runs_before(alone, budget_bytes, runs):
    shared_work = SharedWork(budget_bytes)
    for changes, expected in zip(CHANGES[:runs], alone, strict=False):
        np.testing.assert_equal(run(changes, shared_work), expected, str(changes))
        assert sum(trace.size_bytes for trace in shared_work.traces.values()) <= budget_bytes


def test_other_schemes_repeat_no_reference_baseline_or_training(monkeypatch):
    calls, shared_work = Counter(), SharedWork(1e8)

    def count(cls, name):
        method = getattr(cls, name)
        monkeypatch.setattr(cls, name, lambda *given: calls.update([name]) or method(*given))

    for counted in (State, "advanced"), (LastValue, "update"), (Fit, "to_bytes"):
        count(*counted)
    for changes in CHANGES[:3]:
        run(changes, shared_work)
        assert calls == {"advanced": 10, "update": 30, "to_bytes": 1}


@pytest.mark.slow
def test_a_run_that_needs_every_covariance_does_not_hold_on_to_them():
    own, held = OwnData(GRAPH, shared_work=SharedWork(1e8)), []
    for _ in range(2):
        last = Run(load_scenario(None, BASE | {"probing.policy": "greedy"}), own=own)
        last.execute()
        gc.collect()
        held.append(sum(type(each) is DenseStep for each in gc.get_objects()))
    assert held[1] <= held[0]


@pytest.mark.slow
def test_a_run_that_departs_from_a_trace_midway_catches_up():
    """The same seed and plan of probes, but other delays from slot 25 on."""
    delays = np.random.default_rng(1).uniform(1, 9, (30, 12))
    changed = delays + (np.arange(30) >= 25)[:, None]
    scenario = load_scenario(None, BASE | {"delays.gaps": 0})

    def summary_of(delays, shared_work):
        own = OwnData(GRAPH, delays, shared_work=shared_work)
        return Run(scenario, own=own).execute().summary | {"wall_s": 0}

    shared_work = SharedWork(1e8)
    first = summary_of(delays, shared_work)
    assert summary_of(changed, shared_work) == summary_of(changed, SharedWork()) != first
    assert len(shared_work.traces) == 1


def test_a_run_cannot_change_what_the_next_one_gets():
    shared_work = SharedWork(1e8)
    run({}, shared_work)
    [trace] = shared_work.traces.values()
    _, last = trace.slots[-1]
    with pytest.raises(ValueError, match="read-only"):
        last.predicted_ms[0] = 0
