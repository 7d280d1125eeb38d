"""What agents of the agreed sum remember from slot to slot."""

from types import SimpleNamespace

import campaign
import campaign_draws
import networkx as nx
import numpy as np
import pytest
from campaign_frames import Ledger, frames_tapped
from oracles import filterpy_predictions
from running import line, simulate

import distkkf
from distkkf.schemes.report import Status
from distkkf.transport.channel import Channel
from distkkf.transport.labels import ACKNOWLEDGEMENT, MEMBERSHIP

TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
DENVER = {"kind": "crash", "node": "Denver", "from_slot": 1}
WEST = ["Seattle", "Sunnyvale", "Los Angeles"]


@pytest.mark.parametrize("fault", [DENVER, {"kind": "partition", "nodes": WEST, "from_slot": 1}])
def test_only_the_first_slot_of_an_outage_costs_a_timeout(fault):
    slots = simulate(faults=[fault], **TREE).slots
    assert slots["agree_ms"][1] > 1000 > 2 * slots["agree_ms"][0] > slots["agree_ms"][2:].max()
    assert slots["wire_bytes"][2:].max() < 1.3 * slots["wire_bytes"][0]


@pytest.mark.parametrize("side", [WEST, ["Seattle", "Denver"]])
@pytest.mark.slow
def test_traffic_stops_once_a_partition_has_healed(side):
    partition = {"kind": "partition", "nodes": side, "from_slot": 1, "until_slot": 3}
    settings = TREE | {"faults": [partition], "output.message_slots": [3]}
    with frames_tapped() as ledger:
        result = simulate(**settings)
    assert not campaign.talks_on(result, ledger)
    longer = simulate(links__slot_ms=600_000, **settings)
    assert longer.slots["messages"][3] == result.slots["messages"][3] < 300


@pytest.mark.parametrize(("is_answered", "talks_on"), [(True, True), (False, False)])
def test_the_campaign_notices_pings_that_go_on_although_they_are_answered(is_answered, talks_on):
    result = simulate(line(1), slots=1, output__message_slots=[0], **TREE)
    log = result.arrays["messages"][[0] * 100]
    log["sent_ms"] = 500 * np.arange(1, 101)
    log["arrived_ms"] = log["sent_ms"] + 1
    log["source"], log["target"], log["purpose"] = 0, 1, MEMBERSHIP
    answers = log[1::2]
    answers["source"], answers["target"], answers["purpose"] = 1, 0, ACKNOWLEDGEMENT
    if not is_answered:
        answers["arrived_ms"][:-1] = np.nan
    logged = SimpleNamespace(arrays={"messages": log}, slots=result.slots, scenario=result.scenario)
    assert campaign.talks_on(logged, Ledger()) == talks_on


def test_the_campaign_notices_peers_that_are_watched_for_ever(monkeypatch):
    watch = Channel.watch
    monkeypatch.setattr(Channel, "watch", lambda channel, _, now_ms: watch(channel, True, now_ms))
    with frames_tapped() as ledger:
        result = simulate(line(200), slots=1, links__loss=0.3, output__message_slots=[0], **TREE)
    assert campaign.talks_on(result, ledger)


@pytest.mark.parametrize("is_deaf", [False, True])
def test_the_campaign_notices_repeats_of_acknowledged_frames(monkeypatch, is_deaf):
    if is_deaf:
        monkeypatch.setattr(Channel, "_confirm", lambda *_: None)
    with frames_tapped() as ledger:
        result = simulate(line(200), slots=1, links__loss=0.3, output__message_slots=[0], **TREE)
    assert ledger.has_needless_repeats == is_deaf
    assert campaign.talks_on(result, ledger) == is_deaf


def test_agents_with_one_history_send_only_values_and_acknowledgements():
    result = simulate(line(1, 1), links__duplication=1e-12, probing__paths=3, **TREE)
    assert result.slots["messages"].tolist() == [8] * 5
    assert result.slots["control_bytes"].tolist() == [4 * 17] * 5


def test_a_silence_adds_up_over_slots_that_are_shorter_than_the_timeout():
    result = simulate(faults=[DENVER], slots=12, scheme__deadline_ms=200, **TREE)
    degraded = result.slots["agents_degraded"]
    assert degraded[1:5].tolist() == [10] * 4
    assert degraded[-2:].tolist() == [0, 0]
    assert result.ok


def test_a_deadline_holds_with_no_other_fault():
    result = simulate(line(10, 10), scheme__deadline_ms=15, **TREE)
    assert result.arrays["status"][0].tolist() == [Status.UNAGREED, Status.AGREED, Status.UNAGREED]
    assert result.summary["agree_ms_max"] == 15


