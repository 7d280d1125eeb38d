"""Other traffic, against the M/D/1 queue's closed forms and a queue of every single packet."""

import math

import numpy as np
import pytest
from running import distances_ms, line, simulate
from scripted_links import ROOM_BYTES, line_with, scripted, transit_ms

from distkkf.runtime.links.lane import Lane
from distkkf.runtime.simulated.load import OtherTraffic

MBPS = 12  # at which a packet takes 1 ms


def every_packet(times_ms, ours_ms, load, random):
    """Return when each of our packets has left a queue that it shares with Poisson packets."""
    end_ms = times_ms[-1]
    others_ms = random.uniform(0, end_ms, random.poisson(load * end_ms))
    arrivals_ms = np.append(times_ms, others_ms)
    order = np.argsort(arrivals_ms, kind="stable")
    work_ms = np.append(np.full(len(times_ms), ours_ms), np.ones(len(others_ms)))[order]
    done_ms = work_ms.cumsum()
    left_ms = done_ms + np.maximum.accumulate(arrivals_ms[order] - done_ms + work_ms)
    return left_ms[order < len(times_ms)]


@pytest.mark.parametrize("load", [0.3, 0.8])
@pytest.mark.slow
def test_a_lone_message_waits_as_pollaczek_and_khinchine_say(load):
    sends = [(5000 * k, 0, [1], 122) for k in range(4000)]
    waits_ms = transit_ms(line(1), sends, links__load=load, links__bandwidth_mbps=MBPS) - 1.1
    assert waits_ms.mean() == pytest.approx(load / (2 * (1 - load)), rel=0.08)
    assert (waits_ms < 1e-6).mean() == pytest.approx(1 - load, abs=0.025)
    # Erlang's formula, at one packet's time
    assert (waits_ms <= 1).mean() == pytest.approx((1 - load) * math.exp(load), abs=0.025)


@pytest.mark.parametrize(("gap_ms", "ours_ms"), [(0.5, 0.02), (3, 0.6), (10, 0.5)])
@pytest.mark.slow
def test_messages_in_close_succession_wait_as_among_simulated_packets(gap_ms, ours_ms):
    lane = Lane(0, MBPS, load=0.5)
    others = OtherTraffic(np.random.default_rng(1))
    times_ms = gap_ms * np.arange(60_000)
    free_ms, known_ms, waits_ms = 0.0, -math.inf, []
    for now_ms in times_ms.tolist():
        start_ms = others.free_at_ms(lane, free_ms, known_ms, now_ms)
        waits_ms.append(start_ms - now_ms)
        free_ms, known_ms = start_ms + ours_ms, now_ms
    times_ms = gap_ms * np.arange(200_000)
    true_ms = every_packet(times_ms, ours_ms, 0.5, np.random.default_rng(2)) - times_ms - ours_ms
    assert np.mean(waits_ms) == pytest.approx(true_ms.mean(), rel=0.07)
    assert np.std(waits_ms) == pytest.approx(true_ms.std(), rel=0.1)


@pytest.mark.slow
def test_other_packets_get_between_those_of_a_long_message_at_each_router():
    packets, hops, load = 9, 4, 0.5
    sends = [(500.0 * k, 0, [hops], packets * ROOM_BYTES) for k in range(1, 1501)]
    graph = line_with(latency_ms=[0.0] * hops)
    ours_ms = transit_ms(graph, sends, links__load=load, links__bandwidth_mbps=MBPS)
    sent_ms = np.array([each[0] for each in sends])
    times_ms = sent_ms.repeat(packets)
    random = np.random.default_rng(1)
    for _ in range(hops):
        times_ms = every_packet(times_ms, 1.0, load, random)
    true_ms = times_ms[packets - 1 :: packets] - sent_ms
    assert ours_ms.mean() == pytest.approx(true_ms.mean(), rel=0.04)
    assert true_ms.mean() > 1.5 * (packets + hops - 1)


