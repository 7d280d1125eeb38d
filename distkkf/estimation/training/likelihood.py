"""The gradient of the Gaussian log likelihood of components.py's models, in two passes.

For each noise covariance C, the gradient is (found - expected) / 2. `found` sums the outer
products of C⁻¹ times the smoothed noise, and `expected` is what that sum would be, on average,
were the model true. The forward pass is the filter. The backward pass is the disturbance smoother:

    u = Σ⁻¹ e - Kᵀ r        D = Σ⁻¹ + Kᵀ N K
    r ← r + Hsᵀ u           N ← N - Hsᵀ Kᵀ N - N K Hs + Hsᵀ D Hs

and r and N are damped on the way to the slot before. The trend's noise collects r rᵀ and N, and
the white noise on the paths collects u uᵀ and D.

Nearly all of a dense fit's time goes here, so both passes are written out for H = [I I]. M and N
are held as three P × P blocks: level with level, level with burst, and burst with burst. Damping
is then one number a block, and a product with Hs only picks rows.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.symmetric import factor_innovation_covariance, inverse_triangle
from distkkf.estimation.training.progress import Tally
from distkkf.support.arrays import Floats, Ints


class Evidence(NamedTuple):
    """What the data say about a variance: it should grow where `found` exceeds `expected`."""

    found: Floats
    expected: Floats


class _Slot(NamedTuple):
    """What the backward pass needs of one slot of the forward pass, where Σ = L Lᵀ."""

    observed: Ints
    whitener: Floats  # L⁻¹
    rows: Floats  # L⁻¹ Hs A, for the level and for the burst: 2 × S × P
    innovation: Floats  # L⁻¹ e


def evidence(model: Model, training_ms: Floats, tally: Tally) -> Evidence:
    """Return the evidence on the level's, the burst's and the white noise: each 3 × P × P."""
    damping = _burst_damping(model)
    slots = list(_filtered(model, tally.over(training_ms)))[::-1]
    expected = _expected(tally.over(slots), model.paths, damping)
    return Evidence(_found(slots, model.paths, damping), expected)


def left_out_errors_ms(model: Model, training_ms: Floats, tally: Tally) -> Floats:
    """Return each value's error when predicted from earlier slots and the rest of its own."""
    errors_ms = np.full(training_ms.shape, np.nan)
    slots = _filtered(model, tally.over(training_ms))
    for slot, (observed, whitener, _, innovation) in enumerate(slots):
        errors_ms[slot, observed] = innovation @ whitener / np.square(whitener).sum(axis=0)
    return errors_ms


def _burst_damping(model: Model) -> float:
    return float(np.asarray(model.damping)[-1])


def _filtered(model: Model, training_ms: Iterable[Floats]) -> Iterator[_Slot]:
    paths, damping = model.paths, _burst_damping(model)
    level, burst = slice(paths), slice(paths, None)
    level_noise, burst_noise = (model.trend_noise[half, half].copy() for half in (level, burst))
    white_noise = model.spatial_noise[burst, burst] + np.diag(model.probe_noise_ms2)
    prior = model.damp_covariance(model.initial_covariance)
    on_level, across, on_burst = (
        prior[block].copy() for block in ((level, level), (level, burst), (burst, burst))
    )
    trend = np.zeros((2, paths))
    for delays_ms in training_ms:
        on_level += level_noise
        on_burst += burst_noise
        observed = np.flatnonzero(~np.isnan(delays_ms))
        rows = np.empty((2, len(observed), paths))
        np.add(on_level[observed], across.take(observed, axis=1).T, out=rows[0])
        np.add(across[observed], on_burst[observed], out=rows[1])
        covariance = (rows[0] + rows[1] + white_noise[observed]).take(observed, axis=1)
        whitener = inverse_triangle(factor_innovation_covariance(covariance), lower=True)
        rows = whitener @ rows
        innovation = whitener @ (delays_ms - model.mean_ms - trend[0] - trend[1])[observed]
        yield _Slot(observed, whitener, rows, innovation)
        trend += innovation @ rows
        trend[1] *= damping
        _add_product(on_level, rows[0].T, rows[0], -1.0)
        _add_product(across, rows[0].T, rows[1], -damping, damping)
        _add_product(on_burst, rows[1].T, rows[1], -(damping**2), damping**2)


def _found(backward: list[_Slot], paths: int, damping: float) -> Floats:
    scores, score = np.zeros((3, len(backward), paths)), np.zeros((2, paths))  # r and u; r
    for at, (observed, whitener, rows, innovation) in enumerate(backward):
        scores[2, at, observed] = (innovation - rows[0] @ score[0] - rows[1] @ score[1]) @ whitener
        score += scores[2, at]
        scores[:2, at] = score
        score[1] *= damping
    return scores.mT @ scores


def _expected(backward: Iterable[_Slot], paths: int, damping: float) -> Floats:
    expected = np.zeros((3, paths, paths))
    on_level, across, on_burst = np.zeros((3, paths, paths))  # N
    for observed, whitener, rows, _ in backward:
        gain = whitener.T @ rows  # Kᵀ
        level_rows = _add_product(gain[0] @ on_level, gain[1], across.T)  # Kᵀ N
        burst_rows = _add_product(gain[0] @ across, gain[1], on_burst)
        information = whitener.T @ whitener + level_rows @ gain[0].T + burst_rows @ gain[1].T
        half = np.zeros_like(level_rows)  # of D Hs
        half[:, observed] = (information + information.T) / 4
        level_rows -= half
        burst_rows -= half
        for block, columns, rows in (
            (on_level, level_rows, level_rows),
            (across, level_rows, burst_rows),
            (on_burst, burst_rows, burst_rows),
        ):
            block[observed] -= rows
            block.T[observed] -= columns
        expected[0] += on_level
        expected[1] += on_burst
        expected[2, observed] += 2 * half
        across *= damping
        on_burst *= damping**2
    return expected


def _add_product(
    total: Floats, left: Floats, right: Floats, factor: float = 1.0, kept: float = 1.0
) -> Floats:
    """Set `total` to kept total + factor left right, with no copy of any, and return it."""
    if not left.size:
        total *= kept
        return total
    # BLAS reads by columns, so it is given the transposed product.
    flip_right, flip_left = not right.flags.c_contiguous, not left.flags.c_contiguous
    operands = right if flip_right else right.T, left if flip_left else left.T
    return blas.dgemm(factor, *operands, kept, total.T, flip_right, flip_left, overwrite_c=True).T
