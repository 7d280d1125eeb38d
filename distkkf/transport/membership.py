"""Keeps a conversation, such as `Node.talk`, going among the agents that can reach each other.

An agent's view is the set of agents that it treats as absent in this slot. It starts with those
remembered as absent from the last slot, so an outage costs one timeout and not one a slot. Within
a slot the remembered only become fewer, as they are heard from, and those given up for their
silence only become more.

An agent whose view changes tells its neighbours and starts the conversation again. Channels keep
order, so every message belongs to the view that its sender announced last, and is used only under
that same view. The first view is not announced: every frame carries a checksum of it.

A conversation ends only if every member of the view took part in it. A wrong suspicion therefore
costs an agent's measurements, but never gives a wrong sum. An agent stays ready after it has an
outcome, which is final only when the slot ends.

A majority does not look for the absent. Restarted agents and minority partitions start the
reconnection: they call, which is to ping an absent agent until it answers or times out.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple
from zlib import crc32

import numpy as np

from distkkf.network.neighbours import NeighbourGraph
from distkkf.transport.channel import (
    MESSAGE,
    VIEW,
    Channel,
    Peer,
    Timeouts,
    as_one,
    checksum_of,
    own_part,
)
from distkkf.transport.labels import MEMBERSHIP
from distkkf.transport.mailbox import Mailbox, Outgoing, T

_FAR_CALLS = 3  # in a slot, to absent agents whose neighbours are all absent


class View(NamedTuple):
    """The agents that one agent treats as absent. Agents talk only under equal views."""

    remembered: frozenset[int] = frozenset()  # absent before this slot, and not heard from since
    given_up: frozenset[int] = frozenset()  # in this slot
    in_step: bool = True  # all that were heard from began the slot with the same view and history

    @property
    def absent(self) -> frozenset[int]:
        return self.remembered | self.given_up

    def merged(self, other: "View") -> "View":
        return View(
            self.remembered & other.remembered,
            self.given_up | other.given_up,
            self.in_step and other.in_step,
        )

    def to_bytes(self) -> bytes:
        """The first number counts the remembered, and has `in_step` as its last bit."""
        head = 2 * len(self.remembered) + self.in_step
        return array("H", [head, *sorted(self.remembered), *sorted(self.given_up)]).tobytes()

    @classmethod
    def from_bytes(cls, body: bytes) -> "View":
        head, *agents = array("H", body)
        remembered, in_step = divmod(head, 2)
        return cls(frozenset(agents[:remembered]), frozenset(agents[remembered:]), bool(in_step))


@dataclass
class PeerMemory:
    """What an agent keeps from slot to slot."""

    peers: defaultdict[int, Peer] = field(default_factory=lambda: defaultdict(Peer))
    absent: frozenset[int] = frozenset()
    far_calls: int = 0


class Membership(Generic[T]):
    """One agent's channels in one slot, and the conversation on top of them.

    A driver uses it as it would a `Mailbox`.
    """

    def __init__(
        self,
        me: int,
        whole: NeighbourGraph,
        start: Callable[[frozenset[int], bool, float], Mailbox[T]],
        timeouts: Timeouts,
        memory: PeerMemory,
        history: bytes,
    ) -> None:
        """`start` begins the conversation, given a view's `absent` and `in_step`, and the time.

        `history` names the state that the agent begins the slot with. `memory` is kept up to date.
        """
        self.outbox: list[Outgoing] = []
        self.wake_at_ms = math.inf
        self._me = me
        self._start = start
        self._timeouts = timeouts
        self._memory = memory
        self._channels: dict[int, Channel] = {}
        self._announced: dict[int, View | None] = {}  # by each peer; None if its first is unknown
        self._expiries = 0  # the timeouts so far
        self._candidates: set[int] = set()  # the agents that it may give up for their silence
        self._watched: set[int] = set()  # those, for as long as it has no outcome
        self._called: set[int] = set()  # absent agents that it pings until they answer
        self._first_view = View(memory.absent)
        self._checksum = crc32(self._first_view.to_bytes() + history)
        self._restart(self._first_view, 0.0)
        is_minority = 2 * len(self.graph) <= len(whole)
        if is_minority:
            for peer in self._to_call(whole):
                self._called.add(peer)
                self._channel(peer).call(0.0)
        self._settle(0.0)

    @property
    def outcome(self) -> T | None:
        return self._mailbox.outcome

    @property
    def done_at_ms(self) -> float:
        return self._mailbox.done_at_ms

    @property
    def graph(self) -> NeighbourGraph:
        return self._mailbox.graph

    @property
    def is_idle(self) -> bool:
        in_touch = all(self._announced.get(peer) == self._view for peer in self.awaited())
        flushed = all(channel.is_flushed for channel in self._channels.values())
        return self._mailbox.is_idle and in_touch and flushed

    def unread(self) -> int:
        return self._mailbox.unread()

    def awaited(self) -> tuple[int, ...]:
        return self._mailbox.awaited()

    def receive(self, sender: int, frame: bytes, now_ms: float) -> None:
        if sender in self._view.given_up or now_ms >= self._timeouts.deadline_ms:
            return
        if self._timeouts.is_broadcast:
            frame = own_part(frame, self._me)
        channel = self._channel(sender)
        deliverable = channel.receive(frame, now_ms)
        if sender not in self._announced:  # its first frame in this slot
            alike = checksum_of(frame) == self._checksum
            self._announced[sender] = self._first_view if alike else None
            self._learn(View(self._view.remembered - {sender}, in_step=alike), now_ms)
        for kind, body in deliverable:
            if kind == VIEW:
                theirs = View.from_bytes(body)
                self._announced[sender] = theirs
                self._learn(theirs, now_ms)
            elif self._announced[sender] == self._view:
                self._mailbox.receive(sender, body, now_ms)
        self._settle(now_ms)

    def wake(self, now_ms: float) -> None:
        if now_ms >= self._timeouts.deadline_ms:
            self.wake_at_ms = math.inf
            return
        due = [peer for peer, channel in self._channels.items() if channel.due_ms <= now_ms]
        silent = {peer for peer in due if not self._channels[peer].retry(now_ms)}
        self._stop_calling(silent, now_ms)
        silent -= self._view.remembered
        # A neighbour of an earlier view may be far away, where loss alone can explain its silence.
        for peer in silent - self._candidates:
            self._channels[peer].suspend()
        given_up = frozenset(silent & self._candidates)
        if given_up:
            self._expiries += 1
            self._learn(View(self._view.remembered, given_up), now_ms)
        self._mailbox.wake(now_ms)
        self._settle(now_ms)

    def _to_call(self, whole: NeighbourGraph) -> list[int]:
        """Return its absent neighbours.

        Nobody would call an agent whose neighbours are all absent too. So the root calls a few of
        those in each slot, in turn.
        """
        absent = self._view.remembered
        memory = self._memory
        peers = [peer for peer in whole.neighbours[self._me] if peer in absent]
        far = [agent for agent in sorted(absent) if absent.issuperset(whole.neighbours[agent])]
        if far and self._me == self.graph.root:
            memory.far_calls += _FAR_CALLS
            peers += sorted({far[(memory.far_calls + k) % len(far)] for k in range(_FAR_CALLS)})
        return peers

    def _stop_calling(self, peers: set[int], now_ms: float) -> None:
        for peer in sorted(peers & self._called):
            self._called.remove(peer)
            self._channels[peer].watch(False, now_ms)

    def _learn(self, view: View, now_ms: float) -> None:
        merged = self._view.merged(view)
        if merged != self._view:
            self._restart(merged, now_ms)

    def _restart(self, view: View, now_ms: float) -> None:
        self._view = view
        self._memory.absent = view.absent
        # A call ends once its peer is known to be there, also if a third agent brings that news.
        self._stop_calling(self._called - view.remembered, now_ms)
        for peer in view.given_up:
            self._channels.pop(peer, None)
            self._memory.peers[peer].forget_silence()
        self._mailbox = self._start(view.absent, view.in_step, now_ms)
        graph = self._mailbox.graph
        if view != self._first_view:
            self._send(self._mailbox.neighbours, VIEW, view.to_bytes(), MEMBERSHIP, now_ms)
        self._candidates = set(self._mailbox.neighbours)
        if self._expiries:
            # Behind one silent agent there may be many. Watching twice as far after each timeout
            # finds a whole partition in a few timeouts, not one for each of its agents.
            others = [agent for agent in graph.members if agent != self._me]
            nearest = np.argsort(graph.latency_ms[self._me, others], kind="stable")
            self._candidates.update(others[rank] for rank in nearest[: 2**self._expiries - 1])

    def _settle(self, now_ms: float) -> None:
        """Pass the conversation's messages to the channels, and set the timer."""
        mailbox = self._mailbox
        self.upkeep_frames = len(self.outbox)
        """Acknowledgements, repeats and views in the outbox, before the conversation's messages."""
        if self._timeouts.is_broadcast:  # a frame counts for each of its receivers
            self.upkeep_frames = sum(len(peers) for peers, _, _ in self.outbox)
        for peers, message, label in mailbox.outbox:
            self._send(peers, MESSAGE, message, label, now_ms)
        mailbox.outbox.clear()
        watched = self._candidates if math.isnan(mailbox.done_at_ms) else set()
        changed = watched ^ self._watched
        for peer in sorted(changed - self._view.absent):
            self._channel(peer).watch(peer in watched, now_ms)
        self._watched = watched
        due_ms = [channel.due_ms for channel in self._channels.values()]
        self.wake_at_ms = min([mailbox.wake_at_ms, *due_ms])

    def _send(
        self, peers: tuple[int, ...], kind: int, body: bytes, label: int, now_ms: float
    ) -> None:
        for peer in peers:
            self._channel(peer).send(kind, body, label, now_ms)
        if self._timeouts.is_broadcast and len(set(peers)) == len(peers) > 1:
            self.outbox[-len(peers) :] = [as_one(self.outbox[-len(peers) :])]

    def _channel(self, peer: int) -> Channel:
        if peer not in self._channels:
            latency_ms = self._mailbox.graph.round_trip_ms(self._me, peer) / 2
            self._channels[peer] = Channel(
                self._me,
                peer,
                self._timeouts,
                latency_ms,
                self.outbox,
                self._memory.peers[peer],
                self._checksum,
            )
        return self._channels[peer]
