"""Guesses each path's usual delay from those of the others.

Three guesses are added up, each fitted to what those before it leave:

1. a delay for each link, source and target;
2. a product of low rank, with a vector for each source and for each target;
3. a share of what is left on the reverse path.

How strongly the first two are held back is chosen on paths that they have not seen. The error on
those says how far to trust the guess.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import lsqr

from distkkf.estimation.training.shared_links import reverse_paths, with_hosts
from distkkf.estimation.training.unseen import is_uncrossed
from distkkf.support.arrays import Floats, Ints, Mask

_ONE_HELD_OUT_IN = 5
_LINK_RIDGES = (0.01, 0.3, 3.0)  # in paths
_RANK = 8
_FACTOR_RIDGES = (0.3, 1.0, 3.0, 10.0)  # in typical residuals
_SWEEPS = 12
_MOST_ITERATIONS = 200


class Guess(NamedTuple):
    """Every path's usual delay as the others suggest it, and how far to trust that."""

    delays_ms: Floats  # P
    error_ms2: float  # the mean square on paths that were held out


def first_guess(means_ms: Floats, routing: csr_array, ends: Ints) -> Guess:
    """`means_ms` is NaN for a path that was never measured."""
    seen = ~np.isnan(means_ms)
    links, reverse = with_hosts(routing, ends), reverse_paths(ends)
    if is_uncrossed(routing, seen).any():
        # With a delay per hop, a link that was never measured counts as a typical one, not as 0.
        hops = routing.sum(axis=1)
        more_hops = hops - hops[seen].mean()
        links = hstack([links, csr_array(more_hops[:, None])], format="csr")
    # The draw only has to avoid any pattern in the order of the paths.
    held_out = np.random.default_rng(0).permutation(np.flatnonzero(seen))
    held_out = held_out[: len(held_out) // _ONE_HELD_OUT_IN]
    rest = seen.copy()
    rest[held_out] = False
    trial_ms, guess_ms = (np.full(len(seen), means_ms[known].mean()) for known in (rest, seen))
    if not len(held_out):
        return Guess(guess_ms, float(means_ms[seen].var()))

    def error_ms2(change_ms: Floats) -> float:
        return float(np.mean((means_ms - trial_ms - change_ms)[held_out] ** 2))

    for fit, layout, settings in (
        (_on_links, links, _LINK_RIDGES),
        (_of_low_rank, ends, _FACTOR_RIDGES),
        (_from_reverse, reverse, (0.5, 1.0)),
    ):
        changes_ms = {each: fit(means_ms - trial_ms, rest, layout, each) for each in settings}
        best = min(settings, key=lambda each: error_ms2(changes_ms[each]))
        if error_ms2(changes_ms[best]) < error_ms2(0 * trial_ms):
            trial_ms += changes_ms[best]
            guess_ms += fit(means_ms - guess_ms, seen, layout, best)
    return Guess(guess_ms, error_ms2(0 * trial_ms))


def _on_links(left_ms: Floats, known: Mask, links: csr_array, ridge: float) -> Floats:
    rows = links[np.flatnonzero(known)]
    return links @ lsqr(rows, left_ms[known], ridge**0.5, iter_lim=_MOST_ITERATIONS)[0]


def _of_low_rank(left_ms: Floats, known: Mask, ends: Ints, ridge: float) -> Floats:
    """Alternating least squares."""
    scale_ms, hosts = np.sqrt(np.mean(left_ms[known] ** 2)) or 1.0, ends.max() + 1
    values = csr_array((left_ms[known] / scale_ms, ends[:, known]), shape=(hosts, hosts))
    present = csr_array((np.ones(known.sum()), ends[:, known]), shape=(hosts, hosts))
    factors = np.random.default_rng(0).normal(size=(2, hosts, _RANK)) / _RANK**0.5
    for _ in range(_SWEEPS):
        for side, (sums, counts) in enumerate([(values, present), (values.T, present.T)]):
            others = factors[1 - side]
            grams = counts @ (others[:, :, None] * others[:, None]).reshape(hosts, -1)
            grams = grams.reshape(hosts, _RANK, _RANK) + ridge * np.eye(_RANK)
            factors[side] = np.linalg.solve(grams, (sums @ others)[..., None])[..., 0]
    return scale_ms * np.einsum("pk,pk->p", factors[0, ends[0]], factors[1, ends[1]])


def _from_reverse(left_ms: Floats, known: Mask, reverse: Ints, share: float) -> Floats:
    return np.where((reverse >= 0) & known[reverse], share * left_ms[reverse], 0.0)
