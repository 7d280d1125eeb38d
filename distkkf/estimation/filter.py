"""The kriged Kalman filter.

A slot has two halves. The covariance step depends only on which paths were measured:

    A = b² M(t-1) + Cη      B = A + Cν      Σ = Hs B Hsᵀ + σ² I
    K = A Hsᵀ Σ⁻¹           Q = B Hsᵀ Σ⁻¹   M(t) = A - K Hs A

Hs is the measured rows of H. The value step then needs only the innovation e = ys - ŷs:

    x̂(t) = b x̂(t-1) + K e          ŷ(t) = mean + H (b x̂(t-1) + Q e)

Σ is factored and never inverted, and nothing needs B to be regular.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from distkkf.arrays import Floats, Ints
from distkkf.errors import RunError
from distkkf.estimation.model import Model

_MIRROR_BLOCK = 128
_BELOW_DIAGONAL = np.tri(_MIRROR_BLOCK, k=-1, dtype=bool)


def prior_covariance(model: Model, covariance: Floats) -> Floats:
    """Return A, as a new array, from M(t-1)."""
    if np.isscalar(model.damping) and model.damping == 1:
        return covariance + model.trend_noise
    prior = model.covariance_damping * covariance
    prior += model.trend_noise
    return prior


class Step:
    """One slot's covariance step. It never changes, so agents in one process may share it."""

    def __init__(self, model: Model, covariance: Floats, observed: Ints) -> None:
        """Start from M(t-1), with the paths `observed` measured. There may be none."""
        self.model = model
        self.observed = observed
        self._previous = covariance
        self._rows = None if model.basis is None else model.basis[observed]
        prior = prior_covariance(model, covariance)
        self._trend_rows = self._measured(prior)  # Hs A: S × n
        self._signal_rows = self._trend_rows + self._measured(model.spatial_noise)  # Hs B
        if len(observed):
            self._factor = self._factor_innovation_covariance()
            _subtract_gram(prior, self._whiten(self._trend_rows))
        prior.flags.writeable = False
        self.covariance = prior  # M(t)

    def expected_ms(self, trend: Floats) -> Floats:
        """Return ŷs: what x̂(t-1) predicts for the measured paths."""
        return self.model.mean_ms[self.observed] + self._measured(self.model.damping * trend)

    def apply(self, trend: Floats, measured_ms: Floats) -> tuple[Floats, Floats]:
        """Return x̂(t) and the prediction's coordinates, from x̂(t-1) and ys."""
        prior = self.model.damping * trend
        if not len(self.observed):
            return prior, prior
        innovation = measured_ms - self.expected_ms(trend)
        weights, _ = lapack.dpotrs(self._factor, innovation, lower=True)
        return prior + weights @ self._trend_rows, prior + weights @ self._signal_rows

    @cached_property
    def trend_gain(self) -> Floats:
        """K: n × S."""
        return self._gain(self._trend_rows)

    @cached_property
    def prediction_gain(self) -> Floats:
        """Q: n × S."""
        return self._gain(self._signal_rows)

    def innovation_precision(self) -> Floats:
        """Return Σ⁻¹, which the filter itself never needs but a likelihood's gradient does."""
        return self._gain(np.eye(len(self.observed)))

    def error_covariance(self) -> Floats:
        """Return B - B Hsᵀ Σ⁻¹ Hs B. On unmeasured paths, plus σ² I, that is Proposition 1."""
        error = prior_covariance(self.model, self._previous)
        error += self.model.spatial_noise
        if len(self.observed):
            _subtract_gram(error, self._whiten(self._signal_rows))
        return error

    def variances_ms2(self) -> Floats:
        """Return the variance of each path's prediction error, were the path unmeasured."""
        model = self.model
        if model.basis is None:
            trend, signal = self._whiten(self._trend_rows), self._whiten(self._signal_rows)
            variances = self.covariance.diagonal() + model.spatial_noise.diagonal()
            variances += (trend**2 - signal**2).sum(axis=0)
        else:
            variances = model.path_variances(self.error_covariance())
        return np.maximum(variances, 0) + model.probe_noise_ms2

    def _measured(self, values: Floats) -> Floats:
        return values[self.observed] if self._rows is None else self._rows @ values

    def _factor_innovation_covariance(self) -> Floats:
        covariance = self._measured(self._signal_rows.T)
        covariance.flat[:: len(covariance) + 1] += self.model.probe_noise_ms2[self.observed]
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            raise RunError(
                "the innovation covariance is singular in double precision; "
                "raise model.sigma2, or lower model.m0"
            )
        return factor

    def _whiten(self, rows: Floats) -> Floats:
        """Return L⁻¹ rows, where Σ = L Lᵀ. Solving from the right spares a transposed copy."""
        if not len(rows):
            return rows
        return blas.dtrsm(1.0, self._factor, rows.T, side=1, lower=True, trans_a=1).T

    def _gain(self, rows: Floats) -> Floats:
        if not len(rows):
            return rows.T
        return blas.dtrsm(1.0, self._factor, self._whiten(rows).T, side=1, lower=True)


def _subtract_gram(matrix: Floats, rows: Floats) -> None:
    """Subtract rowsᵀ rows in place. One triangle is computed and mirrored, so symmetry is exact."""
    assert matrix.flags.c_contiguous, "BLAS would update a copy"
    blas.dsyrk(-1.0, rows.T, beta=1.0, c=matrix.T, lower=True, overwrite_c=True)
    for start in range(0, len(matrix), _MIRROR_BLOCK):
        end = start + _MIRROR_BLOCK
        block = matrix[start:end, start:end]
        np.copyto(block, block.T, where=_BELOW_DIAGONAL[: len(block), : len(block)])
        matrix[end:, start:end] = matrix[start:end, end:].T


class CentralFilter:
    """The filter as a fusion centre runs it. Copies advance independently."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.trend: Floats = np.zeros(model.coordinates)
        self.covariance = model.initial_covariance
        self.prediction = self.trend  # in the model's coordinates

    def update(self, observed: Ints, measured_ms: Floats) -> Step:
        """Take in one slot's measurements. A NaN is a lost probe."""
        arrived = ~np.isnan(measured_ms)
        step = Step(self.model, self.covariance, observed[arrived])
        self.trend, self.prediction = step.apply(self.trend, measured_ms[arrived])
        self.covariance = step.covariance
        return step

    def predicted_ms(self) -> Floats:
        """Return the last slot's prediction for every path."""
        return self.model.delays_ms(self.prediction)


def forecast_ms(model: Model, trend: Floats, slots_ahead: int) -> Floats:
    """Return ŷ(t + τ) from x̂(t). The kriging term is white in time, so it has no part."""
    return model.delays_ms(model.damping**slots_ahead * trend)


def forecast_variances_ms2(model: Model, covariance: Floats, slots_ahead: int) -> Floats:
    """Return the error variance of ŷ(t + τ) on each path, from M(t)."""
    decay = model.covariance_damping
    noise_slots = np.polyval(np.ones(slots_ahead), decay)  # 1 + b² + b⁴ + ...
    ahead = decay**slots_ahead * covariance + noise_slots * model.trend_noise + model.spatial_noise
    return np.maximum(model.path_variances(ahead), 0) + model.probe_noise_ms2
