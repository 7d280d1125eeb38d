"""Collects what a call reports of each new slot: estimates, alarms and doubtful values."""

import numpy as np

from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.monitoring.monitor import Monitor, ProbedSlot, SlotOutcome
from distkkf.prediction.remarks import Measurement
from distkkf.prediction.routes import Paths
from distkkf.prediction.training import Training
from distkkf.results.estimates import LAYERS, Alarm, Estimates
from distkkf.support.arrays import Floats, Ints


class Output:
    """The results of the slots that start at these times. `add` fills them in, in order."""

    def __init__(self, paths: Paths, times: Floats) -> None:
        layers_ms = np.empty((len(times), len(LAYERS), len(paths.pairs)))
        self.estimates = Estimates(paths.pairs, times, layers_ms, [])
        self.wild: list[Measurement] = []
        self.lone_steps: list[Measurement] = []
        self._paths = paths
        self._row = 0

    def add(
        self, slot: ProbedSlot, before: Monitor, outcome: SlotOutcome, training: Training
    ) -> None:
        """Take the next slot. `before` is the filter that it went into."""
        time = float(self.estimates.times[self._row])
        measured_ms = np.full(len(self._paths.pairs), np.nan)
        measured_ms[slot.paths] = slot.measured_ms
        if training.was_fitted_to(slot):  # its errors would flatter the model
            errors_ms = np.full((3, len(measured_ms)), np.nan)
        else:
            errors_ms = _left_out_errors_ms(before, outcome.probes)
        estimates_ms = _estimates_ms(outcome.monitor)
        self.estimates.layers_ms[self._row] = [measured_ms, *estimates_ms, *errors_ms]
        self._row += 1

        self.wild += self._named(time, outcome.wild_paths, measured_ms)
        self.lone_steps += self._named(time, outcome.lone_paths, measured_ms)
        if training.slots:
            for jump in outcome.alarms:
                link = self._paths.what_stepped(jump)
                path = self._paths.name(jump.paths[0])
                self.estimates.alarms.append(Alarm(time, link, jump.change_ms, path))

    def _named(self, time: float, paths: Ints, measured_ms: Floats) -> list[Measurement]:
        return [Measurement(time, self._paths.name(path), measured_ms[path]) for path in paths]


def _estimates_ms(monitor: Monitor) -> Floats:
    """Return 4 × P: the filter's mean, the typical delay, and the bounds of the 95 % interval."""
    model, uncertainty = monitor.model, monitor.uncertainty
    delays_ms = Filter(model).delays_ms(monitor.state)
    std_ms = np.sqrt(monitor.state.variances_ms2())
    intervals = uncertainty.calibration.intervals(delays_ms, std_ms)
    typical_ms = uncertainty.typical.delays_ms(model, delays_ms)
    typical_ms = typical_ms.clip(intervals.low_95, intervals.high_95)
    # One-way delays between two clocks can be negative, but then the path's probes show it.
    was_negative = (uncertainty.typical.recent_ms < 0).any(axis=1)
    floors_ms = np.where(was_negative, -np.inf, 0.0)
    return np.maximum([delays_ms, typical_ms, intervals.low_95, intervals.high_95], floors_ms)


def _left_out_errors_ms(before: Monitor, probes: LeftOut) -> Floats:
    """Return 3 × P: how well each probe was predicted without itself, and NaN on other paths.

    The rows are the filter's error, the half-width of its 95 % interval, and the typical delay's
    error. They go by the filter before the slot, so that no probe widens its own interval.
    """
    model, uncertainty = before.model, before.uncertainty
    errors_ms, std_ms, typical_errors_ms = np.full((3, model.paths), np.nan)
    errors_ms[probes.paths] = probes.errors_ms
    std_ms[probes.paths] = probes.precision.diagonal() ** -0.5
    reach_ms = uncertainty.calibration.intervals(np.zeros(model.paths), std_ms).high_95
    typical_errors_ms[probes.paths] = uncertainty.typical.left_out_errors_ms(model, probes)
    typical_errors_ms = typical_errors_ms.clip(errors_ms - reach_ms, errors_ms + reach_ms)
    return np.array([errors_ms, reach_ms, typical_errors_ms])
