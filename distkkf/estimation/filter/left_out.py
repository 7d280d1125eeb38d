"""What a slot's probes say of the filter's errors, with no ground truth.

Had probe p been left out, the filter would have missed it by (Σ⁻¹e)p / (Σ⁻¹)pp, and expected a
variance of 1 / (Σ⁻¹)pp. So a probe shows how the filter does on a path that is not measured.
"""

from dataclasses import dataclass

import numpy as np

from distkkf.estimation.filter.kalman import Step
from distkkf.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class LeftOut:
    """One slot's probes that arrived, each predicted from the past and from the others."""

    step: Step
    measured_ms: Floats  # on `paths`
    precision: Floats  # Σ⁻¹
    errors_ms: Floats  # the measured value less its prediction

    @classmethod
    def of(cls, step: Step, prior_trend: Floats, measured_ms: Floats) -> "LeftOut":
        """`measured_ms` is what the filter was given, with or without the NaN of lost probes."""
        measured_ms = measured_ms[~np.isnan(measured_ms)]
        precision = step.innovation_precision()
        innovations_ms = measured_ms - step.expected_ms(prior_trend)
        return cls(step, measured_ms, precision, precision @ innovations_ms / precision.diagonal())

    @property
    def paths(self) -> Ints:
        return self.step.observed

    @property
    def z(self) -> Floats:
        """The errors in standard deviations: standard normal, if the model is true."""
        return self.errors_ms * np.sqrt(self.precision.diagonal())
