"""Bytes and times on the line a - b - c, worked out by hand.

The links take 2 and 3 ms, and 0.008 ms a byte. Each agent probes one path. Every message has a
4-byte tag, and every packet a 28-byte header. The tree's root is b.
"""

import pytest
from running import line, run_in, simulate

LINE = {
    "slots": 1,
    "links.bandwidth_mbps": 1,
    "probing.policy": "fixed",
    "probing.fixed_paths": ["a->c", "b->a", "c->a"],
    "consensus.payload": "measurements",
    "consensus.rounds": 5,
}
# The roll call is 4 messages of 4 + 4 bytes, and a round is 4 messages of 4 + 3 × 8.
# Both are held up by b - c: the roll call crosses it twice, and each round once.
AVERAGING = (4 + 5 * 4, 4 * 8 + 20 * 28, 2 * (3 + 36 * 0.008) + 5 * (3 + 56 * 0.008))
BY_HAND = {
    "admm": AVERAGING,
    "gossip": AVERAGING,
    "chebyshev": AVERAGING,
    # One value goes up from each end, and the other two come down.
    "tree": (4, 2 * 12 + 2 * 20, (3 + 40 * 0.008) + (3 + 48 * 0.008)),
    "fusion": (4, 2 * 12 + 2 * 20, (3 + 40 * 0.008) + (3 + 48 * 0.008)),
    # Each value crosses both links, with 2 bytes for its origin.
    "flood": (6, 6 * 14, 2 + 3 + 2 * 42 * 0.008),
}


def run_line(**settings):
    return simulate(line(2, 3), **(LINE | settings)).summary


@pytest.mark.parametrize("protocol", BY_HAND)
def test_messages_bytes_and_time(protocol):
    messages, payload_bytes, time_ms = BY_HAND[protocol]
    summary = run_line(consensus__protocol=protocol)
    traffic = summary["traffic"]
    assert (traffic["messages"], traffic["payload_bytes"]) == (messages, payload_bytes)
    assert traffic["wire_bytes"] == traffic["link_bytes"] == payload_bytes + 28 * messages
    assert summary["agree_ms_max"] == pytest.approx(time_ms, abs=1e-9)


@pytest.mark.parametrize("protocol", BY_HAND)
@pytest.mark.slow
def test_mpi_counts_the_same_bytes(protocol, tmp_path):
    traffic = run_line(consensus__protocol=protocol)["traffic"]
    topology = tmp_path / "line.csv"
    topology.write_text("source,target,latency_ms\na,b,2\nb,c,3\n")
    settings = LINE | {"network.topology": topology, "consensus.protocol": protocol}
    assert run_in(tmp_path / "out", ranks=3, **settings).summary["traffic"] == traffic


def test_a_far_centre_costs_every_link_and_shares_queues():
    result = simulate(line(2, 3), **LINE, consensus__protocol="fusion", consensus__centre="a")
    # 40 wire bytes come from each and 48 go back; c's cross both links.
    assert result.arrays["link_traffic_total"].tolist() == [2 * 88, 88]
    assert result.summary["traffic"]["link_bytes"] == 3 * 88
    assert result.summary["busiest_link"] == {"ends": ["a", "b"], "bytes": 176}
    assert result.summary["busiest_agent"] == {"name": "a", "bytes": 176}
    # The reply to c waits at a behind the reply to b.
    assert result.summary["agree_ms_max"] == pytest.approx(10 + (2 * 40 + 3 * 48) * 0.008)


def test_the_papers_payload_sends_a_value_for_every_path():
    traffic = run_line(consensus__payload="d")["traffic"]
    assert traffic["payload_bytes"] == 4 * 8 + 20 * (4 + 6 * 8)
    assert (traffic["control_messages"], traffic["control_bytes"]) == (4, 32)


@pytest.mark.parametrize(("encoding", "size"), [("float32", 3 * 4), ("delta8", 2 + 3)])
def test_encodings(encoding, size):
    assert run_line(consensus__encoding=encoding)["traffic"]["payload_bytes"] == 32 + 20 * (
        4 + size
    )


def test_each_packet_has_a_header():
    traffic = run_line(links__mtu_bytes=38)["traffic"]  # 28 bytes need three packets of 10
    assert traffic["wire_bytes"] == traffic["payload_bytes"] + 28 * (4 + 20 * 3)


def test_compute_time_delays_each_send():
    summary = run_line(consensus__protocol="tree", links__compute_ms=7)
    assert summary["agree_ms_max"] == pytest.approx(BY_HAND["tree"][2] + 2 * 7)


def test_jitter_is_seeded_and_bounded():
    times = [run_line(links__jitter_ms=1, seed=seed)["agree_ms_max"] for seed in (1, 1, 2)]
    assert times[0] == times[1] != times[2]
    assert all(AVERAGING[2] < time_ms < AVERAGING[2] + 7 * 1.5 for time_ms in times)


@pytest.mark.parametrize(("slot_ms", "overruns"), [(23, 1), (24, 0)])
def test_an_overrun_is_reported(slot_ms, overruns):
    assert run_line(links__slot_ms=slot_ms)["overruns"] == overruns


def test_a_lost_message_is_charged_to_the_links_that_it_entered():
    settings = {"consensus.protocol": "fusion", "consensus.centre": "a", "links.loss": 1.0}
    arrays = simulate(line(2, 3), **LINE | settings).arrays
    # Every message dies on its first link: a's and b's on a - b, and c's on b - c.
    from_a, from_b, from_c = arrays["agent_traffic_total"][:, 2]
    assert arrays["link_traffic_total"].tolist() == [from_a + from_b, from_c]
    assert from_c > 0


def test_a_message_that_a_full_queue_drops_never_enters_its_link():
    settings = {"consensus.protocol": "flood", "links.queue_bytes": 60, "probing.paths": 2}
    traffic = simulate(line(2), links__bandwidth_mbps=0.01, slots=1, **settings).summary["traffic"]
    assert traffic["link_bytes"] == traffic["delivered_bytes"] < traffic["wire_bytes"]


def test_a_slot_names_its_busiest_agent_and_link():
    slots = simulate(line(2, 3), **LINE, consensus__protocol="tree").slots
    # Each end sends 40 wire bytes and gets 48, and b in the middle has both ends' share.
    assert slots["busiest_agent_bytes"].tolist() == [2 * 88]
    far = simulate(line(2, 3), **LINE, consensus__protocol="fusion", consensus__centre="a").slots
    assert far["busiest_link_bytes"].tolist() == [2 * 88]
