"""Averaging over datagrams: rounds by the clock, with no acknowledgement and no tree.

In a round an agent takes the newest message from each neighbour, steps, and sends. A message is

    the slot's last byte | its round | rounds to go on for | whose terms are in it | values

Unless the rounds are fixed, an agent that is still getting closer asks for further rounds. Its
neighbours pass that count on, less one. So all go on while any needs it, and then fall silent.
"""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats, Mask
from distkkf.transport.datagrams import DatagramMailbox, Pacing
from distkkf.transport.labels import STOPPING, VALUES
from distkkf.transport.mailbox import Conversation

_HEADER = struct.Struct("<BIH")
_E_FOLDS_TO_WAIT = 8  # an error that should have shrunk by e⁸, and has not, is stuck


class Iterate(ABC):
    """One agent's part in an average that survives loss. It is linear in the starting vectors."""

    estimate: Floats
    """It tends to the mean over the agents that can reach each other."""
    hidden_rate = 0.0
    """The factor in a round of an error that shows only once a message is lost or late."""

    @property
    def undivided(self) -> Floats:
        """The estimate before any division by a weight, which would magnify its rounding errors."""
        return self.estimate

    @abstractmethod
    def step(self, heard: dict[int, Floats]) -> None:
        """Take the newest values of the neighbours that were heard from, which may be none."""

    @abstractmethod
    def send(self) -> Iterator[tuple[int, Floats]]:
        """Yield each receiver and its values. No values are a greeting."""


class Reader(ABC):
    """Recovers the measurements from the running average, and keeps the most accurate."""

    is_accurate: bool
    is_complete: bool  # it lacks no term

    @abstractmethod
    def read(self, iterate: Iterate, included: Mask) -> bool:
        """Take an estimate that holds these agents' terms. Return whether it is progress."""


def run_rounds(
    mailbox: DatagramMailbox,
    iterate: Iterate,
    reader: Reader,
    slot: int,
    rate: float,
    pacing: Pacing,
    settings: ConsensusSettings,
    on_round: Callable[[], None] | None = None,
) -> Conversation[int]:
    """Return the rounds in which the agent sent. `rate` is the error's factor in a round.

    `on_round` is called as each round ends, once the reader has taken its estimate.
    """
    wire = _Wire(mailbox, slot, pacing.is_broadcast)
    reach = mailbox.graph.reach
    rate = max(rate, iterate.hidden_rate)
    most_rounds = settings.rounds or settings.max_rounds
    rounds = 0
    rounds_ended = 0
    idle_rounds = 0  # since the last progress
    while True:
        iterate.step(wire.take())
        is_progress = reader.read(iterate, wire.included)
        if on_round and rounds_ended < rounds:
            rounds_ended = rounds
            on_round()
        idle_rounds = 0 if is_progress else idle_rounds + 1
        if settings.rounds or idle_rounds < _patience(reader, rate, pacing.patience + reach):
            wire.rounds_left = 2 * reach + 2  # enough to reach every agent, and to hear back
            mailbox.ready_at_ms = None
        elif mailbox.ready_at_ms is None:
            mailbox.ready_at_ms = mailbox.now_ms
        if mailbox.now_ms >= mailbox.end_ms or rounds == most_rounds:
            return rounds
        if wire.rounds_left or rounds == 0:
            rounds += 1
            wire.send(rounds, iterate)
        else:
            yield from mailbox.listen(mailbox.end_ms)
        next_round = math.floor(mailbox.now_ms / pacing.interval_ms + 1e-6) + 1
        if mailbox.now_ms < mailbox.end_ms:
            yield from mailbox.sleep(next_round * pacing.interval_ms)


def _patience(reader: Reader, rate: float, rounds_to_arrive: int) -> float:
    """Return for how many rounds without progress an agent goes on asking for more."""
    if reader.is_accurate:
        return 0 if reader.is_complete else rounds_to_arrive
    e_folds_a_round = -math.log(min(max(rate, 1e-3), 1 - 1e-6))
    return rounds_to_arrive + _E_FOLDS_TO_WAIT / e_folds_a_round


class _Wire:
    """Writes and reads the messages of one slot."""

    def __init__(self, mailbox: DatagramMailbox, slot: int, is_broadcast: bool) -> None:
        self._mailbox = mailbox
        self._is_broadcast = is_broadcast
        self._slot = slot % 256
        self._newest: dict[int, int] = {}  # the round, by sender
        self.included = np.arange(len(mailbox.graph)) == mailbox.me  # whose terms it has
        self.rounds_left = 0

    def take(self) -> dict[int, Floats]:
        """Return the newest values from each neighbour that has sent any."""
        heard = {}
        start = _HEADER.size + (len(self.included) + 7) // 8  # of the values
        for sender, message in self._mailbox.drain():
            slot, number, rounds_left = _HEADER.unpack_from(message)
            if slot != self._slot or number <= self._newest.get(sender, 0):
                continue
            self._newest[sender] = number
            self.rounds_left = max(self.rounds_left, rounds_left)
            heard[sender] = np.frombuffer(message[start:])
            bits = message[_HEADER.size : start]
            if bits:
                included = np.unpackbits(np.frombuffer(bits, np.uint8), count=len(self.included))
                self.included = self.included | included.view(bool)
        return heard

    def send(self, number: int, iterate: Iterate) -> None:
        self.rounds_left = max(self.rounds_left - 1, 0)
        header = _HEADER.pack(self._slot, number, self.rounds_left)
        included = np.packbits(self.included).tobytes()
        sends: dict[bytes | int, tuple[list[int], bytes]] = {}
        for peer, values in iterate.send():
            body = included + values.tobytes() if len(values) else b""
            peers, _ = sends.setdefault(body if self._is_broadcast else peer, ([], body))
            peers.append(peer)
        for peers, body in sends.values():
            self._mailbox.send(peers, header + body, VALUES if body else STOPPING)
