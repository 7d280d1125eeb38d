"""`Wait.ROUND`: an agent may stay silent, and its neighbours learn that in the right round."""

from zlib import crc32

import numpy as np
import pytest
from running import line, run_in, simulate

import distkkf
from distkkf import Wait

ROUNDS = 6
PLUGIN = """
from zlib import crc32
import numpy as np
import distkkf

def said(slot, round, sender, receiver):
    word = crc32(repr((slot, round, sender, receiver)).encode())
    return [None, None, b"", bytes([round, sender])][word % 4]

def rounds(mailbox, slot, greets=True):
    if greets:
        mailbox.send(mailbox.neighbours, b"first")
        yield distkkf.Wait.EACH
    wrong = 0
    for round in range(6):
        for peer in mailbox.neighbours:
            if (body := said(slot, round, mailbox.me, peer)) is not None:
                mailbox.send([peer], body)
        heard = yield distkkf.Wait.ROUND
        wrong += heard != [said(slot, round, peer, mailbox.me) for peer in mailbox.neighbours]
    return wrong

class Whispers(distkkf.Scheme):
    class Node(distkkf.Node):
        def talk(self, mailbox):
            self.record("wrong", (yield from rounds(mailbox, self.slot)))

        def estimate(self, heard):
            return self.update_alone()

class AfterRollCall(distkkf.Protocol):
    promise = "near"

    def run(self, task):
        task.record("wrong", (yield from rounds(task.mailbox, 0, greets=False)))
        return distkkf.Agreement(task.start, 7)
"""


@pytest.fixture
def plugin(tmp_path):
    (file := tmp_path / "whispers.py").write_text(PLUGIN)
    return file


def messages_said(graph_edges, slot):
    arcs = [*graph_edges, *(edge[::-1] for edge in graph_edges)]
    words = [crc32(repr((slot, k, *arc)).encode()) % 4 for k in range(ROUNDS) for arc in arcs]
    return sum(word >= 2 for word in words)


@pytest.mark.parametrize("kind", ["scheme.name:Whispers", "consensus.protocol:AfterRollCall"])
@pytest.mark.parametrize(
    "links",
    [
        {},
        {"links.clock_skew_ms": 30, "links.jitter_ms": 4, "links.compute_ms": 2},
        {"links.bandwidth_mbps": 0.05, "consensus.neighbours": "complete"},
        {"links.loss": 0.2, "links.reordering": 0.2},
        {"faults": [{"kind": "crash", "node": "b", "after_messages": 9, "from_slot": 1}]},
    ],
    ids=str,
)
def test_each_round_gives_what_was_sent_in_it(kind, links, plugin):
    key, name = kind.split(":")
    settings = {key: f"{plugin}:{name}", "scheme.check_leaks": False, "slots": 3}
    summary = simulate(line(0.1, 9, 0.1, 2), **settings | links).summary
    assert (summary["metrics"], summary["warnings"]) == ({"wrong": 0}, [])


@pytest.mark.slow
def test_silence_costs_time_and_no_message_unless_messages_are_acknowledged(plugin):
    settings = {"scheme.name": f"{plugin}:Whispers", "slots": 1}
    spoken = 4 + messages_said([(0, 1), (1, 2)], 0)
    timed = simulate(line(2, 5), **settings).slots
    assert (timed["messages"][0], timed["control_messages"][0]) == (spoken, 0)
    assert timed["agree_ms"][0] == pytest.approx((1 + ROUNDS) * 5, rel=0.01)
    marked = simulate(line(2, 5), consensus__acknowledge=True, **settings).slots
    assert marked["messages"][0] - marked["control_messages"][0] == spoken
    assert marked["messages"][0] >= 2 * 4 * (1 + ROUNDS)  # each, or its marker, and the answer


@pytest.mark.slow
@pytest.mark.parametrize("key", ["scheme.name", "consensus.protocol"])
def test_mpi_sends_what_simpy_does(key, plugin, tmp_path):
    name = "Whispers" if key == "scheme.name" else "AfterRollCall"
    settings = {key: f"{plugin}:{name}", "slots": 2}
    on_mpi = run_in(tmp_path / "out", ranks=2, **settings).summary
    assert on_mpi["metrics"] == {"wrong": 0}
    assert on_mpi["traffic"] == simulate(**settings).summary["traffic"]


def run_talk(talk, delivery="reliable", **settings):
    members = {"talk": talk, "estimate": lambda self, heard: self.update_alone()}
    node = type("Node", (distkkf.Node,), members)
    scheme = type("Mine", (distkkf.Scheme,), {"Node": node, "delivery": delivery})
    distkkf.register_scheme("mine", scheme)
    return simulate(line(1, 2), scheme__name="mine", scheme__check_leaks=False, **settings)


@pytest.mark.slow
def test_on_datagrams_a_lost_or_late_message_is_silence():
    def talk(self, mailbox):
        for number in range(20):
            mailbox.send(mailbox.neighbours, bytes([number]))
            heard = yield Wait.ROUND
            assert set(heard) <= {None, bytes([number])}
            self.record("silent", np.mean([body is None for body in heard]))

    assert run_talk(talk, "datagram").summary["metrics"]["silent"] == 0
    assert 0.2 < run_talk(talk, "datagram", links__loss=0.3).summary["metrics"]["silent"] < 0.4
    for links in {"clock_skew_ms": 5}, {"reordering": 0.3, "duplication": 0.2}:
        assert run_talk(talk, "datagram", links=links).summary["metrics"]["silent"] < 0.4


def sends_twice(self, mailbox):
    mailbox.send(mailbox.neighbours, b"")
    mailbox.send(mailbox.neighbours, b"")
    yield Wait.ROUND


def sends_too_much(self, mailbox):
    mailbox.send(mailbox.neighbours, bytes(100_000))
    yield Wait.ROUND


def comes_late(self, mailbox):
    yield Wait.TICK
    yield Wait.ROUND


@pytest.mark.parametrize(
    ("talk", "cause"),
    [(sends_twice, "twice"), (sends_too_much, "round_bytes"), (comes_late, "too late")],
)
def test_a_round_that_could_be_misread_is_refused(talk, cause):
    with pytest.raises(distkkf.RunError, match=cause):
        run_talk(talk)


def test_a_longer_round_carries_a_long_message_over_a_slow_link():
    def talk(self, mailbox):
        mailbox.round_bytes = 100_000
        mailbox.send(mailbox.neighbours, bytes(100_000))
        self.record("lost", (yield Wait.ROUND).count(None))

    assert run_talk(talk, links__bandwidth_mbps=1).summary["metrics"] == {"lost": 0}
