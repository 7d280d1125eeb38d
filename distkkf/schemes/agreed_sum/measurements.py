"""The measurements themselves as what is averaged, and d for a structured model, which uses them.

An agent's term is then its own values, with zeros elsewhere, and the sum is y_s.

A structured model's gains are too large to form, so they are only applied. Agents then take y_s
from d's measured entries, which are (I - σ² Σ⁻¹) y_s. Errors enter like measurement noise.
"""

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.step import DenseStep, Step
from distkkf.schemes.agreed_sum.gains import SlotGains, effect_of_measured_ms, path_gain
from distkkf.support.arrays import Floats, Ints, Mask


class MeasurementGains(SlotGains):
    """The identity in place of Φ: the sum is y_s itself."""

    def total(self, values_ms: Floats) -> Floats:
        return values_ms

    def entries(self, agents: Mask) -> Ints:
        return agents[self.owners].nonzero()[0]

    def effect_ms(self, errors: Floats) -> Floats:
        return _effect_ms(self.step, errors)

    def apply(self, prior: Floats, total: Floats) -> tuple[Floats, Floats]:
        return self.step.apply(prior, total)


class DenseMeasurementGains(MeasurementGains):
    """The same for a dense model, whose gains show the effect of an error more quickly."""

    step: DenseStep

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        super().__init__(model, covariance, observed, owners)
        step = self.step
        gains = (path_gain(model, gain) for gain in (step.prediction_gain, step.trend_gain))
        self._effects = np.vstack([np.eye(len(owners)), *gains], dtype=np.float32)

    def effect_ms(self, errors: Floats) -> Floats:
        # Row by row and in float32, a large matrix is read four times as fast.
        return np.array([np.abs(self._effects @ row).max() for row in errors.astype(np.float32)])


class StructuredGains(SlotGains):
    """The paper's Φ for a structured model: it is applied, and never formed."""

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        super().__init__(model, covariance, observed, owners)
        self._noise_ms2 = model.probe_noise_ms2[observed]
        self._noiseless = Step.after(model, covariance, observed, -self._noise_ms2)

    def total(self, values_ms: Floats) -> Floats:
        _, prediction = self.step.changes(values_ms)
        return self.step.model.on_paths(prediction)

    def effect_ms(self, errors: Floats) -> Floats:
        return _effect_ms(self.step, self._as_measured(errors))

    def apply(self, prior: Floats, total: Floats) -> tuple[Floats, Floats]:
        return self.step.apply(prior, self._as_measured(total))

    def _as_measured(self, totals: Floats) -> Floats:
        """Return y_s for d, or for each row: (I - σ² Σ⁻¹)⁻¹ is I + σ² (Σ - σ² I)⁻¹."""
        values_ms = totals[..., self.step.observed]
        return values_ms + self._noise_ms2 * self._noiseless.weights(values_ms.T).T


def _effect_ms(step: Step, errors_ms: Floats) -> Floats:
    return np.maximum(np.abs(errors_ms).max(axis=1), effect_of_measured_ms(step, errors_ms))
