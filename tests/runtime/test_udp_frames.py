"""Datagrams, sockets and addresses, without MPI."""

import random
import socket
import tracemalloc
from collections import Counter
from contextlib import closing
from unittest.mock import Mock

import psutil
import pytest

import distkkf
from distkkf.experiment.prepare import prepare
from distkkf.runtime.udp.addresses import LOOPBACK, Site, address_of, this_site
from distkkf.runtime.udp.frames import Framer, Unused
from distkkf.runtime.udp.reach import Reach
from distkkf.runtime.udp.sockets import Sockets
from distkkf.support.errors import InputError, RunError

SECRET = bytes(range(32))
MODEL = random.Random(0).randbytes(137_000)


def framer(secret=SECRET, sender=0, receiver=1, slot=7, mtu_bytes=1500, in_order=False):
    return Framer(secret, sender, receiver, slot, mtu_bytes, in_order)


def taken(end, datagrams):
    return [message for each in datagrams if (message := end.take(each)) is not None]


def mutated(datagram, chance):
    at, kind = chance.randrange(len(datagram)), chance.randrange(4)
    flipped = bytes([datagram[at] ^ 1 << chance.randrange(8)])
    middle = [flipped, b"", flipped + datagram[at : at + 1], b""][kind]
    return datagram[:at] + middle + datagram[at + 1 :] * (kind < 3)


@pytest.mark.parametrize("mtu_bytes", [128, 1500, 10**6])
def test_a_message_of_any_length_arrives_whole_in_packets_within_the_mtu(mtu_bytes):
    sender, receiver = framer(mtu_bytes=mtu_bytes), framer(mtu_bytes=mtu_bytes)
    for length in [*range(250), *range(1440, 1460), *range(2885, 2892), len(MODEL)]:
        datagrams = list(sender.datagrams(MODEL[:length]))
        assert max(map(len, datagrams)) + 28 <= min(mtu_bytes, 65_535)
        assert (len(datagrams) == 1) == (length + 48 <= min(mtu_bytes, 65_535))
        random.Random(length).shuffle(datagrams)
        assert taken(receiver, datagrams) == [MODEL[:length]]


def tries_to_arrive(arriving):
    """Each try has another header, as a channel's has."""
    sender, receiver = framer(), framer()
    for tries in range(1, 100):
        message = bytes([tries] * 17) + MODEL
        if got := taken(receiver, arriving(list(sender.datagrams(message)))):
            assert got[0][17:] == MODEL and got[0][:17] in {bytes([k] * 17) for k in range(100)}
            return tries
    return None


@pytest.mark.parametrize(("loss", "most_tries"), [(0.1, 6), (0.3, 12)])
def test_the_pieces_of_several_tries_add_up(loss, most_tries):
    """At 10 % loss, one try in 22,000 would bring all 95 pieces."""
    for chance in map(random.Random, range(20)):
        tries = tries_to_arrive(lambda sent, c=chance: [d for d in sent if c.random() > loss])
        assert tries <= most_tries


def test_the_try_that_completes_a_message_gives_it_its_header():
    """Its time stamp tells the sender the round trip."""
    message = MODEL[:7000]
    for lost in range(5):
        sender, receiver = framer(), framer()
        first = list(sender.datagrams(b"first" + message))
        del first[lost]
        got = taken(receiver, [*first, *sender.datagrams(b"again" + message)])
        assert got[0] == b"again" + message


def test_a_try_that_has_lost_its_header_leaves_the_message_to_the_next():
    sender, receiver = framer(), framer()
    first, second, third = (list(sender.datagrams(bytes([k]) + MODEL[:7000])) for k in range(3))
    assert taken(receiver, [*first[:-1], *second[1:]]) == []
    assert taken(receiver, third[:1]) == [b"\2" + MODEL[:7000]]


def test_a_buffer_that_always_drops_the_end_of_a_burst_stalls_nothing():
    assert tries_to_arrive(lambda sent: sent[:25]) <= 8


def test_pieces_of_different_messages_never_mix():
    sender, other = framer(), MODEL[:-1] + b"?"
    first, second = (
        sorted(sender.datagrams(message), key=lambda d: d[16:18]) for message in (MODEL, other)
    )
    assert taken(framer(), first[:50] + second[50:]) == []


