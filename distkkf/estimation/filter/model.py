"""The state-space model of path delays.

    x(t) = b x(t-1) + η(t)                       the trend, in n coordinates
    y(t) = mean + H (x(t) + ν(t)) + ε(t)         the delays of the P paths

With H = I the coordinates are paths and x is the paper's χ. With H = R they are links: where Cν,
Cη and M(0) all have the form R X Rᵀ, that is the same filter on L × L matrices.

Only `Model` knows how a trend moves from slot to slot: all other code calls `carry_trend` and
`carry_covariance`.

`Model` holds each covariance as an n × n matrix. structured.py has a subclass that packs them, so
code for any model treats a covariance only entry by entry, or through the model's methods.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
from scipy.sparse import csr_array, eye_array

from distkkf.estimation.filter.route_variances import RouteVariances
from distkkf.estimation.filter.symmetric import gram_root
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import freeze, frozen_property

# Below this many entries of H X, one product beats gathering path by path.
_SMALL_PRODUCT = 200_000


@dataclass(frozen=True, eq=False)
class Model:
    """What every agent knows before the first slot. The trend starts at x̂(0) = 0."""

    trend_noise: Floats  # Cη: n × n, ms²
    spatial_noise: Floats  # Cν: n × n, ms²
    initial_covariance: Floats  # M(0): n × n, ms²
    probe_noise_ms2: Floats  # σ² of each path: P
    mean_ms: Floats  # P
    damping: float | Floats = 1.0  # b, for all coordinates or for each; 1 is a random walk
    basis: csr_array | None = None  # H: P × n, zeros and ones; None is the identity

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def paths(self) -> int:
        return len(self.mean_ms)

    @property
    def coordinates(self) -> int:
        return len(self.trend_noise)

    @frozen_property
    def covariance_damping(self) -> float | Floats:
        """What one slot multiplies each entry of M by: b², or b bᵀ."""
        return np.multiply.outer(self.damping, self.damping)

    def carry_trend(self, trend: Floats, slots: int = 1) -> Floats:
        """Return what a trend is expected to be so many slots later: b x̂, for one slot."""
        if slots == 1:
            return self.damping * trend
        return self.damping**slots * trend

    def carry_covariance(self, covariance: Floats, slots: int = 1) -> Floats:
        """Return, as a new array, a trend's covariance after so many slots with no measurement.

        For one slot that is the prior, A = b² M + Cη.
        """
        if slots == 1:
            if not isinstance(self.damping, np.ndarray) and self.damping == 1:
                return covariance + self.trend_noise
            prior = self.damp_covariance(covariance)
            prior += self.trend_noise
            return prior
        decay = np.asarray(self.covariance_damping, dtype=float)
        noise_slots = np.full(decay.shape, float(slots))  # 1 + b² + b⁴ + ...
        np.divide(1 - decay**slots, 1 - decay, out=noise_slots, where=decay != 1)
        return decay**slots * covariance + noise_slots * self.trend_noise

    def damp_covariance(self, covariance: Floats) -> Floats:
        """Return b² M: what is left of a covariance after one slot, before Cη is added."""
        return self.covariance_damping * covariance

    def fading_noise(self) -> Floats:
        """Return Cη on the coordinates that forget M(0). There, only Cη keeps M regular."""
        fades = np.broadcast_to(np.abs(self.damping) < 1, self.coordinates)
        return self.trend_noise[np.ix_(fades, fades)]

    def on_paths(self, values: Floats, paths: Ints | None = None) -> Floats:
        """Return H values, or only its rows `paths`. `values` is n or n × k."""
        if paths is not None:
            return self.on_rows(paths)(values)
        if self.basis is None:
            return values
        if np.shape(values) == (self.coordinates,) and self._pairs:
            return _add_rows(*self._pairs, np.asarray(values, float))
        return self.basis @ values

    def on_rows(self, paths: Ints) -> Callable[[Floats], Floats]:
        """Return the function that multiplies by the rows `paths` of H."""
        if self.basis is None:
            return itemgetter(paths)
        if self._pairs is None:
            return self.basis[paths].__matmul__
        return partial(_add_rows, self._pairs[0][paths], self._pairs[1][paths])

    def observation_matrix(self, paths: Ints | None = None) -> Floats:
        """Return H, or only its rows `paths`, as a new dense array."""
        basis = eye_array(self.paths, format="csr") if self.basis is None else self.basis
        return (basis if paths is None else basis[np.asarray(paths, dtype=np.intp)]).toarray()

    def delays_ms(self, coordinates: Floats, paths: Ints | None = None) -> Floats:
        """Return mean + H coordinates, or only its entries `paths`."""
        mean_ms = self.mean_ms if paths is None else self.mean_ms[paths]
        return mean_ms + self.on_paths(coordinates, paths)

    def own_coordinates(self, paths: Ints) -> Ints:
        """Return, for each of these paths, the first coordinate that moves no other path.

        In a fitted model that is the path's level. A model on links may have none.
        """
        if self.basis is None:
            return paths
        own = self.basis[paths].multiply(self.basis.sum(axis=0) == 1).toarray()
        assert own.any(axis=1).all()
        return own.argmax(axis=1)

    def of_paths(self, paths: Ints) -> "Model":
        """Return the model of only these paths, in this order."""
        kept = replace(
            self, probe_noise_ms2=self.probe_noise_ms2[paths], mean_ms=self.mean_ms[paths]
        )
        if self.basis is not None:
            return replace(kept, basis=self.basis[paths])
        block = np.ix_(paths, paths)
        return replace(
            kept,
            trend_noise=self.trend_noise[block],
            spatial_noise=self.spatial_noise[block],
            initial_covariance=self.initial_covariance[block],
            damping=self.damping[paths] if isinstance(self.damping, np.ndarray) else self.damping,
        )

    def path_variances(self, covariance: Floats) -> Floats:
        """Return the diagonal of H X Hᵀ without forming it."""
        if self.basis is None:
            return covariance.diagonal().copy()
        if self.paths * self.coordinates <= _SMALL_PRODUCT:
            return np.einsum("pl,pl->p", self.basis @ covariance, self._dense_basis)
        return self._route_variances(covariance)

    def one_slot(self, covariance: Floats) -> tuple["Model", Floats]:
        """Return a dense model and its M(t-1) that give slot t's delays the covariance that this
        model gives them. That is all that a choice of probes depends on."""
        return self, covariance

    def covariance_diagonal(self, covariance: Floats) -> Floats:
        return covariance.diagonal()

    def covariance_times(self, covariance: Floats, vector: Floats) -> Floats:
        return covariance @ vector

    def covariance_to_vector(self, covariance: Floats) -> Floats:
        """Return each distinct entry once, for sending."""
        return upper_triangle(covariance)

    def covariance_from_vector(self, values: Floats) -> Floats:
        return from_upper_triangle(values, self.coordinates)

    @frozen_property
    def noise_diagonal(self) -> Floats | None:
        """That of Cν, if it is large and has nothing else, as where links vary independently."""
        noise, diagonal = self.spatial_noise, self.spatial_noise.diagonal()
        is_large = noise.size > _SMALL_PRODUCT
        is_diagonal = is_large and np.count_nonzero(noise) == np.count_nonzero(diagonal)
        return diagonal if is_diagonal else None

    @frozen_property
    def basis_root(self) -> Floats:
        """G, with at most n rows, such that G x is as long as H x for every x."""
        return np.eye(self.paths) if self.basis is None else gram_root(self.basis)

    @cached_property
    def longest_route(self) -> int:
        """The most coordinates that add up to one path."""
        return 1 if self.basis is None else int(np.diff(self.basis.indptr).max())

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints] | None:
        """Each path's two coordinates, if it is the sum of two, as a fit's level and burst.

        On a small model, SciPy takes longer to pick rows than the filter takes for its step.
        """
        assert self.basis is not None
        are_pairs = (np.diff(self.basis.indptr) == 2).all() and (self.basis.data == 1).all()
        indices = self.basis.indices
        return (indices[::2].astype(np.intp), indices[1::2].astype(np.intp)) if are_pairs else None

    @cached_property
    def _dense_basis(self) -> Floats:
        assert self.basis is not None
        return self.basis.toarray()

    @cached_property
    def _route_variances(self) -> RouteVariances:
        assert self.basis is not None
        return RouteVariances(self.basis)


def _add_rows(first: Ints, second: Ints, values: Floats) -> Floats:
    if values.ndim == 1:  # where indexing is the quicker
        return values[first] + values[second]
    return values.take(first, 0) + values.take(second, 0)


def upper_triangle(matrix: Floats) -> Floats:
    return matrix[np.triu_indices(len(matrix))]


def from_upper_triangle(values: Floats, size: int) -> Floats:
    matrix, upper = np.empty((size, size)), np.triu_indices(size)
    matrix[upper] = matrix.T[upper] = values
    return matrix


def link_model(
    routing: csr_array,
    *,
    gamma: float,
    eta: float,
    m0: float,
    sigma2: float,
    damping: float = 1.0,
    mean_ms: Floats | None = None,
    link_covariance: Floats | None = None,
) -> Model:
    """Return the paper's model on links: Cν = γ R Σ Rᵀ, Cη = eta G, M(0) = m0 G.

    Σ is `link_covariance`, by default I.
    """
    paths, links = routing.shape
    ones = np.ones(links)
    return Model(
        trend_noise=np.diag(eta * ones),
        spatial_noise=np.diag(gamma * ones) if link_covariance is None else gamma * link_covariance,
        initial_covariance=np.diag(m0 * ones),
        probe_noise_ms2=np.full(paths, sigma2),
        mean_ms=np.zeros(paths) if mean_ms is None else mean_ms,
        damping=damping,
        basis=routing,
    )


def path_model(model: Model, *, eta_path: float = 0.0, m0_path: float = 0.0) -> Model:
    """Return the same model on paths, with eta_path I added to Cη and m0_path I to M(0)."""

    def expand(covariance: Floats, per_path: float) -> Floats:
        dense = model.on_paths(model.on_paths(covariance).T)
        dense = (dense + dense.T) / 2
        dense[np.diag_indices(model.paths)] += per_path
        return np.ascontiguousarray(dense)

    return replace(
        model,
        trend_noise=expand(model.trend_noise, eta_path),
        spatial_noise=expand(model.spatial_noise, 0.0),
        initial_covariance=expand(model.initial_covariance, m0_path),
        basis=None,
    )
