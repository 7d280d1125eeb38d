"""A robust estimate and calibrated intervals, beside the filter's mean.

Both learn from the probes alone, so whoever holds the filter and the measurements can follow them.
"""

from dataclasses import dataclass

import numpy as np

from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.intervals import Calibration, Intervals
from distkkf.estimation.monitoring.typical import Typical
from distkkf.support.arrays import Floats, Mask

UNCERTAINTY_ROWS = ("typical", *Intervals._fields)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What the probes so far say of each path's typical delay and of the filter's errors."""

    calibration: Calibration
    typical: Typical

    @classmethod
    def start(cls, model: Model) -> "Uncertainty":
        return cls(
            Calibration.start(model.paths), Typical.start(model, np.zeros(model.coordinates))
        )

    def after(self, model: Model, probes: LeftOut, fair: Mask | None = None) -> "Uncertainty":
        return Uncertainty(self.calibration.after(probes, fair), self.typical.after(model, probes))

    def rows_ms(self, model: Model, predicted_ms: Floats, variances_ms2: Floats) -> Floats:
        """Return UNCERTAINTY_ROWS × P, from the filter's prediction in the slot last taken in."""
        intervals_ms = self.calibration.intervals(predicted_ms, np.sqrt(variances_ms2))
        return np.array([self.typical.delays_ms(model, predicted_ms), *intervals_ms])
