"""Online matrix factorisation: the delay from s to t is mean + as + bt + us · vt.

The product, and its fit to what was lately measured on each path, are as in DMFSGD (Liao, Du,
Geurts and Leduc). Two things differ, each to lower the squared error. In place of gradient steps, a
slot takes one sweep of alternating least squares, which a central monitor can afford. And the
offsets a and b follow each slot's probes alone, so a change at a host moves all its paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.baselines.simple import Contest, PathAverages
from distkkf.support.arrays import Floats, Ints


class Recall(NamedTuple):
    """How past probes count."""

    rate: float  # of each path's moving average
    stiffness: float  # an offset resists change as would so many probes; infinite: no offsets
    ageing: float = 0.0  # a path's weight is its age to minus this power


class Size(NamedTuple):
    """How much the product may express."""

    rank: int
    ridge: float  # in standard deviations of the delays


# The first of each is used until the probes prefer another.
_RECALLS = (
    Recall(0.3, np.inf),
    Recall(1.0, np.inf),
    Recall(0.05, np.inf),
    Recall(1.0, np.inf, ageing=1.0),
    Recall(1.0, 0.3),
    Recall(0.3, 0.3),
    Recall(0.3, 3.0),
    Recall(0.05, 1.0),
)
_SIZES = (Size(16, 0.1), Size(16, 0.001), Size(8, 0.5), Size(3, 0.1))
_OFFSET_SWEEPS = 10
_RECENCY = 3
_FRESH = 1e-3  # of the first draw is added in each sweep, or a factor that fell to 0 stays there


class Factorisation:
    """Runs every pair of recall and size side by side, and keeps the best in training."""

    def __init__(self, sources: Ints, targets: Ints, training_slots: int) -> None:
        self._ends = np.array([sources, targets])
        self._families = [_Family(self._ends, recall) for recall in _RECALLS]
        self._contest = Contest(len(_RECALLS) * len(_SIZES), training_slots, _RECENCY)

    @property
    def settings(self) -> tuple[Recall, Size]:
        """Those in use."""
        family, size = divmod(self._contest.best, len(_SIZES))
        return _RECALLS[family], _SIZES[size]

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        if self._contest.is_open:
            foreseen_ms = [family.foreseen_ms(observed, measured_ms) for family in self._families]
            self._contest.add(np.vstack(foreseen_ms) - measured_ms)
        recall, size = self.settings
        if not self._contest.is_open:
            self._families = [family for family in self._families if family.recall == recall]
            self._families[0].keep_only(size)
        if len(observed):
            for family in self._families:
                family.learn(observed, measured_ms)
        best = next(family for family in self._families if family.recall == recall)
        return best.delays_ms(size)


class _Family:
    """The factorisations of every size that share one recall, and so their offsets and averages."""

    def __init__(self, ends: Ints, recall: Recall) -> None:
        self.recall, self._ends, self._hosts = recall, ends, ends.max() + 1
        self._averages = PathAverages(ends.shape[1], [recall.rate])  # of delays less offsets
        self._ages = np.full(ends.shape[1], np.inf)  # in slots with a measurement
        self._mean_ms, self._offsets_ms = 0.0, np.zeros((2, self._hosts))
        self._factors = {size: np.zeros((2, self._hosts, size.rank)) for size in _SIZES}
        # The draw only breaks symmetry.
        self._draw = np.random.default_rng(0).normal(size=(self._hosts, max(_SIZES).rank))

    def keep_only(self, size: Size) -> None:
        self._factors = {size: self._factors[size]}

    def delays_ms(self, size: Size, paths: Ints | slice = slice(None)) -> Floats:
        ends, (of_sources, of_targets) = self._ends[:, paths], self._factors[size]
        products_ms = np.einsum("pr,pr->p", of_sources[ends[0]], of_targets[ends[1]])
        return self._mean_ms + _on_paths(self._offsets_ms, ends) + products_ms

    def foreseen_ms(self, observed: Ints, measured_ms: Floats) -> Floats:
        """Return sizes × probes, with offsets that have learnt from the other half of the probes.

        Unmeasured paths gain from their own slot's offsets, which the past alone would not show.
        """
        moves_ms = np.zeros(len(observed))
        for half, other in (np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2]):
            changes_ms = self._offset_changes_ms(observed[other], measured_ms[other])
            moves_ms[half] = _on_paths(changes_ms, self._ends[:, observed[half]])
        return np.array([self.delays_ms(size, observed) for size in self._factors]) + moves_ms

    def learn(self, observed: Ints, measured_ms: Floats) -> None:
        self._offsets_ms += self._offset_changes_ms(observed, measured_ms)
        offsets_ms = _on_paths(self._offsets_ms, self._ends[:, observed])
        self._averages.add(observed, measured_ms - offsets_ms)
        self._ages += 1
        self._ages[observed] = 1
        self._sweep()

    def _offset_changes_ms(self, observed: Ints, measured_ms: Floats) -> Floats:
        """Return the ridge fit of the offsets to what has changed on paths seen before."""
        changes_ms = np.zeros_like(self._offsets_ms)
        if np.isinf(self.recall.stiffness):
            return changes_ms
        known = np.isfinite(self._ages[observed])
        ends = self._ends[:, observed[known]]
        errors_ms = measured_ms[known] - self._averages.means_ms[0, observed[known]]
        errors_ms -= _on_paths(self._offsets_ms, ends)
        weights = [np.bincount(end, minlength=self._hosts) + self.recall.stiffness for end in ends]
        for own, other in ((0, 1), (1, 0)) * _OFFSET_SWEEPS:
            left_ms = errors_ms - changes_ms[other][ends[other]]
            changes_ms[own] = np.bincount(ends[own], left_ms, self._hosts) / weights[own]
        return changes_ms

    def _sweep(self) -> None:
        """Solve for the sources' factors given the targets', and then the other way."""
        seen = np.isfinite(self._ages)
        values_ms = self._averages.means_ms[0, seen]
        self._mean_ms, spread_ms = values_ms.mean(), values_ms.std()
        weights = self._ages[seen] ** -self.recall.ageing
        weights /= weights.mean()
        by_source = [
            csr_array((entries, tuple(self._ends[:, seen])), shape=(self._hosts, self._hosts))
            for entries in (weights, weights * (values_ms - self._mean_ms))
        ]
        by_target = [matrix.T for matrix in by_source]
        for (rank, ridge), factors in self._factors.items():
            if spread_ms:
                start = factors[1] + _FRESH * np.sqrt(spread_ms) * self._draw[:, :rank]
                factors[0] = _ridge_fit(by_source, start, ridge * spread_ms)
                factors[1] = _ridge_fit(by_target, factors[0], ridge * spread_ms)
            else:
                factors[:] = 0


def _on_paths(offsets_ms: Floats, ends: Ints) -> Floats:
    return offsets_ms[0][ends[0]] + offsets_ms[1][ends[1]]


def _ridge_fit(weighted: list[csr_array], others: Floats, ridge_ms: float) -> Floats:
    """Return each row's factors. `weighted` is the weights, and the weights times the values."""
    weights, values_ms = weighted
    hosts, rank = others.shape
    grams = weights @ (others[:, :, None] * others[:, None, :]).reshape(hosts, -1)
    grams[:, :: rank + 1] += ridge_ms
    moments = (values_ms @ others)[..., None]
    return np.linalg.solve(grams.reshape(hosts, rank, rank), moments)[..., 0]
