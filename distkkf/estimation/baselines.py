"""The cheap predictors that the filter is scored against."""

from typing import Protocol

import numpy as np
from scipy.linalg import lstsq, qr
from scipy.sparse import csr_array

from distkkf.arrays import Floats, Ints

# G holds small integers: a singular value this far below the largest is a rounded zero.
_RANK_TOLERANCE = 1e-10


class Baseline(Protocol):
    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        """Take in one slot's measurements, none of them NaN, and predict every path in it.

        The result is finite, and later calls leave it unchanged.
        """


class LastValue:
    """The last value seen on each path. A path never seen gets the mean of the others."""

    def __init__(self, paths: int) -> None:
        self._last_ms = np.full(paths, np.nan)

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        self._last_ms[observed] = measured_ms
        return _fill_unseen(self._last_ms)


class TrainingMean:
    """Each path's mean over the training slots or, where there are none, over all slots so far.

    A path never seen gets the mean of the others.
    """

    def __init__(self, paths: int, training_slots: int) -> None:
        self._slots_left = training_slots or np.inf
        self._counts = np.zeros(paths)
        self._totals_ms = np.zeros(paths)
        self._means_ms = np.full(paths, np.nan)

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        if self._slots_left:
            self._slots_left -= 1
            self._counts[observed] += 1
            self._totals_ms[observed] += measured_ms
            self._means_ms[observed] = self._totals_ms[observed] / self._counts[observed]
        return _fill_unseen(self._means_ms)


class NetworkKriging:
    """Network kriging (Chua, Kolaczyk and Crovella): ŷ = G Sᵀ (S G Sᵀ)⁺ ys, slot by slot.

    A slot with no measurement repeats the last prediction.
    """

    def __init__(self, routing: csr_array) -> None:
        self._routing = routing
        self._predicted_ms = np.zeros(routing.shape[0])

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        if len(observed):
            rows = self._routing[observed].toarray()
            weights = lstsq(
                rows @ rows.T,
                measured_ms,
                cond=_RANK_TOLERANCE,
                lapack_driver="gelsy",
                check_finite=False,
            )[0]
            self._predicted_ms = self._routing @ (weights @ rows)
        return self._predicted_ms


def kriging_paths(routing: csr_array, count: int) -> Ints:
    """Return network kriging's own choice of `count` paths, in rising order."""
    return spanning_rows(routing.toarray(), count)


def spanning_rows(matrix: Floats, count: int) -> Ints:
    """Return `count` rows that best span the leading singular vectors, in rising order.

    This is subset selection by QR with column pivoting. It can pick no more rows than the rank,
    so beyond that it starts again on the rows that are left.
    """
    left = np.arange(len(matrix))
    while (wanted := min(count - len(matrix) + len(left), len(left))) > 0:
        vectors, values, _ = np.linalg.svd(matrix[left], full_matrices=False)
        wanted = min(wanted, max(1, int((values > _RANK_TOLERANCE * values[0]).sum())))
        _, pivots = qr(vectors[:, :wanted].T, mode="r", pivoting=True)
        left = np.delete(left, pivots[:wanted])
    return np.setdiff1d(np.arange(len(matrix)), left)


def _fill_unseen(values_ms: Floats) -> Floats:
    unseen = np.isnan(values_ms)
    filled_ms = values_ms.copy()
    if unseen.any():
        filled_ms[unseen] = 0.0 if unseen.all() else values_ms[~unseen].mean()
    return filled_ms
