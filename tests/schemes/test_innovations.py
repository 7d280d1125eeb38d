"""Quantised innovations, and the ways to send fewer messages."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import conditioned, filterpy_predictions, gram_of, owners_of, step_widths
from running import data_set, line, run_in, simulate

import distkkf
from distkkf.runtime.host import Host
from distkkf.schemes.agent import Agent
from distkkf.schemes.agreed_sum import gathering
from distkkf.schemes.periodic import Coding

GRAM = gram_of()
PROTOCOLS = ["tree", "flood", "fusion", "quiet-tree"]
FAULTS = [
    {"kind": "crash", "node": "Denver", "from_slot": 1, "until_slot": 3, "after_messages": 4},
    {"kind": "partition", "nodes": ["Seattle", "Sunnyvale"], "from_slot": 4, "until_slot": 6},
]
# Little noise, so that most innovations round to zero.
CALM = {"model.gamma": 0.001, "model.eta": 0.001, "consensus.step": 6.0, "slots": 15}


def quantised(protocol="tree", *arguments, **settings):
    return simulate(
        *arguments, consensus__payload="innovations", consensus__protocol=protocol, **settings
    )


def rounded_predictions(truth, probed, step):
    trend, covariance, predictions = np.zeros(110), 100 * GRAM, []
    for values, mask in zip(truth, probed, strict=True):
        prior = covariance + 0.01 * GRAM
        widths = step_widths(prior, GRAM, mask, step)
        values = trend + widths * np.round((values - trend) / widths)
        arrived = mask & ~np.isnan(values)
        trend, covariance, prediction = conditioned(
            trend, prior, GRAM, arrived, values, widths**2 / 12
        )
        predictions.append(prediction)
    return np.array(predictions)


def knock(monkeypatch, agent, part, name="state"):
    """Put a small error in one agent's state as slot 2 opens."""
    choose = Agent.choose_probes

    def choose_after_a_knock(self, slot):
        if (self.node.me, slot) == (agent, 2):
            state = getattr(self.node, name)
            setattr(self.node, name, replace(state, **{part: getattr(state, part) * 1.001}))
        return choose(self, slot)

    monkeypatch.setattr(Agent, "choose_probes", choose_after_a_knock)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_agents_equal_a_filter_on_the_rounded_values_and_are_scored_against_the_true(protocol):
    result = quantised(protocol, delays__gaps=0.2, consensus__step=0.7)
    arrays, summary = result.arrays, result.summary
    expected = rounded_predictions(arrays["truth"], simulate().arrays["measured"], 0.7)
    assert np.abs(arrays["predicted"] - expected[:, None]).max() <= 1e-6
    central = filterpy_predictions(arrays["truth"], arrays["measured"])
    assert np.abs(arrays["reference"] - central).max() <= 1e-6
    truth = np.where(arrays["measured"], np.nan, arrays["truth"])
    assert summary["nmspe"]["distributed"] == pytest.approx(np.nanmean((expected - truth) ** 2))
    assert summary["nmspe"]["centralized"] == pytest.approx(np.nanmean((central - truth) ** 2))
    assert summary["within_tolerance"] is True
    assert summary["max_deviation_ms"] > 0.01 > 1e-6 > summary["max_unflagged_deviation_ms"]
    np.testing.assert_allclose(arrays["std"], simulate(delays__gaps=0.2).arrays["std"])


@pytest.mark.parametrize(("share_steps", "agents"), [(True, 1), (False, 11)])
def test_agents_with_one_state_work_on_it_once(monkeypatch, share_steps, agents):
    calls = []

    def count(cls, name):
        method = getattr(cls, name)
        monkeypatch.setattr(cls, name, lambda *given: calls.append(name) or method(*given))

    count(Coding, "replay")
    count(gathering, "fingerprint")
    quantised(consensus__share_steps=share_steps, delays__gaps=0.2, slots=4)
    simulate(scheme__name="periodic", consensus__share_steps=share_steps, slots=4)
    assert calls == ["fingerprint"] * 4 * agents + ["replay"] * 2 * agents


def test_a_spike_is_not_clipped():
    delays = np.ones((5, 2))
    delays[2] = 1e9
    result = quantised("tree", line(1), delays, probing__policy="all")
    assert result.ok
    np.testing.assert_allclose(
        result.arrays["predicted"][2, 0], result.arrays["reference"][2], rtol=0.05
    )
    assert result.slots["payload_bytes"][2] > result.slots["payload_bytes"][1] + 12


@pytest.mark.parametrize(
    ("protocol", "payload_bytes"), [("tree", 4 * 3), ("flood", 6 * 4), ("quiet-tree", 0)]
)
def test_bytes_by_hand_when_nothing_is_new(protocol, payload_bytes):
    """A message is a tag of 2 bytes, in a flood 1 for its origin, and here 1 of codes."""
    result = quantised(protocol, line(2, 3), np.zeros((5, 6)), probing__policy="all")
    assert result.slots["payload_bytes"].tolist() == [payload_bytes] * 5


def test_the_observer_catches_an_agent_that_rounds_wrongly(monkeypatch):
    begin = Host.begin
    monkeypatch.setattr(Host, "begin", lambda self, slot, ms: begin(self, slot, ms + 0.02))
    assert not quantised().ok


