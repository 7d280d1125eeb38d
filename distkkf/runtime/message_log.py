"""A record of every message in a slot. Each host notes what it sees, and the notes are matched."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from distkkf.runtime.links.traffic import Route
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


class _Sent(NamedTuple):
    time_ms: float
    identity: _Identity
    is_control: bool
    may_arrive: bool  # false if its loss was decided as it left


@dataclass
class MessageLog:
    """The messages that a host's agents sent and received. The logs of several hosts add up."""

    sent: list[_Sent] = field(default_factory=list)
    arrived: list[tuple[float, _Identity]] = field(default_factory=list)

    def __add__(self, other: "MessageLog") -> "MessageLog":
        return MessageLog(self.sent + other.sent, self.arrived + other.arrived)

    def note_sent(
        self, sender: int, outgoing: Outgoing, routes: list[Route], now_ms: float
    ) -> None:
        peers, message, control = outgoing
        for copy, route in enumerate(routes):
            is_duplicate = copy >= len(peers)
            identity = _identity(sender, route.receiver, message)
            self.sent.append(_Sent(now_ms, identity, bool(control) or is_duplicate, route.arrives))

    def note_arrived(self, sender: int, receiver: int, message: bytes, now_ms: float) -> None:
        self.arrived.append((now_ms, _identity(sender, receiver, message)))

    def table(self, slot: int) -> NDArray[Any]:
        """Return a row for each message, in the order sent.

        Of messages that are equal, the first that was sent is taken to be the first that arrived.
        """
        arrivals_ms: defaultdict[_Identity, deque[float]] = defaultdict(deque)
        for time_ms, identity in self.arrived:
            arrivals_ms[identity].append(time_ms)
        rows = []
        for sent in sorted(self.sent, key=lambda sent: sent.time_ms):
            source, target, size, _ = sent.identity
            times_ms = arrivals_ms[sent.identity]
            arrived_ms = times_ms.popleft() if sent.may_arrive and times_ms else np.nan
            rows.append((slot, sent.time_ms, arrived_ms, source, target, sent.is_control, size))
        return np.array(rows, MESSAGE_FIELDS)


def _identity(sender: int, receiver: int, message: bytes) -> _Identity:
    return sender, receiver, len(message), crc32(message)
