"""`simulate` gives what `run` gives, slot by slot, and lets nothing back in."""

import gc
import signal
import threading
import weakref
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from own_models import general_arrays, scenario, sensor_graph
from running import line
from threadpoolctl import threadpool_info, threadpool_limits

import distkkf
from distkkf.experiment.slot_view import SlotView
from distkkf.schemes.agent import Agent

CRASH = {"kind": "crash", "node": "b", "from_slot": 2, "until_slot": 4}
GRAPH = line(1, 2, 3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"links.loss": 0.1, "faults": [CRASH], "output.forecast_slots": 2},
        {"model.fit": "paper", "model.training_slots": 20, "slots": 24},
        {"model.fit": "paper", "model.training_slots": 20, "slots": 23, "model.training": "agents"},
        {"scheme.name": "epidemic", "scheme.deadline_ms": 50, "links.loss": 0.2},
        {"scheme.name": "diffusion-ci", "probing.policy": "greedy"},
        {"scheme.name": "periodic", "delays.gaps": 0.2},
        {"output.message_slots": [1, 3], "output.convergence_slots": [2]},
    ],
    ids=str,
)
def test_the_slots_are_the_runs_exactly(settings):
    chosen = scenario(**{"slots": 6} | settings)
    result = distkkf.run(chosen, graph=GRAPH)
    arrays = result.arrays
    slots = list(distkkf.simulate(chosen, graph=GRAPH))  # they are read only after the last

    assert [slot.number for slot in slots] == list(range(chosen.slots))
    assert [slot.training for slot in slots] == result.slots["training"].astype(bool).tolist()
    assert_array_equal([slot.truth_ms for slot in slots], arrays["truth"])
    assert_array_equal([slot.reference_ms for slot in slots], arrays["reference"])
    assert_array_equal([slot.measured for slot in slots], arrays["measured"])
    for name, column in result.slots.items():
        assert_array_equal([slot.figures[name] for slot in slots], column, err_msg=name)
    for name in "wire_bytes", "messages", "dropped":
        assert [slot.traffic[name] for slot in slots] == result.slots[name].tolist()
    for name in slots[0].arrays:
        assert_array_equal([slot.arrays[name] for slot in slots], arrays[name], err_msg=name)
    for name in {"messages", "convergence_table"} & set(arrays):
        parts = [slot.arrays[name] for slot in slots if name in slot.arrays]
        assert np.concatenate(parts).tobytes() == arrays[name].tobytes()

    statuses = ["agreed", "minority", "unagreed", "down"]
    for slot in slots:
        assert list(slot.agents) == arrays["agents"].tolist()
        for me, agent in enumerate(slot.agents.values()):
            assert_array_equal(agent.predicted_ms, arrays["predicted"][slot.number, me])
            assert_array_equal(agent.deviation_ms, arrays["deviation"][slot.number, me])
            assert agent.status == statuses[arrays["status"][slot.number, me]]
            if agent.status == "down":
                assert agent.state is agent.node is None
            else:
                assert (agent.node.me, agent.node.slot) == (me, slot.number)
                assert_array_equal(agent.state.delays_ms(), agent.predicted_ms)


@pytest.mark.slow
def test_it_takes_the_objects_that_run_does():
    objects = {"model": distkkf.Model(**general_arrays()), "graph": sensor_graph()}
    result = distkkf.run(scenario(output__array_budget_mb=1e-6), **objects)
    whole = distkkf.run(scenario(), **objects)
    slots = list(distkkf.simulate(scenario(output__array_budget_mb=1e-6), **objects))
    assert len(result.arrays["truth"]) == 1
    assert_array_equal([slot.truth_ms for slot in slots], whole.arrays["truth"])
    node = slots[0].agents["s3"].node
    assert type(node.model) is distkkf.Model and node.model.unit == "K"


class Diary(distkkf.Node):
    def __init__(self, context):
        super().__init__(context)
        self.seen = []
        self.total = np.zeros(1)
        self.notes = {"slots": {"count": 0}}

    def estimate(self, heard):
        self.seen.append(self.measured_ms.sum())
        self.total += self.random.random()
        self.notes["slots"]["count"] += 1
        self.state = self.update_alone()
        return self.filter.delays_ms(self.state) + self.total + len(self.seen)


class Diaries(distkkf.Scheme):
    Node = Diary


def diaries(**settings):
    distkkf.register_scheme("diaries", Diaries)
    return scenario(scheme__name="diaries", scheme__check_leaks=False, slots=4, **settings)


def test_a_node_is_shown_as_it_was_in_its_slot():
    slots = list(distkkf.simulate(diaries(), graph=GRAPH))
    nodes = [slot.agents["c"].node for slot in slots]
    assert all(isinstance(node, Diary) for node in nodes)
    assert [len(node.seen) for node in nodes] == [1, 2, 3, 4]
    assert [node.notes["slots"]["count"] for node in nodes] == [1, 2, 3, 4]
    assert len({float(node.total[0]) for node in nodes}) == 4
    for slot, node in zip(slots, nodes, strict=True):
        assert_array_equal(node.measured_ms, slot.truth_ms[node.paths])