@pytest.mark.parametrize("faults", [{}, {"links.loss": 0.2}], ids=["no fault", "loss"])
@pytest.mark.parametrize(("agent", "part"), [(0, "trend"), (7, "trend"), (3, "covariance")])
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_agents_whose_states_differ_notice_and_recover(protocol, agent, part, faults, monkeypatch):
    sound = quantised(protocol, slots=4, **faults)
    knock(monkeypatch, agent, part)
    result = quantised(protocol, slots=4, **faults)
    np.testing.assert_array_equal(result.arrays["predicted"], sound.arrays["predicted"])
    assert result.slots["control_bytes"][2] > 8 * (28 + 28 * 29 // 2)
    assert (
        "in 1 of 4 slots, the agents found that their states differed"
        in result.summary["warnings"][0]
    )


@pytest.mark.parametrize("policy", ["random", "greedy"])
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_crashes_partitions_and_loss(protocol, policy):
    result = quantised(protocol, slots=8, faults=FAULTS, links__loss=0.1, probing__policy=policy)
    assert result.summary["within_tolerance"] is True
    assert result.summary["max_side_deviation_ms"] <= 1e-9
    assert np.ptp(result.arrays["predicted"][7], axis=0).max() == 0


@pytest.mark.parametrize("payload", ["d", "coordinates"])
def test_after_a_roll_call_the_quiet_tree_is_the_tree_and_says_so(payload):
    tree, quiet = (
        simulate(slots=2, consensus__protocol=protocol, consensus__payload=payload)
        for protocol in ("tree", "quiet-tree")
    )
    np.testing.assert_array_equal(quiet.arrays["predicted"], tree.arrays["predicted"])
    assert quiet.summary["traffic"] == tree.summary["traffic"]
    assert "quiet-tree sent every message" in quiet.summary["warnings"][0]


def test_innovations_cannot_be_averaged():
    with pytest.raises(distkkf.InputError, match="cannot be averaged, as admm would"):
        quantised("admm")


@pytest.mark.parametrize(
    "links", [{}, {"jitter_ms": 9, "compute_ms": 4}, {"bandwidth_mbps": 0.01}, {"loss": 0.1}]
)
@pytest.mark.parametrize("neighbours", ["physical", "ring"])
@pytest.mark.slow
def test_the_quiet_tree_gives_the_trees_sum_in_fewer_messages(neighbours, links):
    settings = CALM | {"links": links, "consensus.neighbours": neighbours}
    tree, quiet = (quantised(protocol, **settings) for protocol in ("tree", "quiet-tree"))
    np.testing.assert_array_equal(quiet.arrays["predicted"], tree.arrays["predicted"])
    share = quiet.summary["traffic"]["messages"] / tree.summary["traffic"]["messages"]
    assert share == 1 if "loss" in links else 0 < share < 0.7
    assert quiet.summary["agree_ms_mean"] >= tree.summary["agree_ms_mean"] or "jitter_ms" in links


def test_sharing_in_every_slot_is_the_tree():
    periodic = simulate(scheme__name="periodic", scheme__options__every=1, delays__gaps=0.1)
    tree = quantised(delays__gaps=0.1)
    np.testing.assert_array_equal(periodic.arrays["predicted"], tree.arrays["predicted"])
    assert periodic.summary["traffic"] == tree.summary["traffic"]


def test_sharing_in_every_third_slot_catches_up_on_all_and_is_silent_between():
    result = simulate(
        slots=7, scheme__name="periodic", scheme__options__every=3, consensus__step=1e-5
    )
    arrays = result.arrays
    assert result.slots["messages"].tolist() == [0, 0, 20, 0, 0, 20, 0]
    assert arrays["deviation"][[2, 5]].max() < 1e-4
    known = arrays["measured"].copy()
    known[3:] &= owners_of(result) == 4
    expected = filterpy_predictions(arrays["truth"], known)
    assert np.abs(arrays["predicted"][3:5, 4] - expected[3:5]).max() < 1e-4


def test_periodic_agents_come_back_together_after_faults(monkeypatch):
    knock(monkeypatch, 1, "trend", "common_state")
    result = simulate(slots=9, scheme={"name": "periodic", "options": {"every": 3}}, faults=FAULTS)
    assert np.nanmax(np.abs(result.arrays["predicted"][2] - result.arrays["predicted"][2, 0])) == 0
    assert np.ptp(result.arrays["predicted"][8], axis=0).max() == 0
    assert result.slots["nmspe_distributed"][8] < 2 * result.slots["nmspe_centralized"][8]


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_mpi_gives_the_simulated_result(protocol, tmp_path):
    settings = CALM | {"consensus.payload": "innovations", "consensus.protocol": protocol}
    on_mpi, simulated = run_in(tmp_path, 3, **settings), simulate(**settings)
    np.testing.assert_allclose(on_mpi.arrays["predicted"], simulated.arrays["predicted"], atol=1e-9)
    assert on_mpi.summary["traffic"] == simulated.summary["traffic"]


@pytest.mark.slow
def test_two_bits_a_value_are_enough_on_internet2(data_folder):
    settings = data_set(data_folder, "internet2") | {"slots": 2000, "model.fit": "auto"}
    result = quantised(**settings)
    assert result.summary["nmspe"]["distributed"] <= 1.02 * result.summary["nmspe"]["centralized"]
    assert result.slots["payload_bytes"][1000:].mean() <= 150
