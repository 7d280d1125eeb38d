"""What the measured paths say of the usual delay of a path that training never saw.

Usual delays are modelled as a sum of independent Gaussian effects:

    usual delay = a constant + a delay per hop + its links + its two hosts + a part of its own

Each of the last three comes in two kinds: one that a path shares with its reverse, and one that it
does not. The six variances are fitted to the measured paths by maximum likelihood. Conditioning on
those paths then gives the others a mean and a covariance. So a host that joins late starts as a
typical host, and its first probe moves all of its paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.sparse import csr_array, eye_array, hstack

from distkkf.estimation.training.shared_links import host_columns, reverse_paths
from distkkf.support.arrays import Floats, Ints, Mask

_PASSES = 20
_MOST_PATHS_FITTED = 400  # a pass costs their cube
# These are standard deviations, as shares of the typical delay. A few hosts that lie close together
# say little of the next one, so a new host or link is doubted beyond what the fit finds.
_NEW_BOTH_WAYS, _NEW_ONE_WAY = 0.1, 0.01
_LEAST_OWN = 0.01
# The least σ², as a share of the widest doubt. On delays that never move it would be far less, and
# the rounding of that doubt would swamp it.
LEAST_NOISE_BESIDE_DOUBT = 1e-10


class UnseenPrior(NamedTuple):
    """The usual delays of the U paths that were never measured, as a Gaussian."""

    mean_ms: Floats  # U
    covariance_ms2: Floats  # U × U


def unseen_prior(means_ms: Floats, routing: csr_array, ends: Ints | None) -> UnseenPrior:
    """`means_ms` is NaN for a path that was never measured. This forms P × P matrices."""
    effects = _Effects(means_ms, routing, ends)
    seen = ~np.isnan(means_ms)
    columns = hstack([effects.common, effects.fitted()], format="csr")
    covariance = (columns @ columns.T).toarray() + _LEAST_OWN**2 * np.eye(len(seen))
    across = covariance[np.ix_(seen, ~seen)]
    weights = solve(covariance[np.ix_(seen, seen)], across, assume_a="pos")
    margins = effects.margins()[np.flatnonzero(~seen)]
    doubt = covariance[np.ix_(~seen, ~seen)] - across.T @ weights + (margins @ margins.T).toarray()
    return UnseenPrior(
        mean_ms=effects.centre_ms + effects.scale_ms * (effects.departures[seen] @ weights),
        covariance_ms2=effects.scale_ms**2 * (doubt + doubt.T) / 2,
    )


def new_effects_ms(means_ms: Floats, routing: csr_array, ends: Ints) -> csr_array:
    """Return F, with a row for each path, at a cost linear in paths.

    On the paths of a host or link that was never measured, F Fᵀ is the covariance of the effects
    that were never measured. Elsewhere it is 0.
    """
    effects = _Effects(means_ms, routing, ends)
    margins = effects.margins()
    if not margins.nnz:
        return margins
    least_own = _LEAST_OWN * eye_array(len(means_ms))
    fitted = hstack([effects.fitted(), least_own], format="csr")
    unmeasured = fitted[:, np.flatnonzero(is_uncrossed(fitted, effects.seen))]
    is_affected = margins.sum(axis=1) > 0
    columns = hstack([unmeasured.multiply(is_affected[:, None]), margins], format="csr")
    columns.eliminate_zeros()
    return effects.scale_ms * columns


def is_uncrossed(columns: csr_array, seen: Mask) -> Mask:
    """Return which columns no measured path has a part in."""
    return columns.T @ seen.astype(float) == 0


class _Effects:
    """The effects, as matrices with a row for each path. The unit is the typical delay."""

    def __init__(self, means_ms: Floats, routing: csr_array, ends: Ints | None) -> None:
        paths = len(means_ms)
        self.seen = ~np.isnan(means_ms)
        self.centre_ms = means_ms[self.seen].mean()
        self.scale_ms = np.sqrt(np.mean(means_ms[self.seen] ** 2)) or 1.0
        self.departures = (means_ms - self.centre_ms) / self.scale_ms

        hops = routing.sum(axis=1)
        more_hops = hops / hops[self.seen].mean() - 1
        self.common = csr_array(np.column_stack([np.ones(paths), more_hops]))

        ends = np.zeros((2, paths), dtype=np.intp) if ends is None else ends
        self._links = routing
        self._hosts = hstack([host_columns(hosts) for hosts in ends], format="csr")
        self._own = eye_array(paths, format="csr")
        reverse = reverse_paths(ends)
        has_reverse = np.flatnonzero(reverse >= 0)
        entries = np.ones(len(has_reverse)), (has_reverse, reverse[has_reverse])
        self._both_ways = self._own + csr_array(entries, shape=(paths, paths))

    def fitted(self) -> csr_array:
        """Return the effects side by side, each times its fitted standard deviation."""
        kinds = []
        for one_way in self._links, self._hosts, self._own:
            kinds += [one_way, self._both_ways @ one_way]
        deviations = np.sqrt(self._variances(kinds))
        scaled = [deviation * kind for deviation, kind in zip(deviations, kinds, strict=True)]
        return hstack(scaled, format="csr")

    def margins(self) -> csr_array:
        """Return the further doubt about each new host and link. It is 0 on measured paths."""
        shared = hstack([self._links, self._hosts], format="csr")
        new = shared[:, np.flatnonzero(is_uncrossed(shared, self.seen))]
        both_ways = (self._both_ways @ new).multiply(~self.seen[:, None])
        return hstack([_NEW_ONE_WAY * new, _NEW_BOTH_WAYS * both_ways], format="csr")

    def _variances(self, kinds: list[csr_array]) -> Floats:
        """As in the other fits, a pass multiplies each variance by found / expected."""
        # The draw only has to avoid any pattern in the order of the paths.
        sample = np.random.default_rng(0).permutation(np.flatnonzero(self.seen))
        sample = sample[:_MOST_PATHS_FITTED]
        departures = self.departures[sample]

        def gram(columns: csr_array) -> Floats:
            return (columns[sample] @ columns[sample].T).toarray()

        grams = np.array([gram(kind) for kind in kinds])
        known = gram(self.common) + _LEAST_OWN**2 * np.eye(len(sample))
        mean_sizes = grams.trace(axis1=1, axis2=2) / len(sample)
        variances = np.mean(departures**2) / len(kinds) / mean_sizes
        for _ in range(_PASSES):
            precision = np.linalg.inv(known + np.tensordot(variances, grams, 1))
            score = precision @ departures
            found = np.maximum(grams @ score @ score, 0)
            expected = np.tensordot(grams, precision)
            variances *= found / expected
        return variances
