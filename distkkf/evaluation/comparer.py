"""Measures many predictions at once: against a centralized filter's, and against the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.filter.model import Model
from distkkf.evaluation.path_blocks import PathBlocks
from distkkf.schemes.report import Prediction
from distkkf.support.arrays import Floats, Mask


class Comparison(NamedTuple):
    """How far some predictions are from their filters, and from the truth."""

    deviation_ms: Floats  # each prediction's largest distance, on the paths that are checked
    squared_ms2: float  # the sum of squared errors on the paths that are scored, mean over all


class Comparer:
    """Works on each prediction's offset from its filter, which is small and often zero."""

    def __init__(self, model: Model, blocks: PathBlocks) -> None:
        self._model = model
        self._blocks = blocks

    def compare(
        self,
        predictions: Sequence[Prediction],
        filters: Sequence[DeferredFilter],
        checked: Mask,
        errors_ms: Floats | None = None,
    ) -> Comparison:
        """Compare each prediction with its filter's, on the paths `checked`.

        `errors_ms` is the error that all the filters have on each path; NaN where it is not scored.
        """
        if errors_ms is None:
            errors_ms = np.full(len(checked), np.nan)
        unscored = np.isnan(errors_ms)
        errors_ms = errors_ms[~unscored]
        offsets, on_paths = self._offsets(predictions, filters)
        if not offsets.any():  # as under an exact protocol
            return Comparison(np.zeros(len(predictions)), float(errors_ms @ errors_ms))

        # Offsets are differences already, so single precision gives a deviation to six digits.
        # A power of two changes no digit, and keeps the squares of a diverged run within range.
        _, exponent = np.frexp(np.abs(offsets).max())
        scale = 2.0 ** int(exponent - 1)
        single = np.ascontiguousarray(offsets / scale, dtype=np.float32)
        chunks = self._blocks.distances(single, ~checked, unscored, on_paths)
        largests, squares = zip(*chunks, strict=True)
        largest_ms = scale * np.max(largests, axis=0).astype(float)

        # An agent's error is the filter's plus its offset: |e + o|² = e (e + 2 o) + |o|².
        mean_offset = offsets.mean(axis=1)
        mean_ms = mean_offset if on_paths else self._model.on_paths(mean_offset)
        with_errors_ms2 = float(errors_ms @ (errors_ms + 2 * mean_ms[~unscored]))
        offsets_ms2 = scale * scale * sum(squares) / len(predictions)
        return Comparison(largest_ms, with_errors_ms2 + offsets_ms2)

    def _offsets(
        self, predictions: Sequence[Prediction], filters: Sequence[DeferredFilter]
    ) -> tuple[Floats, bool]:
        """Return a column for each prediction, and whether they are on paths or in coordinates."""
        model = self._model
        pairs = list(zip(predictions, filters, strict=True))
        on_paths = any(own.on_paths or central.model is not model for own, central in pairs)
        if on_paths:
            offsets = [own.delays_ms(model) - central.delays_ms() for own, central in pairs]
        else:
            offsets = [own.values - central.prediction() for own, central in pairs]
        return np.array(offsets).T, on_paths
