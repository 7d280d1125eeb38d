"""`links.medium = "broadcast"`: one transmission for all the receivers of a message."""

import networkx as nx
import numpy as np
import pytest
from running import distances_ms, simulate
from scripted_links import scripted, transit_ms

from distkkf.results.convergence import TABLE

RADIO = {"links.medium": "broadcast"}


def graph_of(*links):
    graph = nx.Graph()
    graph.add_edges_from(links, latency_ms=1.0)
    return graph


STAR = graph_of("ab", "ac", "ad")
FORK = graph_of("ab", "bc", "bd")


def test_a_message_to_three_is_counted_once_and_received_three_times():
    result = scripted(STAR, [(0, 0, [1, 2, 3], 72)], **RADIO)
    traffic = result.summary["traffic"]
    assert [traffic[name] for name in ("messages", "payload_bytes")] == [1, 72]
    assert traffic["wire_bytes"] == traffic["link_bytes"] == traffic["wire_bytes_values"] == 100
    sent, received = result.arrays["agent_traffic_total"][:, [2, 4]].T.tolist()
    assert (sent, received) == ([100, 0, 0, 0], [0, 100, 100, 100])
    assert result.arrays["link_traffic_total"].tolist() == [100] * 3


def test_a_router_passes_it_on_once():
    result = scripted(FORK, [(0, 0, [1, 2, 3], 72)], **RADIO, links__bandwidth_mbps=0.8)
    assert result.summary["traffic"]["link_bytes"] == 200
    assert result.arrays["link_traffic_total"].tolist() == [100] * 3
    assert result.arrays["messages"]["arrived_ms"] == pytest.approx([2, 4, 4])


def test_a_radio_sends_one_message_at_a_time_at_the_pace_of_its_slowest_receiver():
    graph = STAR.copy()
    graph.edges["a", "c"]["bandwidth_mbps"] = 0.4
    sends = [(0, 0, [1], 72), (0, 0, [3], 72), (0, 0, [1, 2], 72)]
    assert transit_ms(graph, sends, **RADIO, links__bandwidth_mbps=0.8) == pytest.approx(
        [2, 3, 5, 5]
    )
    assert transit_ms(graph, sends, links__bandwidth_mbps=0.8) == pytest.approx([2, 2, 3, 3])


@pytest.mark.parametrize("key", ["links.loss", "links.packet_loss"])
@pytest.mark.slow
def test_each_receiver_loses_it_by_itself_but_those_behind_one_link_together(key):
    sends = [(k, 0, [1, 2, 3], 72) for k in range(2000)]
    is_lost = np.isnan(transit_ms(STAR, sends, **RADIO | {key: 0.3})).reshape(-1, 3)
    assert is_lost.mean(axis=0) == pytest.approx([0.3] * 3, abs=0.035)
    assert is_lost.all(axis=1).mean() == pytest.approx(0.3**3, abs=0.012)

    result = scripted(FORK, sends, **RADIO | {key: 0.3})
    is_lost = np.isnan(result.arrays["messages"]["arrived_ms"]).reshape(-1, 3)
    assert is_lost[is_lost[:, 0]].all()
    assert is_lost[:, 1].mean() == pytest.approx(1 - 0.7**2, abs=0.035)
    assert result.summary["traffic"]["link_bytes"] == 100 * (2000 + (~is_lost[:, 0]).sum())


def test_a_duplicate_is_a_second_transmission_and_a_full_queue_drops_for_all():
    sends = [(0, 0, [1, 2, 3], 72)]
    slow = RADIO | {"links.bandwidth_mbps": 0.8, "links.duplication": 1}
    assert transit_ms(STAR, sends, **slow) == pytest.approx([2] * 3 + [3] * 3)
    traffic = scripted(STAR, sends, **slow, links__queue_bytes=150).summary["traffic"]
    assert [traffic[name] for name in ("messages", "dropped", "link_bytes")] == [2, 3, 100]