def test_messages_that_never_finish_do_not_pile_up():
    sender, receiver = framer(), framer()
    tracemalloc.start()
    for number in range(2000):
        receiver.take(next(sender.datagrams(MODEL[number : number + 2880])))
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held_bytes < 2000 * 1440 / 5


@pytest.mark.parametrize(
    ("other", "why"),
    [
        ({"secret": bytes(32)}, "rejected"),
        ({"sender": 2}, "rejected"),
        ({"sender": 1, "receiver": 0}, "rejected"),
        ({"slot": 6}, "stale"),
        ({"slot": 7 + 256}, "stale"),
    ],
)
def test_a_datagram_of_another_job_pair_or_slot_is_not_used(other, why):
    with pytest.raises(Unused, match=why):
        framer().take(next(framer(**other).datagrams(b"hello")))


def test_repeats_are_dropped_and_agents_that_rely_on_order_get_nothing_after_a_gap():
    sender = framer()
    a, b, c = (next(sender.datagrams(text)) for text in (b"a", b"b", b"c"))
    anyhow, in_order = framer(), framer(in_order=True)
    assert (taken(anyhow, [c, a]), taken(in_order, [a])) == ([b"c", b"a"], [b"a"])
    for receiver, datagram in (anyhow, a), (in_order, a), (in_order, c):
        with pytest.raises(Unused, match="stale"):
            receiver.take(datagram)
    assert taken(in_order, [b]) == [b"b"]


def test_a_message_beyond_the_count_of_pieces_is_an_error():
    with pytest.raises(RunError, match="too long"):
        next(framer(mtu_bytes=128).datagrams(bytes(72 * 2**16)))


@pytest.fixture
def sockets():
    with closing(Sockets(LOOPBACK, [0, 1], 1500, in_order=False)) as pair:
        pair.introduce(pair.addresses(), SECRET)
        pair.open_slot(7)
        yield pair


def test_a_burst_larger_than_the_buffer_reaches_an_agent_of_the_same_rank(sockets):
    sockets.send(0, 1, message := MODEL * 100)
    sockets.poll(1.0)
    assert list(sockets.inbox) == [(0, 1, message)]
    assert sockets.counts["bytes"] == len(message) + 56 * sockets.counts["packets"]


def test_foreign_and_mutated_datagrams_are_counted_and_nothing_more(sockets):
    real = [*framer().datagrams(b"a short one"), *framer().datagrams(MODEL[:4000])]
    chance, target = random.Random(1), sockets.addresses()[1]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as stranger:
        stranger.bind((LOOPBACK, 0))
        for _ in range(1000):
            stranger.sendto(chance.choice(real), target)
            sockets._sockets[0].sendto(mutated(chance.choice(real), chance), target)
            sockets.poll(1.0)
    sockets.send(0, 1, b"true")
    sockets.poll(1.0)
    assert (sockets.counts["rejected"], list(sockets.inbox)) == (2000, [(0, 1, b"true")])


def test_an_address_that_is_not_ours_is_named():
    with pytest.raises(RunError, match=r"2 UDP sockets on 192\.0\.2\.1"):
        Sockets("192.0.2.1", [0, 1], 1500, in_order=False)


def site(number, wanted="", talks_on=None):
    """All have the same name, and nothing but their addresses tells them apart."""
    interfaces = {f"10.0.0.{number}": "eth0", f"10.1.0.{number}": "ib0", "172.17.0.1": "docker0"}
    connections = [(f"{talks_on}.{number}", f"{talks_on}.{3 - number}")] if talks_on else []
    connections.append(("10.0.0.1", "10.0.0.99"))
    return Site("host1", None, interfaces | {LOOPBACK: "lo"}, connections, wanted)


@pytest.mark.parametrize(
    ("wanted", "expected"), [("", LOOPBACK), ("lo", LOOPBACK), ("eth0", "10.0.0.1")]
)
def test_one_host_uses_loopback_unless_another_address_is_named(wanted, expected):
    assert address_of(site(1, wanted), [site(1, wanted)] * 2) == expected


