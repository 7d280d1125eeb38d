"""A record of every message in a slot. Each host notes what it sees, and the notes are matched."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from distkkf.runtime.links.traffic import Route
from distkkf.schemes.agent import Session
from distkkf.transport.mailbox import Outgoing

MESSAGE_FIELDS = np.dtype(
    [
        ("slot", "i8"),
        ("sent_ms", "f8"),
        ("arrived_ms", "f8"),  # NaN if it was dropped
        ("source", "i4"),
        ("target", "i4"),
        ("control", "?"),
        ("payload_bytes", "i8"),
    ]
)

_Identity = tuple[int, int, int, int]  # source, target, size, checksum


@dataclass
class MessageLog:
    sent: list[tuple[float, _Identity, bool, bool]] = field(default_factory=list)
    arrived: list[tuple[float, _Identity]] = field(default_factory=list)

    def __add__(self, other: "MessageLog") -> "MessageLog":
        return MessageLog(self.sent + other.sent, self.arrived + other.arrived)

    def note_sent(
        self, sender: int, outgoing: Outgoing, routes: list[Route], now_ms: float
    ) -> None:
        peers, message, control = outgoing
        for copy, route in enumerate(routes):  # any beyond the peers are duplicates
            identity = sender, route.receiver, len(message), crc32(message)
            self.sent.append((now_ms, identity, bool(control) or copy >= len(peers), route.arrives))

    def watch(self, me: int, session: Session, start_ms: float = 0.0) -> None:
        """Note what is handed to a session from now on. Its clock starts at `start_ms`."""
        receive = session.receive

        def note_and_receive(sender: int, message: bytes, now_ms: float) -> None:
            self.arrived.append((start_ms + now_ms, (sender, me, len(message), crc32(message))))
            receive(sender, message, now_ms)

        session.receive = note_and_receive  # type: ignore[method-assign]

    def table(self, slot: int) -> NDArray[Any]:
        """Return a row a message, in the order sent. Of equal ones, the first arrives first."""
        arrivals_ms: defaultdict[_Identity, deque[float]] = defaultdict(deque)
        for time_ms, identity in self.arrived:
            arrivals_ms[identity].append(time_ms)
        rows = []
        for sent_ms, identity, control, may_arrive in sorted(self.sent, key=lambda row: row[0]):
            times_ms = arrivals_ms[identity]
            arrived_ms = times_ms.popleft() if may_arrive and times_ms else np.nan
            rows.append((slot, sent_ms, arrived_ms, *identity[:2], control, identity[2]))
        return np.array(rows, MESSAGE_FIELDS)