def test_admm_sends_one_message_an_agent_a_round_and_predicts_as_on_wires():
    settings = {"slots": 2, "consensus.rounds": 10, "output.convergence_slots": [0]}
    wired, radio = simulate(**settings), simulate(**settings | RADIO)
    np.testing.assert_array_equal(radio.arrays["predicted"], wired.arrays["predicted"])
    size_bytes = 4 + 110 * 8 + 28
    assert wired.slots["wire_bytes_values"].tolist() == [28 * 10 * size_bytes] * 2
    assert radio.slots["wire_bytes_values"].tolist() == [11 * 10 * size_bytes] * 2
    assert radio.summary["traffic"]["delivered_bytes"] == wired.summary["traffic"]["wire_bytes"]


@pytest.mark.parametrize("loss", [0, 0.2])
def test_acknowledged_messages_are_broadcast_too(loss):
    settings = {"slots": 1, "consensus.rounds": 10, "consensus.acknowledge": True}
    radio = simulate(**settings | RADIO, links__loss=loss, output__message_slots=[0])
    np.testing.assert_allclose(radio.arrays["predicted"], simulate(**settings).arrays["predicted"])
    traffic, messages = radio.summary["traffic"], radio.arrays["messages"]
    assert traffic["messages"] - traffic["control_messages"] == 11 * 10
    assert (~messages["control"]).sum() == 28 * 10
    assert (traffic["dropped"] > 0) == (messages["attempt"].max() > 1) or not loss


def test_a_rounds_bytes_count_a_broadcast_once():
    settings = {"slots": 1, "consensus.rounds": 6, "output.convergence_slots": [0]}
    result = simulate(**settings | RADIO)
    rows = result.arrays[TABLE]
    assert rows["wire_bytes"][rows["round"] == 6].sum() == result.slots["wire_bytes"][0]


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme.name": "neighbours"},
        {"scheme.name": "kalman-consensus"},
        {
            "consensus.protocol": "push-sum",
            "consensus.delivery": "datagram",
            "consensus.rounds": 30,
            "consensus.payload": "measurements",
        },
    ],
    ids=["neighbours", "kalman-consensus", "push-sum"],
)
def test_the_other_methods_that_tell_all_neighbours_the_same_gain_too(settings):
    settings = settings | {"slots": 2, "probing.paths": 100}
    wired, radio = (simulate(**settings | medium).slots for medium in ({}, RADIO))
    assert radio["messages"].sum() / wired["messages"].sum() == pytest.approx(11 / 28, abs=0.06)


@pytest.mark.parametrize("payload", ["d", "measurements", "innovations"])
@pytest.mark.parametrize("protocol", ["tree", "quiet-tree", "fusion"])
def test_a_parent_sends_the_sum_once_for_all_its_children(protocol, payload):
    star = nx.star_graph("abcde")
    settings = {"consensus.protocol": protocol, "consensus.payload": payload, "slots": 2}
    settings |= {"probing.policy": "greedy-per-node", "consensus.step": 0.01}  # so that all speak
    wired, radio = (simulate(star, **settings | medium) for medium in ({}, RADIO))
    np.testing.assert_array_equal(radio.arrays["predicted"], wired.arrays["predicted"])
    centre_sent = [each.arrays["agent_traffic"][0, 0, 0] for each in (wired, radio)]
    assert centre_sent[0] == 4 * centre_sent[1] > 0


def test_agents_stay_exact_through_a_crash_in_the_midst_of_a_slot():
    crash = {
        "kind": "crash",
        "node": "Denver",
        "from_slot": 1,
        "until_slot": 2,
        "after_messages": 9,
    }
    result = simulate(
        **RADIO, slots=3, faults=[crash], consensus__protocol="flood", links__loss=0.1
    )
    assert result.ok and np.nanmax(distances_ms(result)) < 1e-6
    denver = result.arrays["agents"].tolist().index("Denver")
    assert result.arrays["agent_traffic"][1, denver, 0] == 9


@pytest.mark.parametrize("medium", ["wired", "broadcast"])
@pytest.mark.slow
def test_agents_that_share_a_slow_transmitter_wait_for_their_turn(medium):
    settings = {"links.medium": medium, "links.bandwidth_mbps": 0.25, "slots": 2}
    settings |= {"consensus.neighbours": "complete", "consensus.rounds": 2}
    summary = simulate(**settings, consensus__acknowledge=True).summary
    assert summary["availability"] == 1
    # A short frame can still be repeated in vain, while it waits behind the others' long ones.
    assert summary["traffic"]["wire_bytes_repeated"] < 0.2 * summary["traffic"]["wire_bytes"]
