"""Measurements as they were read, each at its own time: what every format comes down to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distkkf.network.names import Pair
from distkkf.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Records:
    """N measurements. Paths from a host to itself are still among them."""

    origin: str  # where they came from, for messages
    pairs: list[Pair]  # P
    path: Ints  # N, as indices into `pairs`
    time: Floats  # N, in epoch seconds, or else slot numbers
    delay_ms: Floats  # N, NaN for a probe that was lost
    numbered: bool  # the times are slot numbers
    description: str  # the format, the columns taken and the unit
    locate: Callable[[int], str] | None = None  # names the file and line of a measurement
    date_doubt: str = ""  # why the times, though rightly spaced, may lie on another date

    def place(self, at: int | None = None) -> str:
        """Name a measurement, or all of them, at the head of a message."""
        return self.origin if at is None or self.locate is None else self.locate(at)

    def clashes(self) -> Ints:
        """Pairs of measurements, K × 2, that give one path two values at one time."""
        present = np.flatnonzero(~np.isnan(self.delay_ms))
        order = present[np.lexsort((self.time[present], self.path[present]))]
        clash = (np.diff(self.path[order]) == 0) & (np.diff(self.time[order]) == 0)
        clash &= np.diff(self.delay_ms[order]) != 0
        return np.column_stack([order[:-1][clash], order[1:][clash]])
