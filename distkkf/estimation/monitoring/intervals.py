"""Intervals about the filter's prediction that calibrate themselves on the probes.

    half-width = the filter's standard deviation × the path's scale × a quantile

The scale is a moving mean of the path's leave-one-out |z|. The quantile is that of |z| / scale
over the latest probes, at a level that rises when too many of them fall outside, and falls when
too few do: adaptive conformal inference (Gibbs and Candès, 2021).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from distkkf.estimation.filter.left_out import LeftOut
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.frozen import freeze

_COVERAGES = np.array([0.5, 0.95])
_GAUSSIAN_QUANTILES = ndtri(0.5 + _COVERAGES / 2)
# The ranges do not meet, so one interval lies inside the other.
_LEAST_LEVELS, _MOST_LEVELS = np.array([0.2, 0.8]), np.array([0.79, 1.0])
_LEVEL_PROBES = 500  # so many probes move a level by the gap between their coverage and the aim
_WINDOW_PROBES = 1000
_POOL_PROBES = 200
_SCALE_RATE = 0.1
_POOLED_SHARE = 0.1  # that every scale keeps, so that a path that has been still can move
_GAUSSIAN_PROBES = 20  # the weight of the model's own claim, before the probes outvote it
_LEAST_SCALE = 1e-9  # z has no unit; below this it is rounding


class Intervals(NamedTuple):
    """The bounds of every path's 50 % and 95 % intervals. Each is P, in ms."""

    low_50: Floats
    high_50: Floats
    low_95: Floats
    high_95: Floats


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the probes so far say of the size of the filter's errors. Nothing may change."""

    path_sums: Floats  # P: the moving mean of |z|, were it started from 0
    pooled_shares: Floats  # P: the weight that this start still has, which the pool's mean gets
    sizes: Floats  # the pool: |z| of the latest fair probes, oldest first
    scores: Floats  # |z| over the path's scale at the time, of more of those probes
    levels: Floats  # 2: of the quantiles

    def __post_init__(self) -> None:
        freeze(self)

    @classmethod
    def start(cls, paths: int) -> "Calibration":
        """Return the state before any probe, whose intervals are about the Gaussian ones."""
        sizes = ndtri(0.5 + np.arange(1, _GAUSSIAN_PROBES + 1) / (_GAUSSIAN_PROBES + 1) / 2)
        scores = sizes / ((1 + _POOLED_SHARE) * sizes.mean())
        return cls(np.zeros(paths), np.ones(paths), sizes, scores, _COVERAGES)

    def after(self, probes: LeftOut, fair: Mask | None = None) -> "Calibration":
        """Take in one slot.

        `fair` is P, and true on the probes that stand for the unmeasured paths; by default all do.
        The others set only their own paths' scales.
        """
        paths, new_sizes = probes.paths, np.abs(probes.z)
        sample = np.ones(len(paths), dtype=bool) if fair is None else fair[paths]
        sizes, scores, levels = self.sizes, self.scores, self.levels
        if count := np.count_nonzero(sample):
            sizes = _latest(sizes, new_sizes[sample], _POOL_PROBES)
            # The scales must not yet know these probes, as they know no unmeasured value.
            new_scores = new_sizes[sample] / self._scales(sizes, paths[sample])
            scores = _latest(scores, new_scores, _WINDOW_PROBES)
            covered = (new_scores[:, None] <= _quantiles(scores, levels)).mean(axis=0)
            levels = levels + count / (count + _LEVEL_PROBES) * (_COVERAGES - covered)
            levels = np.clip(levels, _LEAST_LEVELS, _MOST_LEVELS)

        path_sums, pooled_shares = self.path_sums.copy(), self.pooled_shares.copy()
        path_sums[paths] += _SCALE_RATE * (new_sizes - path_sums[paths])
        pooled_shares[paths] *= 1 - _SCALE_RATE
        return Calibration(path_sums, pooled_shares, sizes, scores, levels)

    def intervals(self, predicted_ms: Floats, std_ms: Floats) -> Intervals:
        """Return each path's intervals, were it unmeasured, from the filter's in the same slot."""
        unit_ms = std_ms * self._scales(self.sizes)
        reaches_ms = np.outer(_quantiles(self.scores, self.levels), unit_ms)
        # Probes show how well the model knows the noise, and not how well it guesses a new path.
        is_new = self.pooled_shares == 1
        gaussian_ms = np.outer(_GAUSSIAN_QUANTILES, std_ms[is_new])
        reaches_ms[:, is_new] = np.maximum(reaches_ms[:, is_new], gaussian_ms)
        inner_ms, outer_ms = reaches_ms
        return Intervals(
            predicted_ms - inner_ms,
            predicted_ms + inner_ms,
            predicted_ms - outer_ms,
            predicted_ms + outer_ms,
        )

    def _scales(self, sizes: Floats, paths: Ints | slice = slice(None)) -> Floats:
        pooled = (self.pooled_shares[paths] + _POOLED_SHARE) * sizes.mean()
        return self.path_sums[paths] + pooled + _LEAST_SCALE


def _latest(older: Floats, newest: Floats, count: int) -> Floats:
    """Return the last `count`, but all the newest: a part of a slot would be a few sources'."""
    return np.append(older, newest)[-max(count, len(newest)) :]


def _quantiles(scores: Floats, levels: Floats) -> Floats:
    """Return the conformal quantiles: of n scores, those of rank ⌈level (n + 1)⌉, at most n."""
    ranks = np.minimum(np.ceil(levels * (len(scores) + 1)).astype(np.intp), len(scores))
    return np.partition(scores, ranks - 1)[ranks - 1]
