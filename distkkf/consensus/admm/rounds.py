"""A round of ADMM for Remark 2's problem, as one node v with k neighbours j sees it.

Each node holds a copy d_v of the sum, and starts it from u_v = N Φ_v y_s,v. Together they

    minimise Σ_v |d_v - u_v|² / 2      subject to d_v = z_vj = d_j on each link

The solution is the mean of the u_v, which is d. ρ is the penalty. α is the relaxation: 0.5 is plain
ADMM, and up to 1 over-relaxes it. In a round, v sends d_v to its neighbours, hears their d_j, and
makes three updates. Textbooks call the primal variable x, and here it is d_v.

    z-update       z_vj ← (1 - 2α) z_vj + α (d_v + d_j)
    dual update    λ_v  ← λ_v + α ρ Σ_j (d_v - d_j)
    x-update       d_v  ← (u_v - λ_v + ρ Σ_j z_vj) / (1 + ρ k)

Only the sum of a node's z_vj is used. So it keeps that times ρ, as z_v, however many links it has.

A link may have a penalty of its own, ρ w_j. Each sum then has the weights w_j, and k is their sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

from distkkf.support.arrays import Floats


class AdmmState(NamedTuple):
    """What node v holds between two rounds."""

    d_v: Floats  # its copy of the sum
    lambda_v: Floats  # the multipliers of its links, added up; 0 at first
    z_v: Floats  # ρ Σ_j z_vj; each z_vj is u_v at first


def admm_round(
    u_v: Floats,
    state: AdmmState,
    d_neighbours: Sequence[Floats],
    rho: float,
    alpha: float,
    weights: Sequence[float] | None = None,
) -> AdmmState:
    d_v, lambda_v, z_v = state
    weights = weights or [1.0] * len(d_neighbours)
    k = sum(weights)
    d_sum = sum(w_j * d_j for w_j, d_j in zip(weights, d_neighbours, strict=True))  # Σ_j d_j

    z_v = (1 - 2 * alpha) * z_v + alpha * rho * (k * d_v + d_sum)
    lambda_v = lambda_v + alpha * rho * (k * d_v - d_sum)
    d_v = (u_v - lambda_v + z_v) / (1 + rho * k)
    return AdmmState(d_v, lambda_v, z_v)
