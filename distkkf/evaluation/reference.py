"""The centralized filters that check the agents. They share no state with them.

The scheme's checker says on which measurements to run them. With no fault there is just one.

Where the agents round what they share, a twin of each filter rounds the same values itself. The
agents are checked against that twin, and scored against the filter on the true values.
"""

import numpy as np

from distkkf.arrays import Floats, Ints, Mask
from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.estimation.probing.adaptive import Picks, ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.estimation.training.learning import Learning
from distkkf.runtime.driver import SlotResult
from distkkf.schemes.checker import ObservedSlot, Side, Sides
from distkkf.schemes.scheme import Scheme


class Reference:
    def __init__(
        self, plan: ProbePlan, scheme: Scheme, acknowledges: bool, learning: Learning | None
    ) -> None:
        self.plan, self.checker = plan, scheme.new_checker(acknowledges, learning)
        self._scheme, self._fit_slots = scheme, learning.fit_slots if learning else ()
        self.is_complete = True
        """Whether the leading filter has the first model still, and every value that was taken."""

    def start(self, state: State, memory: ProbeMemory | None) -> None:
        self._leading = self.first = Side(state, state, memory=memory)

    def update(self, slot: int, delays_ms: Floats, result: SlotResult) -> Sides:
        probed = np.bincount(result.probed).nonzero()[0]  # as np.unique, in less time
        seen = ObservedSlot(slot, delays_ms, probed, result.reports)
        sides = self.checker.follow(self, self._leading, seen)
        measured = seen.probed[~np.isnan(delays_ms[seen.probed])]
        self.is_complete &= (
            sides.before.true is self._leading.true
            and np.array_equal(measured, sides.leading.true.observed)
            and slot not in self._fit_slots
        )
        self._leading = sides.leading
        return sides

    def picks(self, slot: int, side: Side) -> Picks:
        model, memory = _model_of(side), side.memory.packed if side.memory else None
        # To ask a shared state for its covariance is to compute it.
        covariance = side.shared.covariance if self.plan.reads_covariance else np.empty(0)
        return self.plan.pick(slot, model, covariance, side.absent, memory)

    def advance(
        self,
        side: Side,
        probes: Ints,
        values_ms: Floats,
        is_shared: bool = True,
        fair: Mask | None = None,
    ) -> Side:
        """Run a side's filter for a slot. Values that are not shared are not rounded."""
        kkf = Filter(_model_of(side), keeps_steps=True)
        true = shared = side.true.advanced(probes, values_ms)
        rounds = is_shared and self._scheme.step
        if rounds and (quantiser := self._scheme.quantiser(_model_of(side), side.shared, probes)):
            values_ms = quantiser.values_ms(quantiser.codes(values_ms))
            shared = kkf.advance(side.shared, probes, values_ms, quantiser.noise_ms2)
        elif side.shared is not side.true:
            shared = kkf.advance(side.shared, probes, values_ms)
        if memory := side.memory:
            tracker = Tracker(_model_of(side), side.shared, memory=memory)
            memory = tracker.moved_to(shared, probes, values_ms, fair).memory
        return Side(true, shared, memory=memory, fair=fair, taken=(probes, values_ms))


def _model_of(side: Side) -> Model:
    assert side.shared.model
    return side.shared.model
