"""The centralized filters that check the agents. They share no state with them.

The scheme's checker says on which measurements to run them. With no fault there is just one.

Where the agents round what they share, a twin of each filter rounds the same values itself. The
agents are checked against that twin, and scored against the filter on the true values.
"""

import numpy as np

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.estimation.probing.adaptive import Picks, ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.estimation.training.learning import Learning
from distkkf.runtime.driver import SlotResult
from distkkf.schemes.checker import Checker, ObservedSlot, Partition, Partitions
from distkkf.schemes.scheme import Scheme
from distkkf.support.arrays import Floats, Ints, Mask


class Reference:
    """Runs the filters that a checker asks for, and remembers that of the majority, which leads."""

    def __init__(
        self,
        plan: ProbePlan,
        scheme: Scheme,
        checker: Checker,
        learning: Learning | None,
        defers: bool = False,
    ) -> None:
        """If it `defers`, it computes a step only on demand. It cannot then be stored."""
        self.plan = plan
        self.checker = checker
        self.is_complete = True
        """Whether the leading filter has the first model still, and every value that was taken."""
        self._scheme = scheme
        self._fit_slots = learning.fit_slots if learning else ()
        self._defers = defers

    def start(self, state: State, memory: ProbeMemory | None) -> None:
        trained = DeferredFilter.at(state)
        self.first = Partition(trained, trained, memory=memory)
        self._leading = self.first

    def update(self, slot: int, delays_ms: Floats, result: SlotResult) -> Partitions:
        probed = np.bincount(result.probed).nonzero()[0]  # as np.unique, in less time
        seen = ObservedSlot(slot, delays_ms, probed, result.reports)
        partitions = self.checker.follow(self, self._leading, seen)
        measured = probed[~np.isnan(delays_ms[probed])]
        self.is_complete &= (
            partitions.before.unrounded is self._leading.unrounded
            and np.array_equal(measured, partitions.leading.unrounded.observed())
            and slot not in self._fit_slots
        )
        self._leading = partitions.leading
        return partitions

    def picks(self, slot: int, partition: Partition) -> Picks:
        """Return the probes that this partition's agents should take."""
        shared = partition.as_sent
        memory = partition.memory.packed if partition.memory else None
        covariance = shared.state().covariance if self.plan.reads_covariance else np.empty(0)
        return self.plan.pick(slot, shared.model, covariance, partition.absent, memory)

    def advance(
        self,
        partition: Partition,
        probes: Ints,
        values_ms: Floats,
        is_shared: bool = True,
        fair: Mask | None = None,
    ) -> Partition:
        """Run a partition's filter for a slot. Values that are not shared are not rounded."""
        unrounded = partition.unrounded.advanced(probes, values_ms)
        if not self._defers:
            unrounded.state()

        before = partition.as_sent
        quantiser = None
        if is_shared and self._scheme.step:
            quantiser = self._scheme.quantiser(before.model, before.state(), probes)
        if quantiser:
            values_ms = quantiser.values_ms(quantiser.codes(values_ms))
            shared = _twin_after(before, probes, values_ms, quantiser.noise_ms2)
        elif before is not partition.unrounded:  # it has rounded in an earlier slot
            shared = _twin_after(before, probes, values_ms)
        else:
            shared = unrounded

        memory = partition.memory
        if memory:
            tracker = Tracker(before.model, before.state(), memory=memory)
            memory = tracker.moved_to(shared.state(), probes, values_ms, fair).memory
        return Partition(unrounded, shared, memory=memory, fair=fair, taken=(probes, values_ms))


def _twin_after(
    before: DeferredFilter, probes: Ints, values_ms: Floats, added_noise_ms2: Floats | float = 0.0
) -> DeferredFilter:
    kkf = Filter(before.model)
    return DeferredFilter.at(kkf.advance(before.state(), probes, values_ms, added_noise_ms2))
