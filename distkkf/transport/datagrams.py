"""A mailbox with nothing under it: a message is sent once, and may be lost, late or doubled.

No message is sure to come, so a conversation goes by the clock. It reads `now_ms`, waits with
`sleep` or `listen`, and takes what has come with `drain`.
"""

import math
from dataclasses import dataclass

from distkkf.network.neighbours import NeighbourGraph
from distkkf.transport.mailbox import Conversation, Mailbox, T, Wait

_ROUND_NUMBERS = 256  # that one byte holds


@dataclass(frozen=True)
class Pacing:
    """The clock that agents go by on datagrams."""

    interval_ms: float  # from one round to the next
    deadline_ms: float  # when an agent predicts
    patience: int  # a silence of more rounds than this is not explained by loss
    is_real: bool = False  # whether the network is, so that round trips must be measured
    is_broadcast: bool = False  # whether one transmission reaches several peers


class DatagramMailbox(Mailbox[T]):
    """A mailbox with a clock and a deadline."""

    def __init__(
        self, me: int, graph: NeighbourGraph, end_ms: float, round_ms: float = 0.0
    ) -> None:
        """Nothing is delivered after `end_ms`. `round_ms` is for `Wait.ROUND`."""
        super().__init__(me, graph, tag_bytes=0)
        self.now_ms = 0.0
        self.end_ms = end_ms
        self._round_ms = round_ms
        self._by_round: dict[tuple[int, int], bytes] = {}  # by the round's number and the sender
        self.ready_at_ms: float | None = None
        """When the agent had its answer, if it then went on talking for the others' sake."""

    @property
    def is_idle(self) -> bool:
        return False  # a wait for a lost message is no deadlock

    def sleep(self, until_ms: float) -> Conversation[None]:
        """Wait for that time. No agent sends to itself, so no message ends this wait."""
        yield from self.hear_by(self.me, min(until_ms, self.end_ms))

    def listen(self, until_ms: float) -> Conversation[None]:
        """Wait for that time, or for a message if one comes first."""
        self.wake_at_ms = min(until_ms, self.end_ms)
        yield Wait.ANY
        self.wake_at_ms = math.inf

    def receive(self, sender: int, message: bytes, now_ms: float) -> None:
        if now_ms <= self.end_ms:
            super().receive(sender, message, now_ms)

    def wake(self, now_ms: float) -> None:
        if self.wake_at_ms > self.end_ms or self.now_ms >= self.end_ms:
            self.wake_at_ms = math.inf
        super().wake(now_ms)

    def _round(self, sent_before: int) -> Conversation[list[bytes | None]]:
        """Wait for one round. Its messages start with its number, as they can be early or late."""
        number = self.rounds_passed % _ROUND_NUMBERS
        self.rounds_passed += 1
        self.outbox[sent_before:] = [
            (peers, bytes([number]) + message, control)
            for peers, message, control in self.outbox[sent_before:]
        ]
        yield from self.sleep(self.now_ms + self._round_ms)
        for sender, message in self.drain():
            is_late = (message[0] - number) % _ROUND_NUMBERS >= _ROUND_NUMBERS // 2
            if not is_late:
                self._by_round[message[0], sender] = message[1:]
        return [self._by_round.pop((number, peer), None) for peer in self.neighbours]

    def _advance(self, reply: object, now_ms: float) -> None:
        self.now_ms = now_ms
        super()._advance(reply, now_ms)
        if self.ready_at_ms is not None and not math.isnan(self.done_at_ms):
            self.done_at_ms = self.ready_at_ms
