"""Measurements as small whole numbers, among agents that hold the same filter state.

A probe's innovation e is its value less what the trend predicts. Its code is round(e / Δ), with

    Δ = step / sqrt((Σ⁻¹)_pp)

which is `step` times the standard deviation that the value has once all other probes are known.
No code is clipped. The filter takes the rounded value, with Δ² / 12 added to its noise.
"""

from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.kalman import Step
from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats, Ints


class Quantiser(NamedTuple):
    """Turns one slot's measurements into whole numbers, and back. NaN stays NaN."""

    expected_ms: Floats
    widths_ms: Floats  # Δ

    def codes(self, measured_ms: Floats) -> Floats:
        return np.rint((measured_ms - self.expected_ms) / self.widths_ms)

    def values_ms(self, codes: Floats) -> Floats:
        return self.expected_ms + codes * self.widths_ms

    @property
    def noise_ms2(self) -> Floats:
        return self.widths_ms**2 / 12


def new_quantiser(
    model: Model, prior_trend: Floats, covariance: Floats, probes: Ints, step: float
) -> Quantiser:
    """Return the quantiser of a slot that goes on from M(t-1)."""
    precisions = Step.after(model, covariance, probes).precisions()
    return Quantiser(model.delays_ms(prior_trend, probes), step / np.sqrt(precisions))
