"""The errors of one predictor, pooled over a run in a memory that does not grow."""

import math

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats, Ints

# The median comes from a histogram. A bin is a float32 without its last ten bits, and so 0.012 %
# wide. The first bin holds all below 2⁻³⁰ ms, and counts as zero.
_DROPPED_BITS = 10
_SMALLEST_MS, _LARGEST_MS = 2.0**-30, 2.0**30
_FIRST_BIN = int(np.float32(_SMALLEST_MS).view(np.int32)) >> _DROPPED_BITS
_LAST_BIN = int(np.float32(_LARGEST_MS).view(np.int32)) >> _DROPPED_BITS
_BATCH_BYTES = 2**15  # a few errors take nearly as long to bin as these many


class Errors:
    """Sums for the mean errors, and a histogram for the median."""

    def __init__(self, scale_ms: float = 1.0) -> None:
        """The histogram counts in `scale_ms`, a power of two."""
        self._scale_ms = scale_ms
        self._squares_ms2 = 0.0
        self._sizes_ms = 0.0
        self._scored = 0.0  # values of unmeasured paths
        self._known = 0.0  # those, and the measured ones
        self._weights = np.zeros(0)  # by bin, once there are enough errors: a short run needs none
        self._unbinned_ms = bytearray()
        self._unbinned_weight = 1.0

    def add(self, squares_ms2: float, scored: int, known: int) -> float:
        """Add a slot's sum of squares on `scored` of its `known` paths, and return their mean."""
        self._squares_ms2 += squares_ms2
        self._scored += scored
        self._known += known
        return _ratio(squares_ms2, scored)

    def add_sizes(self, errors_ms: Floats, weight: float = 1.0) -> None:
        """Add the same errors one by one. Where several agents share a slot, each has a share."""
        sizes_ms = np.abs(errors_ms)
        self._sizes_ms += weight * float(sizes_ms.sum())
        if weight != self._unbinned_weight or len(self._unbinned_ms) > _BATCH_BYTES:
            self._bin()
            self._unbinned_weight = weight
        self._unbinned_ms += sizes_ms.tobytes()

    def measures(self) -> dict[str, float]:
        """Return each measure by its key in the summary."""
        return {
            "nmspe": _ratio(self._squares_ms2, self._scored),
            "mae": _ratio(self._sizes_ms, self._scored),
            "median_error": self._median_ms(),
            "nmspe_all_paths": _ratio(self._squares_ms2, self._known),
        }

    def _bin(self) -> None:
        if self._unbinned_ms and not len(self._weights):
            self._weights = np.zeros(_LAST_BIN - _FIRST_BIN + 1)
        np.add.at(self._weights, self._bins_of_unbinned(), self._unbinned_weight)
        self._unbinned_ms = bytearray()

    def _bins_of_unbinned(self) -> Ints:
        sizes_ms = np.fmin(np.frombuffer(self._unbinned_ms) / self._scale_ms, _LARGEST_MS)
        bins = sizes_ms.astype(np.float32).view(np.int32) >> _DROPPED_BITS
        return np.maximum(bins - _FIRST_BIN, 0)

    def _median_ms(self) -> float:
        """It changes nothing, since a checkpoint may be viewing the weights."""
        filled = np.flatnonzero(self._weights > 0)
        fresh = self._bins_of_unbinned()
        used, places = np.unique(np.concatenate([filled, fresh]), return_inverse=True)
        fresh_weights = np.full(len(fresh), self._unbinned_weight)
        weights = np.bincount(places, np.concatenate([self._weights[filled], fresh_weights]))
        if not len(used):
            return math.nan
        shares = np.cumsum(weights) / weights.sum()
        # The bins just below and just above the middle, which are mostly one and the same.
        middle = used[np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])]
        if middle[1] == _LAST_BIN - _FIRST_BIN:
            return math.inf
        half_a_bin = 1 << (_DROPPED_BITS - 1)
        bits = ((middle + _FIRST_BIN) << _DROPPED_BITS) + half_a_bin
        centres_ms = np.where(middle > 0, bits.astype(np.int32).view(np.float32), 0)
        return self._scale_ms * float(np.mean(centres_ms, dtype=float))


def scale_of(model: Model) -> float:
    """Return a power of two that is of the order of a model's errors, whatever its unit."""
    if model.unit == "ms" and model.owners is None:
        return 1.0
    noise = np.sqrt(np.median(model.probe_noise_ms2[model.measurable]))
    return 2.0 ** round(math.log2(noise))


def _ratio(total: float, count: float) -> float:
    return float(total) / count if count else math.nan
