"""Other traffic on a lane: Poisson packets of full size, which are drawn and not simulated.

Alone, they make an M/D/1 queue. By the Pollaczek-Khinchine formula, the wait in it is a sum of
uniform shares of a packet's time, each followed by another with the chance `load`. Its mean is
load / (2 (1 - load)) packets.

A message that soon follows another does not meet such a fresh queue. Two steps give its wait
exactly, from the backlog that the earlier one left:

1. While a backlog is sent, a Poisson number of packets comes, and is the next backlog. If the
   message comes before these have died out, it waits for what is there.
2. If not, the lane has been idle at some time. Looking back from the message, each share of the
   sum lies one busy period further in the past. Only the shares since that idle time count.

A queue with a limit drops the others' packets too: it takes one only if the wait is at most its
`room`. Its wait is then the same sum, in the cases where no share follows one that ends beyond
`room`. The two steps do not hold there, so a message that soon follows another takes each packet
that came between them in turn.

Times in this file are in packets, except where their names say ms.
"""

import math

import numpy as np

from distkkf.runtime.links.lane import Lane

_FORGETS_AFTER = 60  # times 1 / (1 - load)², after which an idle start leaves no trace
_LIMITED_FORGETS_AFTER = 12  # the same with a limit: six times the queue's time to relax


class OtherTraffic:
    """Draws how long the other traffic makes our messages wait."""

    def __init__(self, random: np.random.Generator) -> None:
        self._uniform = random.random
        self._poisson = random.poisson
        self._exponential = random.exponential

    def free_at_ms(self, lane: Lane, busy_until_ms: float, known_ms: float, now_ms: float) -> float:
        """Return when a lane can send what comes now.

        At the time `known_ms` it had work until `busy_until_ms`. With nothing known, that is -inf.
        """
        packet_ms = lane.packet_ms
        backlog, elapsed = 0.0, math.inf
        if known_ms > -math.inf:
            backlog = (busy_until_ms - known_ms) / packet_ms
            elapsed = max(now_ms - known_ms, 0.0) / packet_ms
        if lane.queue_bytes is None:
            wait = self._wait(lane.load, backlog, elapsed)
        else:
            room = max(lane.queue_bytes / lane.mtu_bytes - 1, 0.0)
            wait = self._limited_wait(lane.load, room, max(backlog, 0.0), elapsed)
        return max(now_ms + wait * packet_ms, busy_until_ms)

    def _wait(self, load: float, backlog: float, elapsed: float) -> float:
        while backlog > 0:
            if backlog >= elapsed:
                return backlog - elapsed + self._poisson(load * elapsed)
            elapsed -= backlog
            backlog = self._poisson(load * backlog)
        return self._wait_after_idle(load, elapsed)

    def _wait_after_idle(self, load: float, elapsed: float) -> float:
        remembers = elapsed < _FORGETS_AFTER / (1 - load) ** 2
        wait = 0.0
        while self._uniform() < load:
            share = self._uniform()
            if remembers:
                elapsed -= self._busy_period(load, 1 - share)
                if elapsed < 0:
                    break
            wait += share
        return wait

    def _busy_period(self, load: float, backlog: float) -> float:
        period = 0.0
        while backlog:
            period += backlog
            backlog = self._poisson(load * backlog)
        return period

    def _limited_wait(self, load: float, room: float, backlog: float, elapsed: float) -> float:
        relaxing = (1 - load) ** 2 + (math.pi / (room + 1)) ** 2
        memory = backlog / (1 - load) + _LIMITED_FORGETS_AFTER * max(1 / relaxing, 1)
        if elapsed > memory:
            return self._fresh_limited_wait(load, room)
        while (gap := self._exponential(1 / load)) < elapsed:
            elapsed -= gap
            backlog = max(backlog - gap, 0.0)
            if backlog <= room:
                backlog += 1
        return max(backlog - elapsed, 0.0)

    def _fresh_limited_wait(self, load: float, room: float) -> float:
        wait = 0.0
        while self._uniform() < load:
            # A case that cannot happen is drawn again from the start.
            wait = wait + self._uniform() if wait <= room else 0.0
        return wait
