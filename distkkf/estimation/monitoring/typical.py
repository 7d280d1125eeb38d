"""A typical delay: what a path is likely to be near, where the filter gives its mean.

Spikes pull a mean away from where the delay mostly is. So four predictors vote on each path: the
filter, a filter that distrusts outliers, the last value and the median of the last few. The result
is their median, weighted by how near each came to that path's own probes.
"""

from dataclasses import dataclass

import numpy as np

from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import freeze

_VOTERS = 4
_RECENT_VALUES = 5
_ERROR_RATE = 0.05
_WEIGHT_POWER = 4
_HUBER_LIMIT = 2.5  # in leave-one-out standard deviations
_HUBER_PASSES = 5


@dataclass(frozen=True, eq=False)
class Typical:
    """The four predictors that vote on each path's typical delay, as they stand after a slot."""

    huber_trend: Floats  # n
    huber_prediction: Floats  # n
    recent_ms: Floats  # P × 5: newest first, and NaN beyond what was measured
    median_ms: Floats  # P: of those
    errors_ms: Floats  # 4 × P: each voter's moving mean absolute error

    def __post_init__(self) -> None:
        freeze(self)

    @classmethod
    def start(cls, model: Model, trend: Floats) -> "Typical":
        """Return the state before any probe. `trend` is the filter's."""
        recent_ms = np.full((model.paths, _RECENT_VALUES), np.nan)
        errors_ms = np.zeros((_VOTERS, model.paths))
        return cls(trend.copy(), trend.copy(), recent_ms, recent_ms[:, 0].copy(), errors_ms)

    def after(self, model: Model, probes: LeftOut) -> "Typical":
        """Take in one slot. An empty one counts too."""
        paths, measured_ms = probes.paths, probes.measured_ms
        outlying_ms, misses_ms = self._misses_ms(model, probes)
        misses_ms = np.abs(misses_ms)
        prior_trend = model.carry_trend(self.huber_trend)
        trend, prediction = probes.step.apply(prior_trend, measured_ms - outlying_ms)
        # A path's first probe judges no voter, since two of them had nothing to say.
        misses_ms[:, np.isnan(self.median_ms[paths])] = 0
        errors_ms = self.errors_ms.copy()
        errors_ms[:, paths] += _ERROR_RATE * (misses_ms - errors_ms[:, paths])

        recent_ms, median_ms = self.recent_ms.copy(), self.median_ms.copy()
        recent_ms[paths] = np.column_stack([measured_ms, recent_ms[paths, :-1]])
        median_ms[paths] = row_medians(recent_ms[paths])
        return Typical(trend, prediction, recent_ms, median_ms, errors_ms)

    def restarted(self, change: Floats, paths: Ints, measured_ms: Floats) -> "Typical":
        """Forget what these paths were before a step. `change` is the filter's, in coordinates."""
        recent_ms, median_ms = self.recent_ms.copy(), self.median_ms.copy()
        recent_ms[paths] = np.nan
        recent_ms[paths, 0] = median_ms[paths] = measured_ms
        trend, prediction = self.huber_trend + change, self.huber_prediction + change
        return Typical(trend, prediction, recent_ms, median_ms, self.errors_ms)

    def delays_ms(self, model: Model, predicted_ms: Floats) -> Floats:
        """Return every path's typical delay. `predicted_ms` is the filter's, in the same slot."""
        huber_ms = model.delays_ms(self.huber_prediction)
        votes_ms = [predicted_ms, huber_ms, self.recent_ms[:, 0], self.median_ms]
        return self._vote(votes_ms, slice(None))

    def left_out_errors_ms(self, model: Model, probes: LeftOut) -> Floats:
        """Return how far each probe of the next slot lies from the typical delay without it."""
        return -self._vote(-self._misses_ms(model, probes)[1], probes.paths)

    def _vote(self, votes_ms: Floats | list[Floats], paths: Ints | slice) -> Floats:
        errors_ms, typical_ms = self.errors_ms[:, paths], votes_ms[0].copy()
        judged = np.flatnonzero(errors_ms.any(axis=0))
        errors_ms = errors_ms.take(judged, axis=1) + np.finfo(float).tiny
        weights = (errors_ms.min(axis=0) / errors_ms) ** _WEIGHT_POWER
        typical_ms[judged] = weighted_medians(np.array([ms[judged] for ms in votes_ms]), weights)
        return typical_ms

    def _misses_ms(self, model: Model, probes: LeftOut) -> tuple[Floats, Floats]:
        """Return the probes' outlying parts, and 4 × S: each voter's error without that probe."""
        paths, measured_ms, precision = probes.paths, probes.measured_ms, probes.precision
        prior_trend = model.carry_trend(self.huber_trend)
        innovations_ms = measured_ms - probes.step.expected_ms(prior_trend)
        outlying_ms = outlying_parts_ms(precision, innovations_ms)
        huber_errors_ms = precision @ (innovations_ms - outlying_ms) / precision.diagonal()
        own_ms = measured_ms - [self.recent_ms[paths, 0], self.median_ms[paths]]
        return outlying_ms, np.array([probes.errors_ms, huber_errors_ms + outlying_ms, *own_ms])


def outlying_parts_ms(
    precision: Floats, innovations_ms: Floats, passes: int = _HUBER_PASSES
) -> Floats:
    """Return what to take off each innovation so that its leave-one-out z is within the limit.

    A spike also raises the z of the probes that share its links, so clipping each on its own would
    bend those too. This is Huber's estimate, by reweighted least squares on the suspects: the o
    that minimises (e - o)ᵀ Σ⁻¹ (e - o) / 2 + limit Σp |op| √(Σ⁻¹)pp.
    """
    pulls, limits = precision @ innovations_ms, _HUBER_LIMIT * np.sqrt(precision.diagonal())
    outlying_ms = np.zeros(len(pulls))
    suspects = np.flatnonzero(np.abs(pulls) > limits)
    if len(suspects):
        block, pulls, limits = (
            precision[np.ix_(suspects, suspects)],
            pulls[suspects],
            limits[suspects],
        )
        parts_ms = (np.abs(pulls) - limits) / block.diagonal()
        for _ in range(passes):
            variances_ms2 = np.abs(parts_ms) / limits
            system = block * variances_ms2 + np.eye(len(block))
            parts_ms = variances_ms2 * np.linalg.solve(system, pulls)
        outlying_ms[suspects] = parts_ms
    return outlying_ms


def weighted_medians(values: Floats, weights: Floats) -> Floats:
    """Return each column's least value that has half of the weight at or below it."""
    half = weights.sum(axis=0) / 2
    medians = np.full(values.shape[1], np.inf)
    for row in values:
        enough = np.einsum("kp,kp->p", weights, values <= row) >= half
        np.minimum(medians, np.where(enough, row, np.inf), out=medians)
    return medians


def row_medians(values: Floats) -> Floats:
    """As np.nanmedian, which is several times slower on short rows."""
    ordered, counts = np.sort(values), np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