def test_nothing_that_is_done_to_a_slot_reaches_the_run():
    expected = distkkf.run(diaries(), graph=GRAPH).arrays["predicted"]
    for slot in distkkf.simulate(diaries(), graph=GRAPH):
        agent = slot.agents["a"]
        node = agent.node
        assert_array_equal(agent.predicted_ms, expected[slot.number, 0])
        arrays = slot.truth_ms, slot.reference_ms, agent.predicted_ms, agent.state.covariance
        for array in (*arrays, node.total, node.measured_ms, node.model.trend_noise):
            with pytest.raises(ValueError, match="read-only"):
                array[...] = 0
        with pytest.raises(ValueError, match="read-only"):
            node.seen.append(1)
        with pytest.raises(ValueError, match="read-only"):
            slot.traffic["wire_bytes"] = 1
        for holder, name in (node, "state"), (agent, "state"), (slot, "agents"):
            with pytest.raises(AttributeError):
                setattr(holder, name, None)
        with pytest.raises(TypeError):
            slot.agents["a"] = None
        node.random.random()
        node.record("meddling", 1)
        assert "metric_meddling" not in slot.figures


def test_an_unknown_agent_gets_a_suggestion():
    slot = next(distkkf.simulate(scenario()))
    assert "Denver" in slot.agents and "Denvr" not in slot.agents
    with pytest.raises(KeyError, match="did you mean 'Denver'"):
        slot.agents["Denvr"]


def test_bad_input_is_refused_before_the_first_slot():
    with pytest.raises(distkkf.InputError, match=r"probing\.paths"):
        distkkf.simulate(scenario(probing__paths=999))


def process_state():
    threads = [library["num_threads"] for library in threadpool_info()]
    return threads, signal.getsignal(signal.SIGINT), threading.active_count(), gc.isenabled()


@pytest.mark.slow
def test_between_slots_and_after_leaving_the_process_is_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with threadpool_limits(2):
        before = process_state()
        for slot in distkkf.simulate(scenario(slots=10**9), graph=GRAPH):
            assert process_state() == before
            if slot.number == 2:
                break
        assert process_state() == before
    model = weakref.ref(slot.agents["a"].node.model)
    del slot
    gc.collect()
    assert model() is None
    assert not [each for each in gc.get_objects() if type(each) in (Agent, SlotView)]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_runs_can_be_stepped_in_turn():
    scenarios = [scenario(seed=seed, slots=4, links__loss=0.1) for seed in (1, 2)]
    pairs = list(zip(*(distkkf.simulate(each, graph=GRAPH) for each in scenarios), strict=True))
    for each, slots in zip(scenarios, zip(*pairs, strict=True), strict=True):
        expected = distkkf.run(each, graph=GRAPH).slots["wire_bytes"].tolist()
        assert [slot.traffic["wire_bytes"] for slot in slots] == expected


@pytest.mark.slow
def test_no_container_grows_with_the_slots():
    def held():
        gc.collect()
        objects = gc.get_objects()
        return len(objects) + sum(len(each) for each in objects if type(each) in (list, dict, set))

    slots = distkkf.simulate(scenario(slots=10**6, consensus__protocol="tree"), graph=GRAPH)
    counts = []
    for _ in range(3):
        for slot in islice(slots, 100):
            assert slot.agents["a"].node
        counts.append(held())
    assert counts[2] - counts[1] < 50


def test_warnings_are_issued_once_and_a_miss_is_shown():
    with pytest.warns(UserWarning) as issued:
        slots = list(
            distkkf.simulate(scenario(slots=3, links__churn_ms=9, consensus__max_rounds=2))
        )
    issued = [warning for warning in issued if warning.category is UserWarning]
    texts = [str(warning.message) for warning in issued]
    result = distkkf.run(scenario(slots=3, links__churn_ms=9, consensus__max_rounds=2))
    assert texts == result.summary["warnings"] and len(texts) == 2
    assert {warning.filename for warning in issued} == {__file__}
    assert slots[-1].failure == result.summary["failure"] is not None


class Waits(distkkf.Protocol):
    def run(self, task):
        yield distkkf.Wait.EACH


class Interrupted(distkkf.Protocol):
    def run(self, task):
        self.calls = getattr(self, "calls", 0) + 1
        if self.calls > len(self.graph):
            raise KeyboardInterrupt
        return distkkf.Agreement(task.term, rounds=0)
        yield


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("protocol", "error"), [(Waits, distkkf.RunError), (Interrupted, KeyboardInterrupt)]
)
def test_a_run_that_cannot_go_on_does_not_end_in_silence(protocol, error):
    distkkf.register_protocol("cannot-go-on", protocol)
    slots = distkkf.simulate(
        scenario(consensus__protocol="cannot-go-on", scheme__check_leaks=False)
    )
    next(slots)
    with pytest.raises(error):
        next(slots)
