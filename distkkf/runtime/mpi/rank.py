"""What a rank does with its agents, whether their messages go by MPI or by UDP."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.host import Host
from distkkf.runtime.mpi.world import World
from distkkf.support.arrays import Floats


class Rank(ABC):
    """One process's share of the agents. A subclass carries their messages and keeps their time."""

    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        """`placement` lists each rank's agents."""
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

    def _next_timer_ms(self) -> float:
        sessions = self.host.sessions
        timers_ms = [each.wake_at_ms for me, each in sessions.items() if me not in self.host.down]
        return min(timers_ms, default=math.inf)