def test_only_the_loaded_link_makes_messages_wait():
    graph = line_with(load=[0.9, None])
    sends = [(1000 * k, 1, [0, 2], 122) for k in range(50)]
    times_ms = transit_ms(graph, sends, links__bandwidth_mbps=MBPS)
    assert times_ms[::2].mean() > 3 and times_ms[1::2] == pytest.approx([1.1] * 50)


def waits_in_a_limited_queue(load, queue_packets, gap_ms, ours_ms, count):
    """Return the backlog that each of our packets meets, with every packet taken in its turn."""
    random = np.random.default_rng(2)
    end_ms = gap_ms * count
    others_ms = random.uniform(0, end_ms, random.poisson(load * end_ms))
    arrivals = [(at_ms, 1.0) for at_ms in others_ms] + [(gap_ms * k, ours_ms) for k in range(count)]
    free_ms, waits_ms = 0.0, []
    for at_ms, work_ms in sorted(arrivals):
        wait_ms = max(free_ms - at_ms, 0)
        if work_ms == ours_ms:
            waits_ms.append(wait_ms)
        if not wait_ms or wait_ms + work_ms <= queue_packets:
            free_ms = at_ms + wait_ms + work_ms
    return np.array(waits_ms)


@pytest.mark.parametrize(("load", "packets"), [(0.5, 0.5), (0.5, 2), (0.9, 3.5), (0.95, 10)])
@pytest.mark.parametrize("gap_ms", [2, 1e6], ids=["in close succession", "alone"])
@pytest.mark.slow
def test_a_queue_with_a_limit_is_as_full_as_among_simulated_packets(load, packets, gap_ms):
    lane = Lane(0, MBPS, load=load, queue_bytes=1500 * packets)
    others = OtherTraffic(np.random.default_rng(1))
    free_ms, known_ms, waits_ms = 0.0, -math.inf, []
    for now_ms in (gap_ms * np.arange(60_000)).tolist():
        free_ms, known_ms = others.free_at_ms(lane, free_ms, known_ms, now_ms), now_ms
        waits_ms.append(free_ms - now_ms)
        if not waits_ms[-1] or not lane.overflows(waits_ms[-1], 150):
            free_ms += 0.1
    ours_ms = 0.1 if gap_ms == 2 else 1e-9  # a lone message leaves no trace
    true_ms = waits_in_a_limited_queue(load, packets, 2, ours_ms, 200_000)
    assert np.mean(waits_ms) == pytest.approx(true_ms.mean(), rel=0.05)
    for size in 0.3, 1:  # the shares of a small and of a full packet that find no room
        dropped = np.mean(np.array(waits_ms) > max(packets - size, 0))
        assert dropped == pytest.approx(np.mean(true_ms > max(packets - size, 0)), rel=0.2)


def test_other_traffic_fills_a_short_queue():
    sends = [(5000 * k, 0, [1], ROOM_BYTES) for k in range(2000)]
    settings = {"links.load": 0.5, "links.queue_bytes": 3000, "links.bandwidth_mbps": MBPS}
    result = scripted(line(1), sends, **settings)
    blocked = 1 - 1 / (math.exp(-0.5) + 0.5)  # in the M/D/1/2 queue
    assert result.summary["traffic"]["dropped"] / 2000 == pytest.approx(blocked, abs=0.02)


@pytest.mark.slow
def test_agents_that_go_by_silence_allow_for_the_wait():
    settings = {"consensus.protocol": "quiet-tree", "consensus.payload": "innovations"}
    loaded = simulate(**settings, slots=30, links__load=0.9, links__bandwidth_mbps=1)
    idle = simulate(**settings, slots=30, links__bandwidth_mbps=1)
    assert loaded.ok and not loaded.summary["has_faults"]
    np.testing.assert_array_equal(loaded.arrays["predicted"], idle.arrays["predicted"])


def test_a_long_wait_is_not_taken_for_a_crash():
    settings = {"links.load": 0.98, "links.bandwidth_mbps": 0.3, "links.slot_ms": 1e6, "slots": 8}
    result = simulate(
        line(1, 1), **settings, consensus__protocol="tree", consensus__acknowledge=True
    )
    assert result.summary["availability"] == 1 and distances_ms(result).max() < 1e-6
    assert result.summary["agree_ms_max"] > 3000
