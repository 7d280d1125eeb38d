"""Under faults, keeps a centralized filter for each partition of the agents."""

from collections import Counter
from dataclasses import replace

import numpy as np

from distkkf.schemes.agreed_sum.checker import OneStateChecker
from distkkf.schemes.agreed_sum.partitions import StateOrigin
from distkkf.schemes.checker import CentralFilters, ObservedSlot, Partition, Partitions
from distkkf.schemes.history import History
from distkkf.schemes.report import Status

_GIVEN_UP = "an agent was given up after it had its sum, and is judged on the measurements in that"


class PartitionChecker(OneStateChecker):
    """The agents tell it who was with whom, and whose state they went on from, but no value."""

    def __init__(self) -> None:
        self._partitions: dict[History | None, Partition] = {}  # after the last slot

    def follow(self, filters: CentralFilters, before: Partition, seen: ObservedSlot) -> Partitions:
        origins: dict[int, StateOrigin] = seen.claims()
        if not origins:
            return super().follow(filters, before, seen)
        earlier = self._partitions | {None: filters.first}
        self._partitions = {}
        for origin in origins.values():
            if origin.history not in self._partitions:
                after = self._advanced(filters, earlier[origin.previous], origin, seen)
                self._partitions[origin.history] = after

        agreed = {me for me, report in seen.reports.items() if report.status == Status.AGREED}
        leader = _leading(origins, agreed)
        return Partitions(
            before=earlier[leader.previous],
            leading=self._partitions[leader.history],
            by_agent={me: self._partitions[origin.history] for me, origin in origins.items()},
            apart={me: _GIVEN_UP for me in agreed if origins[me].members != leader.members},
        )

    def prepared(self, partition: Partition, origin: StateOrigin, slot: int) -> Partition:
        """Return a partition as its agents have it when they begin the slot's sum."""
        return partition

    def _advanced(
        self, filters: CentralFilters, before: Partition, origin: StateOrigin, seen: ObservedSlot
    ) -> Partition:
        probes, fair = filters.picks(seen.slot, before)
        probes = probes[np.isin(filters.plan.owner[probes], origin.members)]
        before = self.prepared(before, origin, seen.slot)
        is_shared = len(origin.members) > 1
        after = filters.advance(before, probes, seen.taken_ms(probes), is_shared, fair)
        return replace(after, absent=origin.history.absent)


def _leading(origins: dict[int, StateOrigin], agreed: set[int]) -> StateOrigin:
    """Return that of the agents who vouch for their prediction, or else of the most agents."""
    sizes = Counter(origin.history for origin in origins.values())

    def precedence(me: int) -> tuple[bool, int, History]:
        history = origins[me].history
        return me in agreed, sizes[history], history

    return origins[max(origins, key=precedence)]
