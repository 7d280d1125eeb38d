"""What a driver must do. It gives agents time and a transport, and leaves the rest to `Host`."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distkkf.runtime.links.effects import FaultEffects
from distkkf.runtime.links.traffic import Traffic
from distkkf.runtime.message_log import MessageLog
from distkkf.schemes.report import Report
from distkkf.support.arrays import Floats, Ints
from distkkf.support.snapshot import Snapshot


@dataclass(frozen=True)
class SlotResult:
    """What the agents did in one slot, for the observer. The results of several ranks add up."""

    reports: dict[int, Report]  # of the agents that ran to the slot's end
    probed: Ints  # the paths that any agent probed
    traffic: Traffic
    effects: FaultEffects
    log: MessageLog | None
    agree_ms: float = 0.0  # until the last agent could predict, on the driver's own clock

    def __add__(self, other: "SlotResult") -> "SlotResult":
        return SlotResult(
            self.reports | other.reports,
            np.concatenate([self.probed, other.probed]),
            self.traffic + other.traffic,
            self.effects.merged(other.effects),
            self.log + other.log if self.log and other.log else None,
            max(self.agree_ms, other.agree_ms),
        )


class StoredAgents(NamedTuple):
    """The running agents of one process, between two slots."""

    agents: list[int]
    snapshot: Snapshot  # each agent under its number, and the links' random streams under "draws"


class Driver(ABC):
    """Runs all agents on one backend, a slot at a time.

    A slot lasts from `begin_slot` to `finish_slot`. All else, such as observing it or storing the
    agents, is done between slots.
    """

    counts: Counter[str]
    """What it counts beside the agents' traffic. A checkpoint keeps these."""

    @abstractmethod
    def begin_slot(self, slot: int, delays_ms: Floats) -> None:
        """Give each agent the delays of the paths that it probes. `delays_ms` holds every path."""

    @abstractmethod
    def finish_slot(self) -> SlotResult:
        """Run the agents until no message and no timer is left."""

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        """Begin a slot and finish it."""
        self.begin_slot(slot, delays_ms)
        return self.finish_slot()

    @abstractmethod
    def store(self) -> list[StoredAgents]:
        """Return every process's agents, or raise NotStorable."""

    @abstractmethod
    def restore(self, parts: list[StoredAgents], slot: int) -> None:
        """Go on with this slot, from agents that any driver stored."""

    def describe(self, agents: tuple[str, ...]) -> dict[str, Any]:
        """Return the summary's account of where the agents ran."""
        return dict.fromkeys(("mpi_library", "hosts", "synchronizations", "by_rank"))

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        """Let go of what it has opened."""
