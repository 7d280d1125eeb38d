"""A reliable, ordered channel to one peer, over links that lose, repeat and reorder.

Every frame is acknowledged, and sent again until it is. While an agent waits for a peer and has
nothing to send, it pings.

Silence is the only sign of a failure. A peer is given up once `retries` tries in a row have gone
unanswered, and they have taken at least `timeout_ms`. The count rules out packet loss, and the
time rules out a slow peer. If the slot's deadline comes first, both carry over to the next slot.

Tries are a measured round trip apart. For a peer that was very slow, all of them would take long.
So once its timeout has passed, the remaining tries are pings at the pace of its link.

A frame's header is its kind, its number, the count of frames received in order so far, a time
stamp that the acknowledgement returns, from which the sender learns the round trip, and a checksum
of what the sender began the slot with.

Where one transmission reaches several peers, their frames of one message go as one. It has the
body, the time stamp and the checksum once, and each peer's name with its two counts.
Acknowledgements and repeats go to one peer each.
"""

import math
import struct
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple

from distkkf.transport.labels import ACKNOWLEDGEMENT, MEMBERSHIP, REPEAT
from distkkf.transport.mailbox import Outgoing

MESSAGE, VIEW = 0, 1  # the kinds that are delivered
_ACK, _PING = 2, 3
_HEADER = struct.Struct("<BIIfI")
FRAME_HEADER_BYTES = _HEADER.size
_SHARED = 4  # added to the kind of a frame for several peers
_SHARED_HEADER = struct.Struct("<BHfI")  # kind, peers, time stamp, checksum
_ADDRESS = struct.Struct("<HII")  # peer, number, count received
_NO_FRAME = 0xFFFFFFFF  # a ping's number
_SHORTEST_WAIT_MS = 1.0
_LEAST_WAIT, _WAIT_SPREAD = 1.2, 0.2  # in round trips
_WAITS_BEFORE_PING = 4
_LONGEST_BEFORE_PING_MS = 1000.0
_SLOW_MS = 3000.0  # a peer is very slow if retries × (its round trip - the least) exceeds this
_FRAMES_PER_TRY = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Timeouts:
    """How long agents wait for each other, where messages are acknowledged."""

    retries: int
    timeout_ms: float
    ms_per_byte: float  # on the slowest route between neighbours
    deadline_ms: float  # when an agent gives the slot up
    # Routers pass a message on packet by packet, so its further packets take less time.
    packet_bytes: float = math.inf
    later_ms_per_byte: float = 0.0
    is_broadcast: bool = False  # whether one transmission reaches several peers
    # Where routes share a transmitter, a frame may wait for one like it on each of the others.
    shared_ms_per_byte: float = 0.0
    overhead_bytes: int = 0  # of a frame and its acknowledgement, with their packets' headers

    def queueing_ms(self, payload_bytes: int) -> float:
        """Return how long a frame and its answer may wait for those of other routes."""
        return (payload_bytes + self.overhead_bytes) * self.shared_ms_per_byte

    def sending_ms(self, payload_bytes: int) -> float:
        """Return the most that so many bytes add to a route's latency."""
        if payload_bytes <= self.packet_bytes:
            return payload_bytes * self.ms_per_byte
        spared_ms_per_byte = self.ms_per_byte - self.later_ms_per_byte
        later_bytes = payload_bytes - self.packet_bytes
        return payload_bytes * self.ms_per_byte - later_bytes * spared_ms_per_byte


@dataclass
class Peer:
    """What an agent has learnt of another. It outlasts the slot."""

    round_trip_ms: float = 0.0
    tries: int = 0  # that are unanswered
    silence_ms: float = 0.0  # from the first of them to the last
    last_try_ms: float = 0.0

    def forget_silence(self) -> None:
        self.tries = 0
        self.silence_ms = 0.0


class _Frame(NamedTuple):
    """One that awaits its acknowledgement."""

    kind: int
    body: bytes
    label: int  # of its last copy


def checksum_of(frame: bytes) -> int:
    return _HEADER.unpack_from(frame)[-1]


def as_one(frames: list[Outgoing]) -> Outgoing:
    """Join the frames that carry one message to several peers."""
    _, first, label = frames[0]
    kind, _, _, stamp_ms, checksum = _HEADER.unpack_from(first)
    parts = [_SHARED_HEADER.pack(kind + _SHARED, len(frames), stamp_ms, checksum)]
    for (peer,), frame, _ in frames:
        _, number, received, _, _ = _HEADER.unpack_from(frame)
        parts.append(_ADDRESS.pack(peer, number, received))
    peers = tuple(peer for (peer,), _, _ in frames)
    return peers, b"".join([*parts, first[_HEADER.size :]]), label


