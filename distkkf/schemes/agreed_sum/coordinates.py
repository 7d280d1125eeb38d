"""The paper's d in a basis of Φ's range: at most min(S, n) values, and not one for each path.

Averaging is linear, so the agents go through the same iterates as on d. range_basis.py has the
basis.
"""

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.range_basis import range_basis
from distkkf.estimation.filter.step import DenseStep
from distkkf.schemes.agreed_sum.gains import (
    LONGEST_MEMORY_SLOTS,
    SlotGains,
    effect_of_measured_ms,
    path_gain,
)
from distkkf.support.arrays import Floats, Ints, Mask


class CoordinateGains(SlotGains):
    """T in the place of Φ, for any model."""

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        super().__init__(model, covariance, observed, owners)
        self._basis = range_basis(self.step)
        self.name = self._basis.name
        # As on d, an error counts as one in the measurements, but only up to the filter's memory.
        sizes = np.linalg.norm(self._basis.to_measurements, axis=0)
        self._as_measured = self._basis.to_measurements / np.maximum(
            sizes / LONGEST_MEMORY_SLOTS, 1
        )

    def total(self, measured_ms: Floats) -> Floats:
        return self._basis.to_coordinates @ measured_ms

    def entries(self, agents: Mask) -> Ints:
        return np.arange(len(self._basis.to_coordinates) if agents[self.owners].any() else 0)

    def apply(self, prior_trend: Floats, total: Floats) -> tuple[Floats, Floats]:
        if not len(self.owners):
            return prior_trend, prior_trend
        change = total - self.total(self.step.expected_ms(prior_trend))
        trend, prediction = self.step.changes(self._basis.to_measurements @ change)
        return prior_trend + trend, prior_trend + prediction

    def effect_ms(self, errors: Floats) -> Floats:
        moved_ms = effect_of_measured_ms(self.step, errors @ self._basis.to_measurements.T)
        return np.maximum(moved_ms, np.abs(errors @ self._as_measured.T).max(axis=1))


class DenseCoordinateGains(CoordinateGains):
    """The same for a dense model, whose gains show the effect of an error more quickly."""

    step: DenseStep

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        super().__init__(model, covariance, observed, owners)
        trend_gain, prediction_gain = self.step.changes(self._basis.to_measurements)
        on_paths = [path_gain(model, prediction_gain), path_gain(model, trend_gain)]
        self._effects = np.vstack([self._as_measured, *on_paths], dtype=np.float32)

    def effect_ms(self, errors: Floats) -> Floats:
        return np.array([np.abs(self._effects @ row).max() for row in errors.astype(np.float32)])
