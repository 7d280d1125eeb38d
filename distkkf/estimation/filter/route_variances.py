"""The diagonal of R X Rᵀ for many long routes.

A route that is another one plus a link l has that one's variance, plus X_ll, plus twice l's
covariance with the rest. That takes h entries of X for a route of h links, and not h² / 2. Most
shortest routes have such a parent, even among those of one source. The others are summed in full.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats, Ints

_BUCKETS_A_ROUTE = 32  # a parent that loses its bucket to another is not found, which costs time
_ROUTES_AT_ONCE = 4096


class RouteVariances:
    """Turns a covariance of links into the variance of each route, faster than R X Rᵀ would."""

    def __init__(self, routing: csr_array, first_path: int = 0, end: int | None = None) -> None:
        """`routing` is R, in zeros and ones and with sorted indices."""
        starts = routing.indptr[first_path : None if end is None else end + 1]
        crossed, lengths = routing.indices[starts[0] : starts[-1]], np.diff(starts)
        self._paths, size = len(lengths), routing.shape[1]
        ones = np.ones(len(crossed), bool)  # rows are picked twice, and floats would triple that
        routing = csr_array((ones, crossed, starts - starts[0]), (self._paths, size))
        self._orphans: list[tuple[Ints, Ints]] = []  # by length: paths, and hops × paths of links
        self._children: list[tuple[Ints, Ints]] = []  # by length: paths, and their parents
        link_hashes = np.random.default_rng(0).integers(2**31, size=size, dtype="i4")
        added, shorter_paths, shorter = np.full(self._paths, -1), np.empty(0, int), np.empty((0, 0))
        for hops in np.unique(lengths[lengths > 0]):
            paths = np.flatnonzero(lengths == hops)
            links = routing[paths].indices.reshape(-1, hops)
            if len(shorter) and shorter.shape[1] == hops - 1:
                found, parents, last_links = _find_parents(links, shorter, link_hashes)
                added[paths[found]] = last_links
                self._children.append((paths[found], shorter_paths[parents]))
            if (is_orphan := added[paths] < 0).any():
                self._orphans.append((paths[is_orphan], links[is_orphan].T.astype(np.intp, "C")))
            shorter_paths, shorter = paths, links

        # In the order of the added link, X is read row by row, from the processor's cache.
        by_link = np.argsort(added)[np.count_nonzero(added < 0) :]
        self._additions = []
        for first in range(0, len(by_link), _ROUTES_AT_ONCE):
            paths = by_link[first : first + _ROUTES_AT_ONCE]
            routes = routing[paths]
            entries = routes.indices + np.repeat(added[paths] * size, lengths[paths])
            entries = entries.astype(np.min_scalar_type(size**2))
            self._additions.append((paths, added[paths], entries, routes.indptr[:-1]))

    def __call__(self, covariance: Floats) -> Floats:
        variances, flat, diagonal = np.zeros(self._paths), covariance.ravel(), covariance.diagonal()
        for paths, links in self._orphans:
            total = diagonal[links].sum(axis=0)
            for hop in range(1, len(links)):
                total += 2 * flat.take(links[:hop] + links[hop] * len(covariance)).sum(axis=0)
            variances[paths] = total
        for paths, added, entries, starts in self._additions:
            variances[paths] = 2 * np.add.reduceat(flat.take(entries), starts) - diagonal[added]
        for paths, parents in self._children:
            variances[paths] += variances[parents]
        return variances


def _find_parents(routes: NDArray, shorter: NDArray, link_hashes: NDArray) -> tuple[Ints, ...]:
    """Return the routes that are one of `shorter` plus a link, that one, and the link.

    A route's hash is the sum of its links', so a subtraction gives that of the route less a link.
    """
    known, hashes = link_hashes.take(shorter).sum(axis=1, dtype="i4"), link_hashes.take(routes)
    wanted = hashes.sum(axis=1, dtype="i4", keepdims=True) - hashes
    mask = (1 << (_BUCKETS_A_ROUTE * len(known)).bit_length()) - 1
    buckets = np.zeros(mask + 1, np.int32)
    buckets[known & mask] = np.arange(len(known))
    candidates = buckets.take(wanted & mask)
    each, hop = np.arange(len(routes)), (known.take(candidates) == wanted).argmax(axis=1)
    parents, added = candidates[each, hop], routes[each, hop]
    # The links decide, so that no clash of hashes can give a wrong variance.
    rest = routes[routes != added[:, None]].reshape(len(routes), -1)
    found = np.flatnonzero((rest == shorter[parents]).all(axis=1))
    return found, parents[found], added[found]
