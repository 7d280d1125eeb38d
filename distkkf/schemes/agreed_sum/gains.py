"""The paper's gains Φ_v, and the prediction from d = Σ Φ_v y_s,v.

Remark 2 has Φ = F - F S K + K. That equals H Q, with the Q of estimation/filter/kalman.py, and Φ_v
is its columns for v's probes. With ŷ⁻ what the last trend predicts, and ŷ⁻_s its measured entries,

    ŷ(t) = ŷ⁻ + d - Φ ŷ⁻_s

The trend's update needs K y_s, but the nodes agree only on d. So they take it as K Φ⁺ d, with the
pseudo-inverse. Whatever Φ maps to zero K does too, so this is exact. And an error in d then enters
the trend through K, like measurement noise, which later slots correct.
"""

from abc import ABC, abstractmethod

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.step import DenseStep, Step
from distkkf.support.arrays import Floats, Ints, Mask

_LARGEST_PATH_GAIN = 200_000  # entries; above it, gains on paths are bounded by those on links
_RANK_CUTOFF = 1e-12  # singular values below this share of the largest are rounding errors
LONGEST_MEMORY_SLOTS = 1e3  # the most slots over which errors in the trend are taken to add up


class SlotGains(ABC):
    """One slot's gains Φ, which are the same for all agents.

    They turn measurements into the terms that the agents add up, and the sum into a prediction.
    """

    name = b""
    """Differs between agents whose terms cannot be added up, although their probes are the same."""

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        """`covariance` is M(t-1), and `owners` is the agent of each path `observed`."""
        self.step = Step.after(model, covariance, observed)
        self.owners = owners

    @abstractmethod
    def total(self, measured_ms: Floats) -> Floats:
        """Return what the agents' terms add up to, if y_s is this."""

    @abstractmethod
    def apply(self, prior_trend: Floats, total: Floats) -> tuple[Floats, Floats]:
        """Return x̂(t) and the coordinates of ŷ(t), from b x̂(t-1) and the sum."""

    @abstractmethod
    def effect_ms(self, errors: Floats) -> Floats:
        """Return the most that each row of errors in the sum moves a prediction or the trend."""

    def term(self, agent: int, own_ms: Floats) -> Floats:
        """Return an agent's addend, Φ_v y_s,v: the total, were all others' measurements zero."""
        measured_ms = np.zeros(len(self.owners))
        measured_ms[self.owners == agent] = own_ms
        return self.total(measured_ms)

    def entries(self, agents: Mask) -> Ints:
        """Return where the terms of these agents can be other than zero."""
        return np.arange(self.step.model.paths if agents[self.owners].any() else 0)


class PaperGains(SlotGains):
    """Φ as a matrix, as in the paper."""

    step: DenseStep

    def __init__(self, model: Model, covariance: Floats, observed: Ints, owners: Ints) -> None:
        super().__init__(model, covariance, observed, owners)
        self._phi = model.on_paths(self.step.prediction_gain)  # every Φ_v side by side: P × S
        left, singular, right = np.linalg.svd(self._phi, full_matrices=False)
        kept = singular > _RANK_CUTOFF * singular.max(initial=0)
        self._range = left[:, kept]
        singular = singular[kept]
        right = right[kept].T
        # K Φ⁺ and Q Φ⁺, on coordinates in the range of Φ.
        self._trend_gain = self.step.trend_gain @ right / singular
        self._prediction_gain = self.step.prediction_gain @ right / singular
        # Rows that map an error in d to three things: the equivalent error in the measurements,
        # the prediction's error, and the trend's.
        as_measured = right / np.maximum(singular, 1 / LONGEST_MEMORY_SLOTS)
        self._effects = np.vstack([as_measured, self._range, path_gain(model, self._trend_gain)]).T

    def total(self, measured_ms: Floats) -> Floats:
        return self._phi @ measured_ms

    def apply(self, prior_trend: Floats, d: Floats) -> tuple[Floats, Floats]:
        # d - Φ ŷ⁻_s, projected on the range of Φ. The true d lies there, so this only cuts error.
        change = (d - self._phi @ self.step.expected_ms(prior_trend)) @ self._range
        x_hat = prior_trend + self._trend_gain @ change
        prediction = prior_trend + self._prediction_gain @ change
        return x_hat, prediction

    def effect_ms(self, errors: Floats) -> Floats:
        return np.abs(errors @ self._range @ self._effects).max(axis=1)


def path_gain(model: Model, gain: Floats) -> Floats:
    """Return a matrix that stretches each vector at least as far as H gain does."""
    if model.paths * gain.shape[1] <= _LARGEST_PATH_GAIN:
        return model.on_paths(gain)
    return model.largest_row_sum * gain


def effect_of_measured_ms(step: Step, errors_ms: Floats) -> Floats:
    """Return the most that each row of errors in y_s moves a prediction or the trend."""
    moved_ms = map(step.model.on_paths, step.changes(errors_ms.T))
    return np.abs(np.vstack(list(moved_ms))).max(axis=0)