@pytest.mark.parametrize("policy", ["random", "greedy", "greedy-nodes"])
@pytest.mark.slow
def test_probes_move_away_from_an_agent_that_is_down(policy):
    settings = TREE | {"probing.policy": policy, "probing.nodes": 10, "slots": 12}
    result = simulate(faults=[DENVER], **settings)
    planned = simulate(faults=[DENVER], probing__planned=True, **settings)
    budget = result.slots["measured"][0]
    assert result.slots["measured"][2:].tolist() == [budget] * 10
    assert planned.slots["measured"][2:].min() < budget
    expected = filterpy_predictions(result.arrays["truth"], result.arrays["measured"])
    assert np.nanmax(np.abs(result.arrays["predicted"] - expected[:, None])) < 1e-6
    if policy == "random":
        assert (result.arrays["measured"] >= planned.arrays["measured"]).all()


def test_a_minority_finds_the_others_when_its_own_neighbours_are_down():
    faults = [
        {"kind": "partition", "nodes": ["a"], "until_slot": 2},
        {"kind": "crash", "node": "b"},
    ]
    result = simulate(line(1, 1, 1, 1), faults=faults, **TREE)
    assert result.slots["agents_degraded"].tolist() == [1, 1, 0, 0, 0]


@pytest.mark.slow
def test_an_agent_that_is_given_up_after_it_has_its_sum_does_not_fail_the_run():
    hasty = {"consensus.retries": 2, "consensus.timeout_ms": 1, "links.loss": 0.15}
    result = simulate(line(1, 1, 1, 1), slots=60, probing__policy="all", **TREE, **hasty)
    unflagged = result.arrays["status"] == Status.AGREED
    assert (result.arrays["deviation"][unflagged] > 1e-6).any()
    assert result.summary["max_side_deviation_ms"] < 1e-6
    assert result.ok
    assert "given up after it had its sum" in result.summary["warnings"][0]


def test_a_flood_is_not_vouched_for_by_an_agent_that_has_not_heard_from_all():
    settings = {"probing.policy": "fixed", "probing.fixed_paths": ["a->b"]}
    result = simulate(
        line(1, 1, 1),
        faults=[{"kind": "partition", "nodes": ["a"]}],
        scheme__deadline_ms=50,
        slots=1,
        **settings | TREE | {"consensus.protocol": "flood"},
    )
    assert (result.arrays["status"] == Status.UNAGREED).all()


@pytest.mark.parametrize(("seed", "slot"), [(2054, 1), (4773, 0)], ids=["jitter", "rerouted"])
def test_an_agent_that_is_given_up_for_a_late_message_is_excused(seed, slot):
    graph, settings = campaign_draws.draw(seed)
    result = distkkf.run(distkkf.load_scenario(None, settings), graph=graph)
    assert (result.slots["dropped"][slot], result.slots["agents_degraded"][slot]) == (0, 1)
    assert result.ok


@pytest.mark.parametrize(("own_link_ms", "timeout_ms"), [(30, 1), (3000, None)])
def test_a_neighbour_is_not_given_up_because_its_own_link_is_the_slow_way(own_link_ms, timeout_ms):
    graph = line(1, 1)
    graph.add_edge("a", "c", latency_ms=own_link_ms)
    settings = {"consensus.protocol": "flood", "consensus.timeout_ms": timeout_ms}
    settings |= {"consensus.retries": 2, "links.duplication": 0.1, "scheme.deadline_ms": 60_000}
    result = simulate(graph, slots=2, probing__paths=3, **settings)
    assert (result.arrays["status"] == Status.AGREED).all()


def test_a_tree_goes_around_a_link_that_is_the_slow_way():
    graph = nx.complete_graph("abcd")
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    for far in "bcd":
        graph["a"][far]["latency_ms"] = 1.0 if far == "b" else 500.0
    graph["b"]["d"]["latency_ms"] = 500.0  # a - b - c - d is the quick way
    assert simulate(graph, **TREE).summary["agree_ms_max"] == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_a_first_retry_waits_for_the_link_that_the_message_takes():
    graph = line(1, 1)
    graph.add_edge("a", "c", latency_ms=30)
    settings = {"consensus.rounds": 1, "consensus.acknowledge": True, "output.message_slots": [0]}
    rows = simulate(graph, slots=1, **settings).arrays["messages"]
    a_to_c = rows[(rows["source"] == 0) & (rows["target"] == 2)]
    assert np.count_nonzero(a_to_c["payload_bytes"] > 17) == 1  # a ping or an answer has 17


@pytest.mark.slow
def test_an_agent_that_was_slow_is_given_up_soon_after_it_crashes():
    slow = {"kind": "slow", "node": "Denver", "delay_ms": 900, "until_slot": 1}
    settings = TREE | {"slots": 2, "links.loss": 0.2, "links.slot_ms": 1e6}
    alone_ms, after_ms = (
        simulate(faults=faults, **settings).slots["agree_ms"][1]
        for faults in ([DENVER], [slow, DENVER])
    )
    assert alone_ms < after_ms < alone_ms + 5 * 900


@pytest.mark.slow
def test_a_far_neighbour_of_an_earlier_view_is_not_given_up_for_loss():
    """After a partition, n9 first talks to n2 over seven links that each lose 30 %."""
    graph, settings = campaign_draws.draw(8778)
    result = distkkf.run(distkkf.load_scenario(None, settings | {"slots": 6}), graph=graph)
    assert (result.arrays["status"][5] == Status.AGREED).all()