@pytest.mark.parametrize("error", [psutil.AccessDenied(1), psutil.NoSuchProcess(1), OSError()])
def test_a_parent_that_is_hidden_is_done_without(error, monkeypatch):
    """As where /proc is mounted with hidepid."""
    monkeypatch.setattr(psutil.Process, "parent", Mock(side_effect=error))
    assert address_of(this_site(), [this_site()] * 3) == LOOPBACK


def test_connections_are_found_with_psutil_5(monkeypatch):
    if hasattr(psutil.Process, "net_connections"):
        monkeypatch.setattr(psutil.Process, "connections", psutil.Process.net_connections, False)
        monkeypatch.delattr(psutil.Process, "net_connections")
    with (
        socket.create_server((LOOPBACK, 0)) as server,
        socket.create_connection(server.getsockname()),
    ):
        assert (LOOPBACK, LOOPBACK) in this_site().connections


def reach_after(slots, slot_ms, long_sent=40, long_arrived=0, short_arrived=100):
    reach = Reach()
    for _ in range(slots):
        sent = Counter({("a", "b", 70): 100, ("a", "b", 1500): long_sent})
        reach.add(sent, +Counter({("a", "b", 70): short_arrived, ("a", "b", 1500): long_arrived}))
        reach.check_sizes(1500, slot_ms)
    return reach


@pytest.mark.parametrize(("slots", "slot_ms"), [(1, 60_000), (2, 300)])
def test_a_path_that_loses_every_long_packet_is_named(slots, slot_ms):
    with pytest.raises(RunError, match=r"from a to b, .* 70 bytes .* 1,500 .* links\.mtu_bytes"):
        reach_after(slots, slot_ms)


def test_loss_and_lateness_are_not_taken_for_a_low_mtu():
    assert reach_after(1, 300).unreached() == []
    assert reach_after(3, 60_000, long_arrived=1).unreached() == []
    assert reach_after(3, 60_000, long_sent=5).unreached() == []
    assert reach_after(3, 60_000, short_arrived=5).unreached() == []
    assert reach_after(3, 60_000, short_arrived=0).unreached() == [("a", "b")]


@pytest.mark.parametrize(
    ("sites", "expected"),
    [
        ([site(1, talks_on="10.1.0"), site(2, talks_on="10.1.0")], ["10.1.0.1", "10.1.0.2"]),
        ([site(1, "eth0", "10.1.0"), site(2, talks_on="10.1.0")], ["10.0.0.1", "10.0.0.2"]),
        ([site(1, "10.1.0.0/16"), site(2, "10.0.0.2")], ["10.1.0.1", "10.0.0.2"]),
    ],
)
def test_several_hosts_use_what_is_set_or_else_what_mpi_uses(sites, expected):
    assert [address_of(each, sites) for each in sites] == expected


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [("", "not clear"), ("eth9", "names none"), ("lo", "names none"), ("10.0.0.0/8", "names 2")],
)
def test_a_doubtful_address_is_refused(wanted, cause):
    with pytest.raises(RunError, match=f"host1: .*{cause}.*10.1.0.1 on ib0"):
        address_of(site(1, wanted), [site(1, wanted), site(2)])


def prepared(**settings):
    return prepare(distkkf.load_scenario(None, settings), backend="udp")[0]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, True), ({"consensus.acknowledge": False}, False), ({"scheme.name": "epidemic"}, None)],
)
def test_acknowledgements_are_the_default(settings, expected):
    experiment = prepared(**settings)
    assert (experiment.scenario.consensus.acknowledge, experiment.warnings) == (expected, [])


@pytest.mark.parametrize("key", ["jitter_ms", "compute_ms", "clock_skew_ms", "bandwidth_mbps"])
def test_settings_of_simulated_time_are_warned_of(key):
    assert (
        prepared(**{f"links.{key}": 5}).warnings[0].startswith(f"links.{key} has no effect on UDP")
    )


@pytest.mark.parametrize(
    ("key", "value"), [("reordering", 0.1), ("queue_bytes", 9), ("mtu_bytes", 99)]
)
def test_what_sockets_cannot_do_is_refused(key, value):
    with pytest.raises(InputError, match=f"links.{key}"):
        prepared(**{f"links.{key}": value})
