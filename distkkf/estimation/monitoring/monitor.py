"""The tracker of `predict`, which also watches for changes, and can pass over long gaps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.alarms import Jump, Suspects, Watch
from distkkf.estimation.monitoring.lone_steps import are_far_apart, lone_in_slot
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.estimation.monitoring.wild import wild_in_slot
from distkkf.estimation.probing.adaptive import ProbeMemory, adaptive_paths
from distkkf.support.arrays import Floats, Ints, Mask


class ProbedSlot(NamedTuple):
    """One slot's probes, with one value for each path that was probed."""

    number: int
    paths: Ints  # that were probed, in rising order
    measured_ms: Floats  # NaN for a lost probe

    @property
    def is_filled(self) -> bool:
        return not np.isnan(self.measured_ms).all()


class SlotOutcome(NamedTuple):
    """What came of one slot."""

    monitor: "Monitor"  # after the slot
    probes: LeftOut  # those that were believed
    wild_paths: Ints  # whose probe was set aside
    lone_paths: Ints  # whose probe confirmed a huge step of that path alone
    alarms: list[Jump]


@dataclass(frozen=True, eq=False, kw_only=True)
class Monitor(Tracker):
    """The filter of `predict`. It also sets wild values aside, and raises alarms on steps."""

    uncertainty: Uncertainty
    memory: ProbeMemory
    suspects: Suspects
    watch: Watch

    @classmethod
    def start(cls, model: Model, suspects: Suspects) -> "Monitor":
        return cls(
            model,
            Filter(model).start(),
            uncertainty=Uncertainty.start(model),
            memory=ProbeMemory.start(model.paths),
            suspects=suspects,
            watch=Watch.start(model.paths),
        )

    def watched(self, slot: ProbedSlot) -> SlotOutcome:
        """Take in the next slot, which may be empty, and raise its alarms."""
        expected_ms = self.model.delays_ms(self.model.carry_trend(self.state.trend))
        believed_ms = self.uncertainty.typical.recent_ms[:, 0]
        lone = wild = slot.paths[:0]
        # Each value that is left out changes what the others look like, so look again.
        while True:
            is_left_out = np.isin(slot.paths, np.append(lone, wild))
            after = self.take(slot.paths, np.where(is_left_out, np.nan, slot.measured_ms))
            probes = after.left_out
            assert probes
            found = lone_in_slot(probes, expected_ms, believed_ms, self.watch, self.suspects)
            if len(found):
                lone = np.union1d(lone, found)
            elif len(found := wild_in_slot(probes, self.watch.recent_ms[:, 0])):
                wild = np.union1d(wild, found)
            else:
                break
        lone_ms = slot.measured_ms[np.searchsorted(slot.paths, lone)]
        if len(lone):
            after = after._stepped(lone, lone_ms)
        stepped = lone[are_far_apart(lone_ms, expected_ms[lone])]
        # The watch gets the wild values too, since a large step begins as one.
        watch, jumps = self.watch.after(self.suspects, slot.paths, slot.measured_ms)
        return SlotOutcome(replace(after, watch=watch), probes, wild, stepped, jumps)

    def _stepped(self, paths: Ints, measured_ms: Floats) -> "Monitor":
        """Move these paths to these delays, and no other path with them."""
        state = self.state
        steps_ms = measured_ms - self.model.delays_ms(state.prediction, paths)
        change = np.zeros(self.model.coordinates)
        change[self.model.own_coordinates(paths)] = steps_ms
        typical = self.uncertainty.typical.restarted(change, paths, measured_ms)
        return replace(
            self,
            state=replace(state, trend=state.trend + change, prediction=state.prediction + change),
            uncertainty=replace(self.uncertainty, typical=typical),
        )

    def skip(self, slots: int) -> "Monitor":
        """Pass so many empty slots at once."""
        if not slots:
            return self
        typical, packed = self.uncertainty.typical, self.memory.packed.copy()
        trend = self.model.carry_trend(typical.huber_trend, slots)
        typical = replace(typical, huber_trend=trend, huber_prediction=trend)
        packed[0] += slots
        state = Filter(self.model).state(
            self.model.carry_trend(self.state.trend, slots),
            self.model.carry_covariance(self.state.covariance, slots),
        )
        return replace(
            self,
            state=state,
            uncertainty=replace(self.uncertainty, typical=typical),
            memory=ProbeMemory(packed),
        )

    def next_paths(self, count: int, allowed: Mask) -> Ints:
        """Return the paths that adaptive probing would probe in the next slot, best first."""
        return adaptive_paths(self.model, self.state.covariance, self.memory, count, allowed).paths
