"""What a rank does with its agents, whether their messages go by MPI or by UDP."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

from distkkf.arrays import Floats
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.host import Host
from distkkf.runtime.mpi.world import World


class Rank(ABC):
    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        self.host = Host(deployment, placement[world.rank], draws_by_sender=True)
        self.synchronizations = 0
        self.counts: Counter[str] = Counter()
        """On the root: see `Driver.counts`."""
        self._world = world

    @abstractmethod
    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        """All ranks call this together. `delays_ms` holds the paths of this rank's agents."""

    def describe(self) -> dict[str, Any]:
        """On the root: return what it adds to the summary."""
        return {}

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        """Let go of what it has opened."""

    def _begin(self, slot: int, delays_ms: Floats) -> None:
        self._sessions = self.host.begin(slot, delays_ms)
        if log := self.host.log:
            for me, session in self._sessions.items():
                log.watch(me, session)

    def _next_timer_ms(self) -> float:
        down = self.host.faults.now.down
        timers_ms = [session.wake_at_ms for me, session in self._sessions.items() if me not in down]
        return min(timers_ms, default=math.inf)
