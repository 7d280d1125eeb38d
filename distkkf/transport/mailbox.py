"""Runs one agent's side of a conversation, with no I/O.

A conversation is a generator, such as one run of `Node.talk`. It sends by calling the mailbox,
and waits by yielding:

    body = yield peer              the next message from that agent
    bodies = yield Wait.EACH       the next message from every neighbour, in their order
    bodies = yield Wait.ROUND      the same, with None for a neighbour that stays silent
    yield Wait.ANY                 until some message is there for `drain`
    yield Wait.TICK                for about one link's latency

Between two agents, messages arrive once and in order, so they need no round numbers. Each may start
with a tag: a checksum of what the sender takes the subject to be, above all the set of
probes. A receiver with another tag has found a disagreement.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from enum import Enum, auto
from typing import Any, Generic, TypeVar
from zlib import crc32

import numpy as np

from distkkf.network.neighbours import NeighbourGraph
from distkkf.support.errors import RunError
from distkkf.transport.labels import ROLL_CALL
from distkkf.transport.silence import Lossless, round_times

TAG_BYTES = 4
_SHORTEST_TICK_MS = 0.1
_AGENT = (int, np.integer)


class Disagreement(RunError):
    """A message has another tag than its receiver expects."""


class Wait(Enum):
    """What a conversation can wait for, other than one agent's next message."""

    EACH = auto()  # the next message from every neighbour
    ANY = auto()  # some message
    TICK = auto()  # about one link's latency
    ROUND = auto()  # each neighbour's message of this round, or its silence


T = TypeVar("T")
Conversation = Generator[int | Wait, Any, T]
Outgoing = tuple[tuple[int, ...], bytes, int]  # receivers, message, label (see labels.py)

_EACH, _ANY, _TICK, _ROUND = Wait  # attribute look-ups on an Enum are slow
# Where silence proves nothing, a round's message starts with one of these.
_SPEAKS, _IS_SILENT = b"\x01", b"\x00"


