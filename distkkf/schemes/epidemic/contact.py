"""What an agent knows of one peer, and when it next sends to it.

A record is sent again if the peer is not heard to hold it within the time that an answer takes.
That time follows from the topology, and on a real network also from the lag (lag.py).
"""

import math

import numpy as np

from distkkf.schemes.epidemic.lag import Lag
from distkkf.schemes.epidemic.wire import Flag, Message
from distkkf.support.arrays import Mask
from distkkf.transport.datagrams import Pacing

_STEADY_TRIES = 8  # unanswered, before the waits begin to double
_DOUBLINGS = 4  # after which a peer is left alone for the slot
_TRIES_BY_DEADLINE = 16  # repeats do not wait for an answer if fewer than this would fit


class Contact:
    """One peer, as an agent sees it: which records it holds, and whether and how fast it answers.

    A `grid` has a bit for each record, as in window.py.
    """

    def __init__(self, round_trip_ms: float, pacing: Pacing, backs_off: bool, grid: Mask) -> None:
        """`round_trip_ms` is the topology's."""
        self._pacing = pacing
        self._backs_off = backs_off
        self._expected_answer_ms = round_trip_ms + 2 * pacing.interval_ms
        self._lag = Lag(pacing)
        self.holds = np.ones_like(grid[1:])  # all earlier records, until it says otherwise
        self.is_heard = False  # in this slot
        self.is_silent = False  # whether it left the last slot's messages unanswered
        self._tries = 0  # since it was last heard
        self.open_slot(len(grid))

    def open_slot(self, rows: int) -> None:
        """Start a slot, in which grids have this many rows."""
        if self._lag.is_real != self._pacing.is_real:  # the run was resumed on another backend
            self._lag = Lag(self._pacing)
        self.is_silent = not self.is_heard and (self.is_silent or self._tries > 0)
        this_slot = np.zeros((1, self.holds.shape[1]), dtype=bool)
        self.holds = np.vstack([this_slot, self.holds])[:rows]
        self.is_heard = False
        self.has_base = False
        self.wants_base = False
        self._wants_answer = False
        self._stamp_to_echo_ms: float | None = None
        self._sent_ms = np.full(self.holds.shape, -math.inf)  # when each record last went to it
        self._copies = np.zeros(self.holds.shape, dtype=int)  # and how often
        self._last_sent_ms = -math.inf
        self._tries = 0

    @property
    def is_suspected(self) -> bool:
        """A peer that was silent in the last slot gets no records until it answers."""
        return self._backs_off and self.is_silent and not self.is_heard

    @property
    def answer_ms(self) -> float:
        """How long to wait for an answer."""
        return self._expected_answer_ms + self._lag.margin_ms

    def hear(self, message: Message, now_ms: float) -> None:
        """Note what a message from the peer says of the peer."""
        holds = ~message.lacking
        # Since the last slot it may have crashed. Within one, an older message may come later.
        self.holds = self.holds | holds if self.is_heard else holds
        self.is_heard = True
        self._tries = 0
        self.has_base = Flag.LACKS_BASE not in message.flags
        self.wants_base |= Flag.WANTS_BASE in message.flags
        self._wants_answer |= Flag.ANSWER in message.flags
        if self._stamp_to_echo_ms is None:
            self._stamp_to_echo_ms = message.stamp_ms
        if message.echo_ms is not None:
            self._lag.measure(now_ms - message.echo_ms - self._expected_answer_ms)

    def due_ms(self, grid: Mask) -> float:
        """Return when to send next, for an agent that holds `grid`."""
        earliest_ms = self._last_sent_ms + self._pacing.interval_ms + self._lag.pause_ms
        if self._wants_answer:
            return earliest_ms
        doublings = self._doublings()
        if doublings >= _DOUBLINGS:
            return math.inf
        wait_ms = self._repeat_after_ms()
        if self.is_suspected:
            return self._last_sent_ms + wait_ms * 2.0 ** (doublings - 1)
        if doublings > 0:
            earliest_ms = self._last_sent_ms + wait_ms * 2**doublings
        elif self._tries and not self._lag.is_known:  # one message at a time, until one is answered
            earliest_ms = self._last_sent_ms + wait_ms
        oldest_ms = self._sent_ms.min(where=grid & ~self.holds, initial=math.inf)
        return max(earliest_ms, float(oldest_ms) + wait_ms)

    def send(self, grid: Mask, now_ms: float) -> tuple[Mask, int]:
        """Return the records to send now, and the fewest times that one of them has gone before."""
        if self.is_suspected:
            records = np.zeros_like(grid)
        else:
            is_due = self._sent_ms + self._repeat_after_ms() <= now_ms
            records = grid & ~self.holds & is_due
        copies = self._copies[records]
        self._copies[records] += 1
        if copies.any():
            self._lag.note_repeat()
        if self.is_suspected or records.any():
            self._tries += 1
        self._sent_ms[records] = now_ms
        self._last_sent_ms = now_ms
        self._wants_answer = False
        return records, int(copies.min()) if len(copies) else 0

    def take_echo_ms(self) -> float | None:
        """Return the earliest of the peer's time stamps that no message has returned yet."""
        echo_ms = self._stamp_to_echo_ms
        self._stamp_to_echo_ms = None
        return echo_ms

    def _is_in_a_hurry(self) -> bool:
        return self._last_sent_ms < self._pacing.deadline_ms

    def _doublings(self) -> int:
        """Return how often silence has doubled the wait. It is negative during the steady tries."""
        if not self._backs_off and self._is_in_a_hurry():
            return 0
        return self._tries if self.is_suspected else self._tries - _STEADY_TRIES

    def _repeat_after_ms(self) -> float:
        """A near deadline cuts the expected part of the wait short, but never the margin."""
        if not self._is_in_a_hurry():
            return self.answer_ms
        hurried_ms = min(self._expected_answer_ms, self._pacing.deadline_ms / _TRIES_BY_DEADLINE)
        return hurried_ms + self._lag.margin_ms
