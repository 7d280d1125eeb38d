"""The filter with all that learns from its probes, as one immutable value.

The reference, agents that hold every measurement, and `predict` all move on by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import call
from typing import Any, ClassVar, Self

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.estimation.probing.adaptive import ProbeMemory
from distkkf.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Tracker:
    """The filter after a slot, with the intervals and the probing memory that follow it."""

    model: Model
    state: State
    uncertainty: Uncertainty | None = None
    memory: ProbeMemory | None = None  # of adaptive probing
    left_out: LeftOut | None = field(default=None, repr=False)  # of the last slot, if it learns

    not_stored: ClassVar = ("left_out",)  # in a checkpoint

    def take(
        self,
        paths: Ints,
        measured_ms: Floats,
        added_noise_ms2: Floats | float = 0.0,
        fair: Mask | None = None,
        compute: Callable[..., Any] = call,
    ) -> Self:
        """Take in the next slot. `fair` is that of its picks, and the rest as `Filter.advance`."""
        kkf = Filter(self.model, keeps_steps=bool(self.uncertainty or self.memory))
        state = kkf.advance(self.state, paths, measured_ms, added_noise_ms2, compute)
        return self.moved_to(state, paths, measured_ms, fair, compute)

    def moved_to(
        self,
        state: State,
        paths: Ints,
        measured_ms: Floats,
        fair: Mask | None = None,
        compute: Callable[..., Any] = call,
    ) -> Self:
        """As `take`, where the filter's next state is at hand, with its step."""
        if not (self.uncertainty or self.memory):
            return replace(self, state=state)
        prior_trend = self.model.carry_trend(self.state.trend)
        probes = compute(LeftOut.of, state.step, prior_trend, measured_ms)
        uncertainty = self.uncertainty and self.uncertainty.after(self.model, probes, fair)
        memory = self.memory and self.memory.after(paths, probes.paths, probes.z, fair)
        return replace(self, state=state, uncertainty=uncertainty, memory=memory, left_out=probes)
