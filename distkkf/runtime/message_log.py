"""A record of every message in a slot. Each host notes what it sees, and the notes are matched."""

import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from distkkf.runtime.links.traffic import Drop, Route
from distkkf.support.arrays import Ints
from distkkf.transport.labels import ACKNOWLEDGEMENT, STATE, TRAINING, VALUES, Label
from distkkf.transport.mailbox import Outgoing

DROP_CAUSES = ("", "loss", "queue", "cut", "crash")  # the first is that of one that arrived
MESSAGE_FIELDS = np.dtype(
    [
        ("slot", "i8"),
        ("sent_ms", "f8"),
        ("arrived_ms", "f8"),  # NaN if it was dropped
        ("source", "i4"),
        ("target", "i4"),
        ("control", "?"),
        ("payload_bytes", "i8"),
        ("purpose", "i1"),  # in PURPOSES
        ("round", "i4"),
        ("attempt", "i4"),
        ("duplicate", "?"),  # whether it is a copy that a link made
        ("drop_cause", "i1"),  # in DROP_CAUSES
        ("drop_lane", "i4"),  # -1 if no link is known to have dropped it
        ("dropped_ms", "f8"),  # NaN if it arrived, or a real network lost it
        ("hops", "i4"),  # the lanes that it entered
        ("step", "i4"),  # the longest chain of messages that ends with it, each sent after the last
    ]
)

_Identity = tuple[int, int, int, int]  # source, target, size, checksum
_UNSEEN = Drop("loss")  # on a real network


class _Sent(NamedTuple):
    time_ms: float
    identity: _Identity
    label: Label
    is_duplicate: bool  # a copy that a link made
    route: Route
    heard: int  # how many messages its sender had received


class _End(NamedTuple):
    """An arrival, or a drop."""

    time_ms: float
    drop: Drop | None
    number: int = -1  # among its receiver's arrivals


class LoggedSlot(NamedTuple):
    """One slot's messages, in the order sent."""

    messages: NDArray[Any]  # with MESSAGE_FIELDS
    lanes: Ints  # those that the first message entered, then those of the second, and so on


@dataclass
class MessageLog:
    """The messages that a host's agents sent and received. The logs of several hosts add up."""

    sent: list[_Sent] = field(default_factory=list)
    ends: list[tuple[_Identity, _End]] = field(default_factory=list)
    agreed_at_ms: dict[int, float] = field(default_factory=dict)  # by agent, on the messages' clock
    _heard: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "MessageLog") -> "MessageLog":
        agreed_at_ms = self.agreed_at_ms | other.agreed_at_ms
        return MessageLog(self.sent + other.sent, self.ends + other.ends, agreed_at_ms)

    def note_sent(
        self, sender: int, outgoing: Outgoing, routes: list[Route], now_ms: float
    ) -> None:
        _, message, label = outgoing
        fields = Label.read(label)
        checksum = crc32(message)
        heard = self._heard[sender]
        reached = set()
        for route in routes:
            identity = (sender, route.receiver, len(message), checksum)
            is_duplicate = route.receiver in reached
            reached.add(route.receiver)
            self.sent.append(_Sent(now_ms, identity, fields, is_duplicate, route, heard))

    def note_arrived(self, sender: int, receiver: int, message: bytes, now_ms: float) -> None:
        identity = (sender, receiver, len(message), crc32(message))
        self.ends.append((identity, _End(now_ms, None, self._heard[receiver])))
        self._heard[receiver] += 1

    def note_dropped(
        self, sender: int, receiver: int, message: bytes, drop: Drop, now_ms: float
    ) -> None:
        self.ends.append(((sender, receiver, len(message), crc32(message)), _End(now_ms, drop)))

    def table(self, slot: int) -> LoggedSlot:
        sent = sorted(self.sent, key=lambda message: message.time_ms)
        ends = self._ends_of(sent)
        arrivals = {
            (message.identity[1], end.number): row
            for row, (message, end) in enumerate(zip(sent, ends, strict=True))
            if end.drop is None
        }
        rounds = _rounds(sent, arrivals)
        steps = _steps(sent, arrivals)
        rows = []
        lanes: list[int] = []
        for message, end, number, step in zip(sent, ends, rounds, steps, strict=True):
            source, target, size, _ = message.identity
            purpose, repeats, _, _ = message.label
            entered = _lanes_entered(message.route, end.drop)
            lanes += entered
            rows.append(
                (
                    slot,
                    message.time_ms,
                    math.nan if end.drop else end.time_ms,
                    source,
                    target,
                    bool(purpose or repeats or message.is_duplicate),
                    size,
                    STATE if purpose == TRAINING else purpose,
                    number,
                    repeats + 1,
                    message.is_duplicate,
                    DROP_CAUSES.index(end.drop.cause if end.drop else ""),
                    end.drop.lane if end.drop else -1,
                    end.time_ms if end.drop else math.nan,
                    len(entered),
                    step,
                )
            )
        return LoggedSlot(np.array(rows, MESSAGE_FIELDS), np.array(lanes, dtype=np.int64))

    def _ends_of(self, sent: list[_Sent]) -> list[_End]:
        """Of messages that are equal, the first that was sent is taken to have ended first."""
        pending: defaultdict[_Identity, deque[_End]] = defaultdict(deque)
        for identity, end in sorted(self.ends, key=lambda pair: pair[1].time_ms):
            pending[identity].append(end)
        ends = [_End(math.nan, _UNSEEN)] * len(sent)
        # Those whose drop was decided as they left choose first, since no arrival can be theirs.
        for row in sorted(range(len(sent)), key=lambda row: sent[row].route.drop is None):
            candidates = pending[sent[row].identity]
            if planned := sent[row].route.drop:
                drops = [end for end in candidates if end.drop == planned]
                drops += [end for end in candidates if end.drop and end.drop.cause == "queue"]
                ends[row] = drops[0]
                candidates.remove(drops[0])
            elif candidates:
                ends[row] = candidates.popleft()
        return ends


