"""Greedy D-optimal path selection (Section IV of the paper).

Let C = H B Hᵀ + diag(σ²) be the covariance of this slot's delays, given the earlier slots. The
log determinant of the error covariance on the unmeasured paths is log det C - log det C_SS, so the
best set S has the largest log det C_SS. Adding a path multiplies that determinant by the path's
variance given those already chosen: the greedy rule is a pivoted Cholesky factorisation of C.
The factor is kept in the model's coordinates, so on links nothing is P × P or P × S.

Every rule takes `allowed`, the paths that may be picked. A budget above those takes them all.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats, Ints, Mask

# Scores this close, relatively, are tied, and the lowest index wins. Symmetry makes exact ties
# common; the margin is far above rounding, so that every host resolves them alike.
_TIE = 1e-7
# Conditioning subtracts, so its rounding error is relative to the variance it started from.
_CANCELLATION = 1e-13
# With more paths than this, only the most uncertain are brought up to date after every pick.
_SHORTLIST = 4096


def greedy_paths(model: Model, covariance: Floats, count: int, allowed: Mask | None = None) -> Ints:
    """Return `count` paths in the order picked, from M(t-1)."""
    return _pivots(model, covariance, np.zeros(model.paths, dtype=np.intp), count, allowed)


def greedy_paths_per_node(
    model: Model, covariance: Floats, owner: Ints, quota: int, allowed: Mask | None = None
) -> Ints:
    """Return `quota` paths of each owner, or all that it has, in the order picked."""
    return _pivots(model, covariance, owner, quota, allowed)


def weighted_paths(
    model: Model, covariance: Floats, weights: Floats, count: int, allowed: Mask | None = None
) -> Ints:
    """Return `count` paths in the order picked, by conditional variance times `weights`."""
    group = np.zeros(model.paths, dtype=np.intp)
    return _pivots(model, covariance, group, count, allowed, weights)


def greedy_nodes(
    model: Model, covariance: Floats, owner: Ints, count: int, allowed: Mask | None = None
) -> Ints:
    """Return `count` owners, each to measure all its allowed paths, in the order picked.

    A node's gain is log det(C_vv / σ²) given the nodes before it, with the least σ² of any path.
    The first pick is therefore the exact optimum for one node.
    """
    model, covariance = model.one_slot(covariance)
    signal = model.carry_covariance(covariance) + model.spatial_noise
    paths = np.arange(model.paths) if allowed is None else np.flatnonzero(allowed)
    nodes, sizes = np.unique(owner[paths], return_counts=True)
    owned = np.split(paths[np.argsort(owner[paths], kind="stable")], np.cumsum(sizes)[:-1])
    least_noise_ms2 = model.probe_noise_ms2[model.measurable].min()
    # Gains only fall, so a stale one is an upper bound and most need no second look.
    gains = np.full(len(nodes), np.inf)
    picks: list[int] = []
    while len(picks) < min(count, len(nodes)):
        floor = -1.0  # below every gain, and then the least gain that ties with the best
        for node in np.argsort(-gains):
            if gains[node] < floor:
                break
            pivots = _block_factor(model, signal, owned[node]).diagonal()
            gains[node] = np.log(pivots**2 / least_noise_ms2).sum()
            floor = max(floor, gains[node] - _TIE * sizes.max())
        pick = int(np.argmax(gains >= floor))
        picks.append(pick)
        gains[pick] = -np.inf
        factor = _block_factor(model, signal, owned[pick])
        whitened = solve_triangular(factor, model.on_paths(signal, owned[pick]), lower=True)
        signal -= whitened.T @ whitened
    return nodes[picks]


def _block_factor(model: Model, signal: Floats, paths: Ints) -> Floats:
    """Return the lower Cholesky factor of C on `paths`."""
    block = model.on_paths(model.on_paths(signal, paths).T, paths)
    return cholesky(block + np.diag(model.probe_noise_ms2[paths]), lower=True, check_finite=False)


def _pivots(
    model: Model,
    covariance: Floats,
    group: Ints,
    quota: int,
    allowed: Mask | None,
    weights: Floats | None = None,
) -> Ints:
    """Return the pivots of C's Cholesky factorisation, taking at most `quota` from each group.

    A path's score is its conditional variance times its weight.
    """
    model, covariance = model.one_slot(covariance)
    weights = np.ones(model.paths) if weights is None else weights
    signal = model.carry_covariance(covariance) + model.spatial_noise
    scores = weights * (model.path_variances(signal) + model.probe_noise_ms2)
    if allowed is not None:
        scores[~allowed] = -np.inf
    rounding = _CANCELLATION * scores.max(initial=0)
    room = np.minimum(np.bincount(group[scores > -np.inf], minlength=group.max() + 1), quota)
    factor = np.empty((room.sum(), model.coordinates))
    picks: list[int] = []
    while len(picks) < len(factor):
        start = len(picks)
        shortlist, best_outside = _shortlist(scores, rounding)
        rows = None if model.basis is None else _rows(model.basis, shortlist)
        current, groups, listed_weights = scores[shortlist], group[shortlist], weights[shortlist]
        while len(picks) < len(factor):
            floor = _tie_floor(current.max(), rounding)
            if floor <= best_outside:
                break
            place = int(np.argmax(current >= floor))
            path = shortlist[place]
            column = _next_column(model, signal, factor[: len(picks)], path)
            factor[len(picks)] = column
            picks.append(path)
            current -= listed_weights * (column[shortlist] if rows is None else rows @ column) ** 2
            current[place] = -np.inf
            room[group[path]] -= 1
            if not room[group[path]]:
                current[groups == group[path]] = -np.inf
        if len(picks) < len(factor):
            for column in factor[start : len(picks)]:
                scores -= weights * model.on_paths(column) ** 2
            scores[picks] = scores[room[group] == 0] = -np.inf
    return np.array(picks, dtype=np.intp)


def _tie_floor(best: float, rounding: float) -> float:
    return best - _TIE * abs(best) - rounding


def _shortlist(scores: Floats, rounding: float) -> tuple[Ints, float]:
    """Return the best paths, with all that tie for first, and the best score left."""
    if len(scores) <= _SHORTLIST:
        return np.arange(len(scores)), -np.inf
    cut = np.partition(scores, -_SHORTLIST)[-_SHORTLIST]
    listed = (scores > cut) | (scores >= _tie_floor(scores.max(), rounding))
    return np.flatnonzero(listed), scores.max(where=~listed, initial=-np.inf)


def _rows(basis: csr_array, paths: Ints) -> csr_array:
    return basis if len(paths) == basis.shape[0] else basis[paths]


def _next_column(model: Model, signal: Floats, factor: Floats, path: int) -> Floats:
    """Return the Cholesky column, in the model's coordinates, that measuring `path` adds."""
    if model.basis is None:
        column = signal[path] - factor[:, path] @ factor
        variance = column[path]
    else:
        row = slice(*model.basis.indptr[path : path + 2])
        links = model.basis.indices[row]
        weights = model.basis.data[row]
        column = weights @ signal[links] - (factor[:, links] @ weights) @ factor
        variance = weights @ column[links]
    return column / np.sqrt(max(variance, 0) + model.probe_noise_ms2[path])
