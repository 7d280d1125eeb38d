"""Routers forward packets: against closed forms, and against ns.py, which simulates each one."""

from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
import simpy
from ns.packet.packet import Packet
from ns.port.port import Port
from ns.port.wire import Wire
from scripted_links import ROOM_BYTES, line_with, scripted, transit_ms


def by_ns(bandwidths_mbps, latencies_ms, sends):
    """Return each message's time along a line, on which it goes from left to right."""
    env = simpy.Environment()
    arrived_ms = {}
    ports = [Port(env, rate=1e3 * mbps) for mbps in bandwidths_mbps]  # bits a ms

    def at_node(node):
        def put(packet):
            if packet.dst == node:
                arrived_ms[packet.flow_id] = env.now
            else:
                ports[node].put(packet)

        return SimpleNamespace(put=put)

    for hop, port in enumerate(ports):
        port.out = Wire(env, lambda ms=latencies_ms[hop]: ms)
        port.out.out = at_node(hop + 1)

    def send():
        for number, (time_ms, sender, (receiver,), size) in enumerate(sends):
            yield env.timeout(time_ms - env.now)
            for start in range(0, size, ROOM_BYTES):
                packet_bytes = min(size - start, ROOM_BYTES) + 28
                ports[sender].put(Packet(env.now, packet_bytes, 0, dst=receiver, flow_id=number))

    env.process(send())
    env.run()
    return [arrived_ms[number] - each[0] for number, each in enumerate(sends)]


def test_a_long_message_pays_for_its_size_once_and_for_one_packet_at_each_further_hop():
    graph = line_with(latency_ms=[2.0] * 5)
    [time_ms] = transit_ms(graph, [(0, 0, [5], 9 * ROOM_BYTES)], links__bandwidth_mbps=1)
    assert time_ms == pytest.approx(5 * 2 + (9 + 4) * 12)


@pytest.mark.parametrize("medium", ["wired", "broadcast"])
@pytest.mark.parametrize("seed", range(8))
def test_one_senders_messages_take_the_time_that_ns_py_gives(seed, medium):
    random = Random(seed)
    bandwidths_mbps = [random.choice([1, 1, 1.7, 10, 100]) for _ in range(4)]
    latencies_ms = [random.uniform(0.1, 20) for _ in range(4)]
    sizes = [5, ROOM_BYTES, ROOM_BYTES + 1, 2 * ROOM_BYTES, 2 * ROOM_BYTES + 9, 13_000]
    times_ms = sorted(random.choice([0, 0, 30, 300, 3000]) for _ in range(12))
    sends = [(ms, 0, [random.randint(2, 4)], random.choice(sizes)) for ms in times_ms]
    graph = line_with(latency_ms=latencies_ms, bandwidth_mbps=bandwidths_mbps)
    np.testing.assert_allclose(
        transit_ms(graph, sends, links__medium=medium),
        by_ns(bandwidths_mbps, latencies_ms, sends),
        rtol=1e-9,
    )


def test_another_senders_message_uses_the_gaps_between_packets_that_come_slowly():
    bandwidths_mbps, latencies_ms = [1, 100], [1.0, 1.0]
    sends = [(0, 0, [2], 13_000), (30, 1, [2], 1000)]
    graph = line_with(latency_ms=latencies_ms, bandwidth_mbps=bandwidths_mbps)
    expected_ms = by_ns(bandwidths_mbps, latencies_ms, sends)
    assert transit_ms(graph, sends) == pytest.approx(expected_ms)
    assert expected_ms[1] < 2


def test_where_two_long_messages_meet_the_last_arrives_when_ns_py_says():
    sends = [(0, 0, [3], 13_000), (20, 1, [3], 13_000)]
    ours_ms = transit_ms(line_with(bandwidth_mbps=[1] * 3), sends) + np.array([0, 20])
    theirs_ms = by_ns([1] * 3, [1] * 3, sends) + np.array([0, 20])
    assert ours_ms.max() == pytest.approx(theirs_ms.max(), abs=12)  # one packet


@pytest.mark.parametrize("medium", ["wired", "broadcast"])
@pytest.mark.parametrize("unrest", [{"links.jitter_ms": 40}, {"links.load": 0.7}])
def test_a_short_message_never_overtakes_a_long_one(unrest, medium):
    graph = line_with(bandwidth_mbps=[1, 50, 3, 100])
    sends = [(150 * (k // 4), 0, [4], (6000, 4, 1600, 4)[k % 4]) for k in range(200)]
    messages = scripted(graph, sends, links__medium=medium, **unrest).arrays["messages"]
    assert (np.diff(messages["arrived_ms"]) > 0).all()


def test_a_message_costs_one_event_a_hop_whatever_its_size(monkeypatch):
    steps = []
    step = simpy.Environment.step
    monkeypatch.setattr(simpy.Environment, "step", lambda env: (steps.append(1), step(env)))
    counts = []
    for sends in [], [(0, 0, [5], 100_000)]:
        steps.clear()
        scripted(line_with(latency_ms=[1] * 5), sends)
        counts.append(len(steps))
    assert counts[1] - counts[0] == 5