def own_part(frame: bytes, me: int) -> bytes:
    """Return a frame as if it had been sent to this agent alone."""
    if frame[0] < _SHARED:
        return frame
    kind, peers, stamp_ms, checksum = _SHARED_HEADER.unpack_from(frame)
    body_at = _SHARED_HEADER.size + peers * _ADDRESS.size
    addresses = _ADDRESS.iter_unpack(frame[_SHARED_HEADER.size : body_at])
    _, number, received = next(address for address in addresses if address[0] == me)
    return _HEADER.pack(kind - _SHARED, number, received, stamp_ms, checksum) + frame[body_at:]


def longest_wait_ms(latency_ms: float) -> float:
    """Return the longest that a short frame waits for its answer, over a link that is not slow."""
    return (2 * latency_ms + _SHORTEST_WAIT_MS) * (_LEAST_WAIT + _WAIT_SPREAD)


class Channel:
    """One agent's end of the channel, for one slot. It puts frames in `outbox`.

    Its owner passes it the peer's frames, and calls `retry` at `due_ms`.
    """

    def __init__(
        self,
        me: int,
        peer: int,
        timeouts: Timeouts,
        latency_ms: float,
        outbox: list[Outgoing],
        learnt: Peer,
        checksum: int = 0,
    ) -> None:
        """`latency_ms` is half the round trip to the peer. `learnt` is kept up to date."""
        self._least_round_trip_ms = 2 * latency_ms
        learnt.round_trip_ms = max(learnt.round_trip_ms, self._least_round_trip_ms)
        learnt.last_try_ms -= timeouts.deadline_ms  # on this slot's clock
        self._learnt = learnt
        self._checksum = checksum
        self.due_ms = math.inf
        self._peers = (peer,)
        self._timeouts = timeouts
        self._outbox = outbox
        self._unacknowledged: dict[int, _Frame] = {}  # by number, in order
        self._early: dict[int, tuple[int, bytes]] = {}  # what has come after a gap, by number
        self._unacknowledged_bytes = 0
        self._sent = 0
        self._received = 0  # in order
        self._watched = False
        self._stagger = (me + peer / 7) * _GOLDEN_RATIO % 1  # between 0 and 1, and differs by pair

    @property
    def is_flushed(self) -> bool:
        """Whether all that was sent is known to have arrived."""
        return not self._unacknowledged

    def send(self, kind: int, body: bytes, label: int, now_ms: float) -> None:
        self._unacknowledged[self._sent] = _Frame(kind, body, label)
        self._unacknowledged_bytes += len(body)
        self._post(kind, self._sent, now_ms, label, body)
        self._sent += 1
        self.due_ms = min(self.due_ms, now_ms + self._wait_ms())

    def watch(self, watched: bool, now_ms: float) -> None:
        """Start or stop checking that the peer is there while nothing needs sending."""
        if watched == self._watched:
            return
        self._watched = watched
        if self.is_flushed:
            if not watched:
                self._learnt.forget_silence()
            self._plan_ping(now_ms)
        elif watched and self.due_ms == math.inf:  # it was suspended
            self.due_ms = now_ms

    def call(self, now_ms: float) -> None:
        """Watch a peer, and ping it at once."""
        self._watched = True
        self.due_ms = now_ms

    def suspend(self) -> None:
        """Stop trying until there is more to send, or a reason to watch the peer."""
        self._learnt.forget_silence()
        self.due_ms = math.inf

    def receive(self, frame: bytes, now_ms: float) -> list[tuple[int, bytes]]:
        """Take a frame, and return what is now deliverable as (kind, body)."""
        kind, number, peer_received, stamp_ms, _ = _HEADER.unpack_from(frame)
        self._learnt.forget_silence()
        confirmed = list(takewhile(lambda sent: sent < peer_received, self._unacknowledged))
        deliverable = []
        if kind == _ACK:
            confirmed.append(number)
            self._learn_round_trip(now_ms - stamp_ms)
        else:
            if kind != _PING and number >= self._received:
                self._early[number] = (kind, frame[_HEADER.size :])
            while self._received in self._early:
                deliverable.append(self._early.pop(self._received))
                self._received += 1
            self._post(_ACK, number, stamp_ms, ACKNOWLEDGEMENT)
        self._confirm(confirmed, now_ms)
        return deliverable

    def retry(self, now_ms: float) -> bool:
        """Called at `due_ms`. Try again, or return False to give the peer up."""
        learnt = self._learnt
        timeouts = self._timeouts
        if learnt.tries:
            learnt.silence_ms += now_ms - learnt.last_try_ms
        learnt.last_try_ms = now_ms
        is_overdue = learnt.silence_ms >= timeouts.timeout_ms
        if learnt.tries >= timeouts.retries and is_overdue:
            return False
        learnt.tries += 1
        has_tries_left = learnt.tries < timeouts.retries
        was_slow = timeouts.retries * (learnt.round_trip_ms - self._least_round_trip_ms) > _SLOW_MS
        # The last try still waits a whole round trip, for an answer to any of them.
        if was_slow and is_overdue and has_tries_left:
            self._post(_PING, _NO_FRAME, now_ms, MEMBERSHIP)
            self.due_ms = now_ms + self._wait_ms(self._least_round_trip_ms)
            return True
        for number, frame in islice(self._unacknowledged.items(), _FRAMES_PER_TRY):
            label = frame.label + REPEAT
            self._unacknowledged[number] = _Frame(frame.kind, frame.body, label)
            self._post(frame.kind, number, now_ms, label, frame.body)
        if self.is_flushed:
            self._post(_PING, _NO_FRAME, now_ms, MEMBERSHIP)
        wait_ms = self._wait_ms()
        if not has_tries_left:
            # Loss no longer explains the silence: back off until the timeout.
            until_timeout_ms = timeouts.timeout_ms - learnt.silence_ms
            wait_ms = max(wait_ms, min(learnt.silence_ms, until_timeout_ms))
        self.due_ms = now_ms + wait_ms
        return True

    def _learn_round_trip(self, sample_ms: float) -> None:
        """Rise at once and fall slowly: too short a wait costs bytes, too long a one only time."""
        sample_ms = max(sample_ms, self._least_round_trip_ms)
        smoothed_ms = 0.9 * self._learnt.round_trip_ms + 0.1 * sample_ms
        self._learnt.round_trip_ms = max(sample_ms, smoothed_ms)

    def _confirm(self, numbers: list[int], now_ms: float) -> None:
        """Forget frames that have arrived. If the oldest has, the wait starts again."""
        oldest = next(iter(self._unacknowledged), None)
        for number in numbers:
            if frame := self._unacknowledged.pop(number, None):
                self._unacknowledged_bytes -= len(frame.body)
        if not self._unacknowledged:
            self._plan_ping(now_ms)
        elif oldest not in self._unacknowledged:
            self.due_ms = now_ms + self._wait_ms()

    def _plan_ping(self, now_ms: float) -> None:
        """With nothing to send, only a watched peer is pinged: at once, if it is already silent."""
        self.due_ms = math.inf
        if self._watched:
            waits = 0 if self._learnt.tries else _WAITS_BEFORE_PING
            self.due_ms = now_ms + min(waits * self._wait_ms(), _LONGEST_BEFORE_PING_MS)

    def _wait_ms(self, round_trip_ms: float | None = None) -> float:
        """Return how long to wait for an answer. It is a little different at each call."""
        if round_trip_ms is None:
            round_trip_ms = self._learnt.round_trip_ms
        # Uneven waits keep two senders from overflowing the same queue at every try.
        self._stagger = (self._stagger + _GOLDEN_RATIO) % 1
        sending_ms = self._timeouts.sending_ms(self._unacknowledged_bytes)
        # A measured round trip has the queueing in it, but at first there is none to go by.
        queueing_ms = self._timeouts.queueing_ms(self._unacknowledged_bytes)
        queued_ms = self._least_round_trip_ms + sending_ms + queueing_ms
        answer_ms = max(round_trip_ms + sending_ms + _SHORTEST_WAIT_MS, queued_ms)
        return answer_ms * (_LEAST_WAIT + _WAIT_SPREAD * self._stagger)

    def _post(self, kind: int, number: int, stamp_ms: float, label: int, body: bytes = b"") -> None:
        frame = _HEADER.pack(kind, number, self._received, stamp_ms, self._checksum) + body
        self._outbox.append((self._peers, frame, label))