def _lanes_entered(route: Route, drop: Drop | None) -> list[int]:
    if drop and drop.cause == "queue" and drop.lane in route.lanes:
        return route.lanes[: route.lanes.index(drop.lane)]
    return route.lanes


def _rounds(sent: list[_Sent], arrivals: dict[tuple[int, int], int]) -> list[int]:
    """`arrivals` gives the row of an agent's k-th arrival."""
    # A message of values is in round 1 before any round has ended.
    recording = {
        message.identity[0]
        for message in sent
        if message.label.round > (message.label.purpose == VALUES)
    }
    rounds = [
        message.label.round if message.identity[0] in recording else message.label.exchange
        for message in sent
    ]
    # An acknowledgement leaves as its frame arrives, and takes that frame's round.
    for row, message in enumerate(sent):
        source, target, _, _ = message.identity
        frame = arrivals.get((source, message.heard - 1))
        if message.label.purpose != ACKNOWLEDGEMENT or frame is None:
            continue
        if sent[frame].identity[0] == target and sent[frame].label.purpose != ACKNOWLEDGEMENT:
            rounds[row] = rounds[frame]
    return rounds


def _steps(sent: list[_Sent], arrivals: dict[tuple[int, int], int]) -> list[int]:
    """Lamport's clock, which orders the messages where they take no time."""
    unstepped: defaultdict[int, deque[int]] = defaultdict(deque)  # each agent's rows
    for row, message in enumerate(sent):
        unstepped[message.identity[0]].append(row)
    steps = [0] * len(sent)
    clocks = dict.fromkeys(unstepped, 0)
    heard = dict.fromkeys(unstepped, 0)
    is_moving = True
    while is_moving:
        is_moving = False
        for agent, rows in unstepped.items():
            while rows:
                if heard[agent] < sent[rows[0]].heard:
                    arrival = arrivals.get((agent, heard[agent]))  # a real network may double one
                    step = 1 if arrival is None else steps[arrival]
                    if not step:  # another agent's turn must come first
                        break
                    clocks[agent] = max(clocks[agent], step)
                    heard[agent] += 1
                else:
                    steps[rows.popleft()] = clocks[agent] + 1
                    is_moving = True
    return steps
