"""Solves with Σ = R X Rᵀ + diag(d), for S routes over L links, at a cost linear in S.

Up to L routes, Σ is factored as it is. Beyond that, the routes are first reduced to at most L
combinations that say all that they say about the links. With Ř = R / √d,

    Ř = O T          Oᵀ O = I          √d Σ⁻¹ √d = I - O Oᵀ + O (T X Tᵀ + I)⁻¹ Oᵀ

T is the pivoted Cholesky factor of Řᵀ Ř, and O is never formed. R and X may be singular.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array, diags_array

from distkkf.estimation.filter.symmetric import factor_innovation_covariance, inverse_triangle
from distkkf.support.arrays import Floats

_ROUTES_AT_ONCE = 1024
# A pivot below this much for each route is zero. LAPACK's own bound lets rounding pass as a pivot.
_ROUNDING = 10 * np.finfo(float).eps


class FewRoutes:
    """Σ for no more routes than there are links, factored as it is."""

    def __init__(self, routes: csr_array | Floats, on_links: Floats, own: Floats) -> None:
        self._routes = routes
        covariance = routes @ (routes @ on_links).T
        covariance.flat[:: len(own) + 1] += own
        self.whitener = inverse_triangle(factor_innovation_covariance(covariance), lower=True)

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return Σ⁻¹ values, and Rᵀ times that. `values` is S or S × k."""
        weights = self.whitener.T @ (self.whitener @ values)
        return weights, self._routes.T @ weights

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of Σ⁻¹."""
        return np.einsum("ij,ij->j", self.whitener, self.whitener)

    @cached_property
    def link_root(self) -> Floats:
        """V, with at most L rows, such that Vᵀ V = Rᵀ Σ⁻¹ R."""
        return self.whitener @ self._routes


class ManyRoutes:
    """Σ for more routes than there are links, with the same methods as `FewRoutes`."""

    def __init__(self, routes: csr_array, on_links: Floats, own: Floats) -> None:
        self._routes, self._own = routes, own
        gram = (routes.T @ (diags_array(1 / own) @ routes)).toarray()
        # With a unit diagonal, the rank does not depend on how noisy a link's routes are.
        scales = np.sqrt(gram.diagonal())
        scales[scales == 0] = 1
        unit_gram = gram / np.outer(scales, scales)
        factor, order, rank, _ = lapack.dpstrf(unit_gram.T, _ROUNDING * len(own), overwrite_a=True)
        factor = np.triu(factor[:rank]) * scales[order - 1]
        self._pivots = order[:rank] - 1
        self._to_pivots = inverse_triangle(
            factor[:, :rank], lower=False
        )  # O = Ř[:, pivots] times this
        self._reduced = FewRoutes(factor[:, np.argsort(order)], on_links, np.ones(rank))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        combined = self._to_pivots.T @ (self._routes.T @ (values.T / self._own).T)[self._pivots]
        weights, on_links = self._reduced.solve(combined)
        explained = np.zeros_like(on_links)
        explained[self._pivots] = self._to_pivots @ (combined - weights)
        return ((values - self._routes @ explained).T / self._own).T, on_links

    @cached_property
    def precisions(self) -> Floats:
        to_pivots, links = self._to_pivots, self._routes.shape[1]
        whitened = blas.dtrmm(1.0, self._reduced.whitener, to_pivots.T, lower=True)
        uncertain = np.zeros((links, links))
        uncertain[np.ix_(self._pivots, self._pivots)] = (
            to_pivots @ to_pivots.T - whitened.T @ whitened
        )
        routed = np.empty(len(self._own))
        for first in range(0, len(routed), _ROUTES_AT_ONCE):
            routes = self._routes[first : first + _ROUTES_AT_ONCE]
            routed[first : first + _ROUTES_AT_ONCE] = (routes * (routes @ uncertain)).sum(axis=1)
        return np.maximum(1 - routed / self._own, np.finfo(float).eps) / self._own

    @property
    def link_root(self) -> Floats:
        return self._reduced.link_root


def routed_covariance(routes: csr_array, on_links: Floats, own: Floats) -> FewRoutes | ManyRoutes:
    """Return Σ, factored. `routes` is R, in zeros and ones, and `own` is d, which is positive."""
    return (ManyRoutes if len(own) > len(on_links) else FewRoutes)(routes, on_links, own)
