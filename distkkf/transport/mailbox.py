"""Runs one agent's side of a conversation, with no I/O.

A conversation is a generator, such as one run of `Node.talk`. It sends by calling the mailbox,
and waits by yielding:

    body = yield peer              the next message from that agent
    bodies = yield Wait.EACH       the next message from every neighbour, in their order
    yield Wait.ANY                 until some message is there for `drain`
    yield Wait.TICK                for about one link's latency

Between two agents, messages arrive once and in order, so they need no round numbers. Each may start
with a tag: a checksum of what the sender takes the subject to be, above all the set of
probes. A receiver with another tag has found a disagreement.
"""

import math
from collections import defaultdict, deque
from collections.abc import Generator, Iterator, Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar
from zlib import crc32

import numpy as np

from distkkf.network.neighbours import NeighbourGraph
from distkkf.support.errors import RunError

TAG_BYTES = 4
_SHORTEST_TICK_MS = 0.1
_AGENT = (int, np.integer)


class Disagreement(RunError):
    """A message has another tag than its receiver expects."""


class Lossless(NamedTuple):
    """Delivery over links that lose nothing, among agents that never fail."""

    slack_ms: float  # the most that a message takes beyond its route's latency


class Wait(Enum):
    """What a conversation can wait for, other than one agent's next message."""

    EACH = auto()  # the next message from every neighbour
    ANY = auto()  # some message
    TICK = auto()  # about one link's latency


T = TypeVar("T")
Conversation = Generator[int | Wait, Any, T]
# A message's `control` says how it is counted: False for a protocol's values, True for all that
# keeps the exchange going, and TRAINING for a model, or what one is fitted to.
TRAINING = 2
Outgoing = tuple[tuple[int, ...], bytes, int]  # receivers, message, control

_EACH, _ANY, _TICK = Wait  # attribute look-ups on an Enum are slow


class Mailbox(Generic[T]):
    """Takes messages and timer expiries; leaves messages in `outbox` and sets `wake_at_ms`."""

    upkeep_frames = 0  # see `Membership`

    def __init__(
        self,
        me: int,
        graph: NeighbourGraph,
        tag_bytes: int = TAG_BYTES,
        slack_ms: float | None = None,
    ) -> None:
        self.me = me
        self.graph = graph
        self.slack_ms = slack_ms
        """The most that a message takes beyond its latency, where that is sure."""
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

    def start(self, conversation: Conversation[T], now_ms: float) -> None:
        self._resume = conversation.send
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

    def send(self, peers: Sequence[int], body: bytes, control: int = False) -> None:
        """Send one message to each of `peers`. `control` marks one that carries no values."""
        self.outbox.append((tuple(peers), self._tag + body, control))

    def hear_by(self, peer: int, deadline_ms: float) -> Conversation[bytes | None]:
        """Wait for the peer's next message; None if the deadline comes first."""
        self.wake_at_ms = deadline_ms
        body = yield peer
        self.wake_at_ms = math.inf
        return body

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
        try:
            while True:
                waiting = self._waiting = self._resume(reply)
                if waiting is _EACH:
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
                elif any(self._queues.values()):  # it waits for any message, and has one
                    reply = None
                else:
                    return
        except StopIteration as end:
            self._waiting = None
            self.outcome = end.value
            self.done_at_ms = now_ms
