"""Fits each partition's centralized filter when its agents fit, and to the values they hold."""

from dataclasses import replace

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.training.learning import Learning, Window
from distkkf.schemes.agreed_sum.partition_checker import PartitionChecker
from distkkf.schemes.agreed_sum.partitions import StateOrigin
from distkkf.schemes.checker import CentralFilters, ObservedSlot, Partition, Partitions
from distkkf.schemes.history import History


class LearningChecker(PartitionChecker):
    """The agents say only whose measurements went into a fit. The values come from the trace."""

    def __init__(self, learning: Learning, holds_all_values: bool) -> None:
        super().__init__()
        self._learning = learning
        self._holds_all_values = holds_all_values
        self._windows: dict[int, Window] = {}  # of each agent since it last started
        self._fitted: dict[History | None, int] = {}  # the slot of each partition's last fit

    def follow(self, filters: CentralFilters, before: Partition, seen: ObservedSlot) -> Partitions:
        self._agents = filters.plan.owner.max() + 1
        self._fitted_earlier = self._fitted
        self._fitted = {}
        partitions = super().follow(filters, before, seen)

        windows = {}
        for me, partition in partitions.by_agent.items():
            if self._holds_all_values:
                paths, values_ms = partition.taken
            else:
                paths = seen.probed[filters.plan.owner[seen.probed] == me]
                values_ms = seen.delays_ms[paths]
            earlier = self._windows.get(me, {})
            windows[me] = self._learning.extended(earlier, seen.slot, paths, values_ms)
        self._windows = windows
        return partitions

    def prepared(self, partition: Partition, origin: StateOrigin, slot: int) -> Partition:
        """A majority must fit when that is due, so one that does not will miss its filter."""
        last = self._fitted_earlier.get(origin.previous, 0)
        is_due = any(last < due <= slot for due in self._learning.fit_slots)
        if not (is_due and 2 * len(origin.members) > self._agents):
            self._fitted[origin.history] = last
            return partition
        self._fitted[origin.history] = slot
        windows = (self._windows.get(agent, {}) for agent in origin.fitted_by or origin.members)
        state = self._learning.fitted(self._learning.table_ms(slot, windows))
        if state is None:
            return partition
        fitted = DeferredFilter.at(state)
        return replace(partition, unrounded=fitted, as_sent=fitted)
