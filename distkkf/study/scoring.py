"""Measures predictions: against the reference, and against the truth."""

from collections import defaultdict
from typing import NamedTuple, SupportsFloat

import numpy as np

from distkkf.arrays import Floats, Mask
from distkkf.estimation.model import Model

_CHUNK_VALUES = 250_000  # small enough to stay in the cache


class Comparison(NamedTuple):
    deviation_ms: Floats  # for each prediction: its largest distance from the reference
    squared_error_ms2: Floats  # and the sum of its squared errors


class Comparer:
    """Compares many predictions with one, on every path, without holding them all on paths."""

    def __init__(self, model: Model) -> None:
        rows = max(1, _CHUNK_VALUES // 512)
        self._chunks = [slice(start, start + rows) for start in range(0, model.paths, rows)]
        self._bases = [None if model.basis is None else model.basis[c] for c in self._chunks]

    def compare(self, offsets: Floats, checked: Mask, errors_ms: Floats) -> Comparison:
        """`offsets` is coordinates × predictions: how each differs from the reference.

        `errors_ms` is the reference's error on each path, NaN where it is not scored.
        """
        offsets = np.ascontiguousarray(offsets)
        deviation_ms, squared_ms2 = np.zeros((2, offsets.shape[1]))
        for chunk, basis in zip(self._chunks, self._bases, strict=True):
            apart_ms = offsets[chunk].copy() if basis is None else basis @ offsets
            apart_ms[~checked[chunk]] = 0
            deviation_ms = np.maximum(deviation_ms, np.abs(apart_ms).max(axis=0))
            unscored = np.isnan(errors_ms[chunk])
            apart_ms += errors_ms[chunk, None]
            apart_ms[unscored] = 0
            squared_ms2 += np.einsum("pk,pk->k", apart_ms, apart_ms)
        return Comparison(deviation_ms, squared_ms2)


class Means:
    """Running means by name, pooled over all that was added."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])

    def add(self, name: str, total: SupportsFloat, count: SupportsFloat) -> float:
        """Add `count` values that sum to `total`, and return their own mean."""
        self._sums[name][0] += float(total)
        self._sums[name][1] += float(count)
        return float(total) / float(count) if count else np.nan

    def add_squares(self, name: str, errors: Floats) -> float:
        """Add the squares of the errors that are not NaN."""
        known = errors[~np.isnan(errors)]
        return self.add(name, float(known @ known), len(known))

    def means(self) -> dict[str, float]:
        return {name: total / n if n else np.nan for name, (total, n) in self._sums.items()}