class Mailbox(Generic[T]):
    """Takes messages and timer expiries; leaves messages in `outbox` and sets `wake_at_ms`."""

    upkeep_frames = 0  # see `Membership`

    def __init__(
        self,
        me: int,
        graph: NeighbourGraph,
        tag_bytes: int = TAG_BYTES,
        lossless: Lossless | None = None,
    ) -> None:
        self.me = me
        self.graph = graph
        self.lossless = lossless
        """How long a message takes at most. None where that is not sure: silence proves nothing."""
        self.is_broadcast = False
        """Whether a message to several agents costs only one transmission."""
        self.round_bytes = 0
        """The longest message that a round of `Wait.ROUND` has time for. All must set the same."""
        self.rounds_passed = 0
        """The most exchanges between neighbours, one after another, that the slot has had."""
        self.rounds_waited = 0
        """How often it has waited with `Wait.ROUND`."""
        self.neighbours = graph.neighbours[me]
        self.outbox: list[Outgoing] = []
        self.wake_at_ms = math.inf
        self.outcome: T | None = None
        self.done_at_ms = math.nan
        self.in_step = True
        """False if some agents began the slot with another history."""
        self.found_disagreement = False
        """True once it has started again, because some agents' tags differed."""
        self._tag = bytes(tag_bytes)
        self._queues: defaultdict[int, deque[bytes]] = defaultdict(deque)
        self._neighbour_queues = [self._queues[peer] for peer in self.neighbours]
        self._waiting: int | Wait | None = None
        self._now_ms = 0.0
        self._sent_before = 0  # the outbox's length when the conversation last went on

    def start(self, conversation: Conversation[T], now_ms: float) -> None:
        self._resume: Callable[[Any], int | Wait] = conversation.send
        self._advance(None, now_ms)

    def receive(self, sender: int, message: bytes, now_ms: float) -> None:
        self._queues[sender].append(message)
        waiting = self._waiting
        if waiting is _EACH:
            if all(self._neighbour_queues):
                self._advance(self._take_from_each(), now_ms)
        elif waiting == sender:
            self._advance(self._take(sender), now_ms)
        elif waiting is _ANY:
            self._advance(None, now_ms)

    def wake(self, now_ms: float) -> None:
        if now_ms >= self.wake_at_ms:
            self.wake_at_ms = math.inf
            self._advance(None, now_ms)

    def set_subject(self, subject: bytes) -> None:
        """Tag what follows, and expect the same tag from the others."""
        self._tag = crc32(subject).to_bytes(TAG_BYTES, "little")[: len(self._tag)]

    def extend_subject(self, more: bytes) -> None:
        """Add to what all must have alike, at the same point of their conversations."""
        if more:
            self.set_subject(self._tag + more)

    def send(self, peers: Sequence[int], body: bytes, control: int = False) -> None:
        """Send one message to each of `peers`. `control` is the label of one without values."""
        self.outbox.append((tuple(peers), self._tag + body, control))

    def begin_round(self) -> None:
        """Keep what has been sent so far out of the next `Wait.ROUND`."""
        self._sent_before = len(self.outbox)

    def hear_by(self, peer: int, deadline_ms: float) -> Conversation[bytes | None]:
        """Wait for the peer's next message; None if the deadline comes first."""
        self.wake_at_ms = deadline_ms
        body = yield peer
        self.wake_at_ms = math.inf
        return body

    def hear_or_silence(
        self, peers: Sequence[int], deadline_ms: float
    ) -> Conversation[list[bytes | None]]:
        """Return each peer's next message; None for one that has sent none by the deadline."""
        bodies: list[bytes | None] = []
        is_over = False
        for peer in peers:
            if is_over:
                bodies.append(self._take(peer) if self._queues[peer] else None)
            else:
                bodies.append((yield from self.hear_by(peer, deadline_ms)))
                is_over = bodies[-1] is None
        return bodies

    def drain(self) -> Iterator[tuple[int, bytes]]:
        """Take every message that has arrived, as (sender, body)."""
        for sender, queue in self._queues.items():
            while queue:
                yield sender, self._take(sender)

    @property
    def tick_ms(self) -> float:
        return max(self.graph.typical_latency_ms, _SHORTEST_TICK_MS)

    @property
    def is_idle(self) -> bool:
        """Whether only a message from another agent can make it do more."""
        return self.wake_at_ms == math.inf

    def unread(self) -> int:
        return sum(map(len, self._queues.values()))

    def awaited(self) -> tuple[int, ...]:
        """Return the agents from which the conversation is waiting to hear."""
        if isinstance(self._waiting, _AGENT):
            return (int(self._waiting),)
        silent = (peer for peer in self.neighbours if not self._queues[peer])
        return tuple(silent) if self._waiting in (_EACH, _ANY) else ()

    def _take(self, sender: int) -> bytes:
        message = self._queues[sender].popleft()
        if not message.startswith(self._tag):
            raise self._disagreement()
        return message[len(self._tag) :]

    def _take_from_each(self) -> list[bytes]:
        bodies = []
        for queue in self._neighbour_queues:
            message = queue.popleft()
            body = message.removeprefix(self._tag)  # in one call, as this runs for every message
            if len(body) == len(message) and self._tag:
                raise self._disagreement()
            bodies.append(body)
        return bodies

    def _disagreement(self) -> Disagreement:
        return Disagreement(
            f"agent {self.me} and a neighbour disagree on the probes, the filter's history or "
            "the protocol's parameters"
        )

    def _advance(self, reply: object, now_ms: float) -> None:
        """Run the conversation until it waits for something that has not come yet."""
        self._now_ms = now_ms
        try:
            while True:
                self._sent_before = len(self.outbox)
                waiting = self._waiting = self._resume(reply)
                if waiting is _EACH:
                    self.rounds_passed += 1
                    if not all(self._neighbour_queues):
                        return
                    reply = self._take_from_each()
                elif isinstance(waiting, _AGENT):
                    if not self._queues[waiting]:
                        return
                    reply = self._take(waiting)
                elif waiting is _TICK:
                    self.wake_at_ms = now_ms + self.tick_ms
                    return
                else:
                    reply = None
                    if not self._can_go_on(waiting):
                        return
        except StopIteration as end:
            self._waiting = None
            self.outcome = end.value
            self.done_at_ms = now_ms

    def _can_go_on(self, waiting: Wait) -> bool:
        if waiting is _ROUND:
            self._resume = self._with_rounds(self._resume, self._sent_before).send
            return True
        return any(self._queues.values())  # it waits for any message

    def _with_rounds(
        self, resume: Callable[[Any], int | Wait], sent_before: int
    ) -> Conversation[T]:
        """Stand in for a conversation from its first round on, and turn each into simpler waits."""
        waiting: int | Wait = _ROUND
        while True:
            if waiting is _ROUND:
                reply = yield from self._round(sent_before)
                self.rounds_waited += 1
            else:
                reply = yield waiting
            self.begin_round()
            try:
                waiting = resume(reply)
            except StopIteration as end:
                return end.value
            sent_before = self._sent_before

    def _round(self, sent_before: int) -> Conversation[list[bytes | None]]:
        """The round's own messages are those in the outbox from `sent_before` on."""
        sent = self.outbox[sent_before:]
        told = [peer for peers, _, _ in sent for peer in peers]
        if len(set(told)) < len(told) or not set(told) <= set(self.neighbours):
            raise RunError(
                f"agent {self.me} sends twice to one agent before Wait.ROUND, or to one that is "
                "not its neighbour; a round has at most one message for each neighbour"
            )
        if self.lossless:
            return (yield from self._timed_round(self.lossless, sent))

        tag_bytes = len(self._tag)
        self.outbox[sent_before:] = [
            (peers, self._tag + _SPEAKS + message[tag_bytes:], control)
            for peers, message, control in sent
        ]
        if untold := [peer for peer in self.neighbours if peer not in told]:
            self.send(untold, _IS_SILENT, ROLL_CALL)
        bodies = yield _EACH
        return [body[1:] if body.startswith(_SPEAKS) else None for body in bodies]

    def _timed_round(
        self, links: Lossless, sent: list[Outgoing]
    ) -> Conversation[list[bytes | None]]:
        latency_ms = self.graph.longest_latency_ms
        times = round_times(links, latency_ms, self.round_bytes, self.rounds_passed)
        longest_bytes = max((len(message) - len(self._tag) for _, message, _ in sent), default=0)
        if longest_bytes > self.round_bytes:
            raise RunError(
                f"agent {self.me} sends {longest_bytes:,} bytes in a round that has time for "
                f"{self.round_bytes:,}; let all agents raise mailbox.round_bytes before they send"
            )
        if self._now_ms > times.latest_start_ms:
            raise RunError(
                f"agent {self.me} is too late for its Wait.ROUND, which goes by the clock; before "
                "one, wait only with Wait.EACH or Wait.ROUND, or set consensus.acknowledge = true"
            )
        self.rounds_passed += 1
        bodies = yield from self.hear_or_silence(self.neighbours, times.listen_until_ms)
        if self._now_ms < times.end_ms:  # or its next message could pass for one of this round
            yield from self.hear_by(self.me, times.end_ms)
        return bodies
