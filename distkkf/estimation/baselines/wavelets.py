"""Compressed network monitoring (Coates, Pointurier and Rabbat), as Section V describes it.

Delays are taken to be sparse in a basis H of diffusion wavelets on the graph whose vertices are
paths, with overlapping routes close together. A slot's prediction is H L β for the β of least
ℓ1 norm that reproduces the measurements, where L weights a wavelet of scale k by 2ᵏ.
"""

from collections import deque

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from distkkf.estimation.baselines.simple import spanning_rows
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError, RunError

MOST_UNKNOWNS = 2500  # paths × window

_TEMPORAL_WEIGHT = 0.5  # between a path and itself one slot later
_PRECISION = 1e-4  # a direction that diffusion shrinks below this belongs to a finer scale
_SCALES = 10
_BALANCE_TOLERANCE = 1e-12
_TIE_BREAK = 1e-9


class Wavelets:
    """Predict each slot from the measurements of the last `window` slots.

    The window slides, and only its newest slot is reported, so no prediction uses a later slot.
    A window with no measurement repeats the last prediction.
    """

    def __init__(self, routing: csr_array, window: int) -> None:
        self._paths = routing.shape[0]
        if self._paths * window > MOST_UNKNOWNS:
            raise InputError(
                f"wavelets over {window} slot(s) handle at most {MOST_UNKNOWNS // window:,} "
                f"paths, and there are {self._paths:,}; remove them from output.baselines"
            )
        basis, scales = diffusion_wavelets(diffusion_operator(routing, window))
        self._dictionary = basis * 2.0**scales
        nothing = np.empty(0, dtype=np.intp), np.empty(0)
        self._recent = deque([nothing] * window, maxlen=window)
        self._predicted_ms = np.zeros(self._paths)

    def update(self, observed: Ints, measured_ms: Floats) -> Floats:
        """Take in one slot's measurements, none of them NaN, and predict every path in it."""
        self.record(observed, measured_ms)
        rows = [paths + place * self._paths for place, (paths, _) in enumerate(self._recent)]
        values_ms = np.concatenate([values for _, values in self._recent])
        if len(values_ms):
            weights = _least_l1_solution(self._dictionary[np.concatenate(rows)], values_ms)
            self._predicted_ms = self._dictionary[-self._paths :] @ weights
        return self._predicted_ms

    def record(self, observed: Ints, measured_ms: Floats) -> None:
        """Take in a slot whose prediction is not wanted, which spares its linear programme."""
        self._recent.append((observed, measured_ms))

    def schedule(self, count: int) -> list[Ints]:
        """Return the method's own choice of `count` paths for each slot of a window, to repeat.

        It is network kriging's subset selection, on H L in place of R. A slot's rows are chosen
        for what they add to the rows of the slots before it.
        """
        dictionary = self._dictionary.copy()
        chosen = []
        for start in range(0, len(dictionary), self._paths):
            chosen.append(spanning_rows(dictionary[start : start + self._paths], count))
            covered, _ = qr(dictionary[start + chosen[-1]].T, mode="economic")
            dictionary -= dictionary @ covered @ covered.T
        return chosen


def diffusion_operator(routing: csr_array, window: int) -> Floats:
    """Return the doubly stochastic diffusion over `window` copies of the paths, oldest first."""
    gram = (routing @ routing.T).toarray()
    hops = gram.diagonal()
    overlap = gram / np.maximum(hops[:, None] + hops - gram, 1)
    np.fill_diagonal(overlap, 1)
    adjacent = np.eye(window, k=1) + np.eye(window, k=-1)
    weights = np.kron(np.eye(window), overlap)
    weights += _TEMPORAL_WEIGHT * np.kron(adjacent, np.eye(len(gram)))
    # Sinkhorn balancing, in the symmetric form. The positive diagonal makes it converge.
    scale = np.ones(len(weights))
    while np.abs((sums := scale * (weights @ scale)) - 1).max() > _BALANCE_TOLERANCE:
        scale /= np.sqrt(sums)
    return weights * np.outer(scale, scale)


def diffusion_wavelets(operator: Floats) -> tuple[Floats, Ints]:
    """Return an orthonormal basis, as columns from fine to coarse, and each column's scale.

    Scale k holds what survives the operator's power 2ᵏ⁻¹ but not its power 2ᵏ.
    """
    smooth = np.eye(len(operator))  # the scaling functions of the current scale
    levels: list[Floats] = []
    while len(levels) < _SCALES and smooth.shape[1] > 1:
        kept = _pivoted_span(operator)
        levels.append(smooth @ _pivoted_span(np.eye(len(kept)) - kept @ kept.T))
        smooth = smooth @ kept
        operator = np.linalg.matrix_power(kept.T @ operator @ kept, 2)
    levels.append(smooth)
    sizes = [level.shape[1] for level in levels]
    return np.hstack(levels), np.repeat(np.arange(len(levels)), sizes)


def _pivoted_span(matrix: Floats) -> Floats:
    """Return a localised orthonormal basis of the columns, to the working precision."""
    # Symmetric routes give columns of equal norm. Tilt them, so that rounding picks no pivot.
    tilt = 1 - _TIE_BREAK * np.arange(len(matrix))
    vectors, triangle, _ = qr(matrix * tilt, pivoting=True)
    return vectors[:, np.abs(triangle.diagonal()) > _PRECISION]


def _least_l1_solution(matrix: Floats, values: Floats) -> Floats:
    """Return the x of least ℓ1 norm with matrix x = values."""
    from scipy.optimize import linprog  # slow to load, and seldom needed

    size = np.abs(values).max() or 1.0  # the solver's tolerances are absolute
    result = linprog(
        np.ones(2 * matrix.shape[1]),
        A_eq=np.hstack([matrix, -matrix]),
        b_eq=values / size,
        options={"presolve": False},
    )
    if not result.success:
        raise RunError(f"the wavelet baseline's linear programme failed: {result.message}")
    positive, negative = np.split(result.x, 2)
    return size * (positive - negative)
