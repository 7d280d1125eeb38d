"""An orthonormal basis U for the range of Φ, which is never formed on paths.

d = Φ y_s has a value for each of P paths, but lies in a space of at most min(S, n) dimensions. With
Σ = L Lᵀ, take the singular value decomposition Φ L = U s Vᵀ. Then d's coordinates are

    Uᵀ d = T y_s          with T = s Vᵀ L⁻¹

L makes the innovations white, so s is each coordinate's standard deviation. The first few are
large and most are small, which suits a code of variable length.

The decomposition leaves signs open, and any rotation among equal singular values. Hosts whose
arithmetic differs in the last digits could settle those otherwise. So each group of nearly equal
values is turned to a fixed direction, which depends only on the space that the group spans.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from distkkf.estimation.filter.step import Step
from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen

# Both are shares of the largest singular value.
_ROUNDING = 1e-12  # smaller values are rounding errors
_LEAST_GAP = 1e-4  # between two groups; a group's space is then right to 1e-12
_NAME_DIGITS = 3


class RangeBasis(NamedTuple):
    """The way from measurements to coordinates, and back."""

    to_coordinates: Floats  # T: r × S
    to_measurements: Floats  # S × r; T times this is the identity
    name: bytes  # the same for hosts that have derived the same basis


def range_basis(step: Step) -> RangeBasis:
    probes = len(step.observed)
    if not probes:
        return RangeBasis(np.empty((0, 0)), np.empty((0, 0)), b"")
    root = step.innovation_root()
    # Φ L = H B Hsᵀ L⁻ᵀ. A shorter matrix with the same Gram matrix has the same s and V.
    response = step.path_response()
    if not len(response):  # H is all zeros
        response = np.zeros((1, probes))
    whitened = solve_triangular(root, response.T, lower=True)
    v, s, _ = np.linalg.svd(whitened, full_matrices=False)
    rank = max(int(np.count_nonzero(s > _ROUNDING * s[0])), 1)
    v, s = v[:, :rank], s[:rank]
    forward = solve_triangular(root, v * s, lower=True, trans="T").T
    backward = np.divide(root @ v, s, out=np.zeros_like(v), where=s > 0)

    edges = [0, *(1 + np.flatnonzero(s[:-1] - s[1:] > _LEAST_GAP * s[0])).tolist(), rank]
    directions = _directions(probes, rank)
    for start, end in pairwise(edges):
        turn = _turn_towards(forward[start:end] @ directions[:, start:end])
        forward[start:end] = turn.T @ forward[start:end]
        backward[:, start:end] = backward[:, start:end] @ turn
    return RangeBasis(forward, backward, _name(edges, forward, directions))


@lru_cache(2)
def _directions(probes: int, rank: int) -> Floats:
    """Any will do; the fixed seed gives all agents the same. A column does not depend on `rank`."""
    return frozen(np.random.default_rng(0).standard_normal((rank, probes)).T)


def _turn_towards(images: Floats) -> Floats:
    """Return the rotation after which `images` is triangular, with a positive diagonal."""
    turn, triangle = np.linalg.qr(images)
    return turn * np.where(triangle.diagonal() < 0, -1.0, 1.0)


def _name(edges: list[int], forward: Floats, directions: Floats) -> bytes:
    """The groups, and one rough figure of the whole. Rounding errors change neither."""
    figure = np.sum(forward * directions.T)
    return repr((edges, f"{figure:.{_NAME_DIGITS}g}")).encode()
