"""Fits in the course of a run: on the latest slots, with the state that the new model leads to."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.training.measurements import LEAST_SLOTS
from distkkf.support.arrays import Floats, Ints

Window = Mapping[int, tuple[Ints, Floats]]  # by slot: some paths, and their values in ms

_FITS_KEPT = 2


@dataclass(frozen=True, eq=False)
class Learning:
    """All that agents and the reference know beforehand of how to fit."""

    fit: Callable[[Floats], Model]
    fit_slots: tuple[int, ...]  # before each of these a fit is due
    window_slots: int
    central_ms: Floats  # the first slots × paths, if a centre trained on them and handed them out
    _recent: dict[bytes, State] = field(default_factory=dict)  # a fit is pure, and slow

    def due(self, slot: int) -> int:
        """Return how many fits are due by this slot."""
        return bisect_right(self.fit_slots, slot)

    def extended(self, window: Window, slot: int, paths: Ints, values_ms: Floats) -> Window:
        """Return the window with one more slot, and without the one that no fit will take."""
        extended = {**window, slot: (paths, values_ms)}
        extended.pop(slot - self.window_slots, None)
        return extended

    def table_ms(self, slot: int, windows: Iterable[Window]) -> Floats:
        """Return the latest slots before this one × paths, with NaN where no window has a value."""
        first = slot - self.window_slots
        table_ms = np.full((self.window_slots, self.central_ms.shape[1]), np.nan)
        table_ms[: len(self.central_ms[first:])] = self.central_ms[first:]
        for window in windows:
            for number, (paths, values_ms) in window.items():
                if number >= first:
                    table_ms[number - first, paths] = values_ms
        return np.where(np.isnan(table_ms), np.nan, table_ms)  # one kind of NaN, for the key below

    def fitted(self, table_ms: Floats) -> State | None:
        """Return the new model's filter after these slots; None if they are too few to fit."""
        if np.count_nonzero(~np.isnan(table_ms).all(axis=1)) < LEAST_SLOTS:
            return None
        if (key := table_ms.tobytes()) not in self._recent:
            kkf = Filter(self.fit(table_ms), keeps_steps=False)
            state, paths = kkf.start(), np.arange(table_ms.shape[1])
            for values_ms in table_ms:
                state = kkf.advance(state, paths, values_ms)
            self._recent[key] = state
            if len(self._recent) > _FITS_KEPT:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]
