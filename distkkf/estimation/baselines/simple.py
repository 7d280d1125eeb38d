"""The cheap predictors that the filter is scored against."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import lstsq, qr
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats, Ints

# G holds small integers: a singular value this far below the largest is a rounded zero.
_RANK_TOLERANCE = 1e-10
# From the last value to the running mean. The first is used until the probes prefer another.
_RATES = (0.25, 1.0, 0.85, 0.7, 0.5, 0.35, 0.17, 0.1, 0.05, 0.025, 0.01, 0.0)


class Baseline(Protocol):
    """A predictor that the filter is scored against, on the same probes."""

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


class Contest:
    """Chooses among candidates by the squared error with which they foresaw each slot's probes.

    The choice is final once the training slots are over. With none, it is the best so far.
    """

    def __init__(self, candidates: int, training_slots: int, recency: int = 0) -> None:
        """Slot t counts t to the power `recency` times, so that a slow start can be forgiven."""
        self._training_slots, self._recency = training_slots or np.inf, recency
        self._slots = 0
        self._totals_ms2 = np.zeros(candidates)

    @property
    def is_open(self) -> bool:
        return self._slots < self._training_slots

    @property
    def best(self) -> int:
        """The first of those that tie, whatever the rounding."""
        return int(np.argmax(self._totals_ms2 <= self._totals_ms2.min() * (1 + 1e-9)))

    def add(self, errors_ms: Floats) -> None:
        """Count one slot, even an empty one. `errors_ms` is candidates × probes."""
        if self.is_open:
            self._slots += 1
            self._totals_ms2 += float(self._slots) ** self._recency * (errors_ms**2).sum(axis=1)


class PathAverages:
    """Each path's exponentially weighted mean of its own measurements, at several rates."""

    def __init__(self, paths: int, rates: Sequence[float]) -> None:
        self.means_ms = np.full((len(rates), paths), np.nan)  # NaN on a path never seen
        self._kept = 1 - np.array(rates)[:, None]
        self._weights = np.zeros((len(rates), paths))

    def add(self, observed: Ints, measured_ms: Floats) -> None:
        # Dividing by the weight so far keeps the first value from counting more than the others.
        weights = self._weights[:, observed] = self._kept * self._weights[:, observed] + 1
        means_ms = np.nan_to_num(self.means_ms[:, observed])
        self.means_ms[:, observed] = means_ms + (measured_ms - means_ms) / weights


class MovingAverage:
    """Each path's exponentially weighted mean, at the one rate that does best in training.

    A path never seen gets the mean of the others.
    """

    def __init__(self, paths: int, training_slots: int, rates: Sequence[float] = _RATES) -> None:
        self._rates, self._averages = rates, PathAverages(paths, rates)
        self._contest = Contest(len(rates), training_slots)

    @property
    def rate(self) -> float:
        return self._rates[self._contest.best]

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        self._contest.add(np.nan_to_num(self._averages.means_ms[:, observed] - measured_ms))
        self._averages.add(observed, measured_ms)
        return _fill_unseen(self._averages.means_ms[self._contest.best])


class NetworkKriging:
    """Network kriging (Chua, Kolaczyk and Crovella): ŷ = G Sᵀ (S G Sᵀ)⁺ ys, slot by slot.

    A slot with no measurement repeats the last prediction.
    """

    def __init__(self, routing: csr_array) -> None:
        self._routing = routing
        self._predicted_ms = np.zeros(routing.shape[0])

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        if len(observed):
            routes = self._routing[observed]
            rows = routes.toarray()
            weights = lstsq(
                routes @ rows.T,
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
