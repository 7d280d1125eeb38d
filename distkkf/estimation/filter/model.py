"""The state-space model of path delays, or of any other values.

    x(t) = F x(t-1) + η(t)                       the trend, in n coordinates
    y(t) = mean + H (x(t) + ν(t)) + ε(t)         the values of the P rows

In the paper the rows are paths, H = I, x is χ, and F is a number b, the damping. With H = R the
coordinates are links: where Cν, Cη and M(0) all have the form R X Rᵀ, that is the same filter on
L × L matrices. The code says "path" for any row, and "ms" for any unit.

Only `Model` knows how a trend moves from slot to slot: all other code calls `carry_trend` and
`carry_covariance`.

`Model` holds each covariance as an n × n matrix. structured.py has a subclass that packs them, so
code for any model treats a covariance only entry by entry, or through the model's methods.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property, partial
from operator import itemgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur, solve_discrete_lyapunov
from scipy.sparse import csr_array, eye_array

from distkkf.estimation.filter import model_checks as checks
from distkkf.estimation.filter.model_labels import labels_of_axes
from distkkf.estimation.filter.route_variances import RouteVariances
from distkkf.estimation.filter.symmetric import gram_root, symmetric_root
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError, suggest
from distkkf.support.frozen import freeze, frozen_property
from distkkf.support.text import quoted

# Below this many entries of H X, one product beats gathering path by path.
_SMALL_PRODUCT = 200_000
_FULLEST_SPARSE = 0.1  # the share of entries above which a dense H is the faster
_SLOWEST_FADING = 1 - 1e-4  # a repeated eigenvalue of 1 is computed only to a few digits


@dataclass(frozen=True, eq=False)
class Training:
    """What a fitted model was trained on. A run does not score those slots."""

    fit: str
    slots: int
    paths: int  # probed in each
    seed: int
    trace_digest: str
    values_ms: Floats | None = None  # slots × paths, NaN where nothing was measured


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Model:
    """What every agent knows before the first slot. The trend starts at x̂(0) = 0."""

    trend_noise: Floats  # Cη: n × n, ms²
    spatial_noise: Floats  # Cν: n × n, ms²
    initial_covariance: Floats  # M(0): n × n, ms²
    probe_noise_ms2: Floats  # σ² of each path: P
    mean_ms: Floats  # P
    transition: float | Floats = 1.0  # F: a number, its diagonal, or n × n; 1 is a random walk
    observation: Floats | csr_array | None = None  # H: P × n; None is the identity
    names: tuple[str, ...] | None = None  # P; None: the network's paths
    owners: tuple[str | None, ...] | None = None  # P: who measures each; None: the paths' sources
    unit: str = "ms"
    training: Training | None = field(default=None, init=False)

    def __init__(
        self,
        *,
        trend_noise: ArrayLike,
        probe_noise_ms2: ArrayLike,
        initial_covariance: ArrayLike,
        spatial_noise: ArrayLike | None = None,
        transition: ArrayLike = 1.0,
        observation: ArrayLike | csr_array | None = None,
        mean_ms: ArrayLike = 0.0,
        names: Iterable[Hashable] | None = None,
        owners: Iterable[Hashable | None] | None = None,
        unit: str = "ms",
    ) -> None:
        """Check the arrays, and keep read-only copies. docs/models.md describes each."""
        by_row = {"probe_noise_ms2": probe_noise_ms2, "mean_ms": mean_ms, "owners": owners}
        by_coordinate = {
            "trend_noise": trend_noise,
            "spatial_noise": spatial_noise,
            "initial_covariance": initial_covariance,
            "transition": transition,
        }
        labels = labels_of_axes(by_row, by_coordinate, observation)
        trend_noise = checks.covariance("trend_noise", trend_noise)
        size = len(trend_noise)
        if spatial_noise is None:
            spatial_noise = np.zeros((size, size))
        observation = checks.observation(observation, size)
        rows = size if observation is None else observation.shape[0]
        owners = checks.owners(owners, rows)
        names = labels.row_names(checks.names(names, rows), has_owners=owners is not None)
        self._hold(
            trend_noise=trend_noise,
            spatial_noise=checks.covariance("spatial_noise", spatial_noise, size),
            initial_covariance=checks.covariance("initial_covariance", initial_covariance, size),
            probe_noise_ms2=checks.probe_noise(probe_noise_ms2, rows, owners),
            mean_ms=checks.for_each_row("mean_ms", mean_ms, rows),
            transition=checks.transition(transition, size),
            observation=observation,
            names=names,
            owners=owners,
            unit=checks.unit(unit),
        )

    @classmethod
    def unchecked(cls, **values: Any) -> Self:
        """Return a model that holds these very arrays, which are known to be right."""
        model = object.__new__(cls)
        model._hold(**values)
        return model

    def altered(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, but unchecked."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return self.unchecked(**values | changes)

    def _hold(self, **values: Any) -> None:
        for each in fields(self):
            vars(self)[each.name] = values.pop(each.name, each.default)
            assert vars(self)[each.name] is not MISSING, each.name
        assert not values, values
        freeze(self)

    def __repr__(self) -> str:
        return f"Model(rows={self.paths}, coordinates={self.coordinates}, unit={self.unit!r})"

    def save(self, file: str | Path, overwrite: bool = False) -> None:
        """Write a file for `model.file`. Unless told to, it replaces only one that `save` wrote."""
        from distkkf.results.model_file import save_own_model

        save_own_model(self, file, overwrite)

    @staticmethod
    def load(file: str | Path) -> "Model":
        """Read what `save` or `distkkf fit` wrote."""
        from distkkf.results.model_file import load_model

        return load_model(file)

    @property
    def paths(self) -> int:
        return len(self.mean_ms)

    @property
    def coordinates(self) -> int:
        return len(self.trend_noise)

    @property
    def damping(self) -> float | Floats:
        """b, which is F where that is diagonal: one number, or one for each coordinate."""
        if self._mixes:
            raise AttributeError(
                "this model's transition is a matrix, so it has no damping; use model.transition, "
                "or filter.predict"
            )
        return self.transition

    @frozen_property
    def basis(self) -> csr_array | None:
        """H as a sparse array; None is the identity."""
        if self.observation is None or isinstance(self.observation, csr_array):
            return self.observation
        return csr_array(self.observation)

    @frozen_property
    def measurable(self) -> Ints:
        """The paths that have an owner. The others are only predicted."""
        if self.owners is None:
            return np.arange(self.paths)
        return np.flatnonzero([owner is not None for owner in self.owners])

    def row_named(self, name: str) -> int:
        if name not in self._rows_by_name:
            hint = suggest(name, self._rows_by_name) if self.names else ", as it has no names"
            raise InputError(f"paths: the model has no row {quoted(name)}{hint}")
        return self._rows_by_name[name]

    @cached_property
    def _rows_by_name(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names or ())}

    @frozen_property
    def covariance_damping(self) -> float | Floats:
        """What one slot multiplies each entry of M by: b², or b bᵀ."""
        return np.multiply.outer(self.damping, self.damping)

    def carry_trend(self, trend: Floats, slots: int = 1) -> Floats:
        """Return what a trend is expected to be so many slots later: F x̂, for one slot."""
        if self._mixes:
            return np.linalg.matrix_power(np.asarray(self.transition), slots) @ trend
        if slots == 1:
            return self.transition * trend
        return self.transition**slots * trend

    def carry_covariance(self, covariance: Floats, slots: int = 1) -> Floats:
        """Return, as a new array, a trend's covariance after so many slots with no measurement.

        For one slot that is the prior, A = F M Fᵀ + Cη.
        """
        if slots == 1:
            if not isinstance(self.transition, np.ndarray) and self.transition == 1:
                return covariance + self.trend_noise
            prior = self.damp_covariance(covariance)
            prior += self.trend_noise
            return prior
        if self._mixes:
            covariance = covariance.copy()
            for _ in range(slots):
                covariance = self.carry_covariance(covariance)
            return covariance
        decay = np.asarray(self.covariance_damping, dtype=float)
        noise_slots = np.full(decay.shape, float(slots))  # 1 + b² + b⁴ + ...
        np.divide(1 - decay**slots, 1 - decay, out=noise_slots, where=decay != 1)
        return decay**slots * covariance + noise_slots * self.trend_noise

    def damp_covariance(self, covariance: Floats) -> Floats:
        """Return F M Fᵀ: what is left of a covariance after one slot, before Cη is added."""
        if not self._mixes:
            return self.covariance_damping * covariance
        carried = self.transition @ covariance @ np.transpose(self.transition)
        return np.ascontiguousarray((carried + carried.T) / 2)  # rounding leaves it asymmetric

    def fading_noise(self) -> Floats:
        """Return what Cη adds on the directions that forget M(0). Only that keeps M regular."""
        if not self._mixes:
            fades = np.broadcast_to(np.abs(self.transition) < 1, self.coordinates)
            return self.trend_noise[np.ix_(fades, fades)]
        triangle, directions, count = schur(
            np.transpose(self.transition),
            sort=lambda real, imaginary: np.hypot(real, imaginary) < _SLOWEST_FADING,
        )
        fading = directions[:, :count]
        noise = fading.T @ self.trend_noise @ fading
        # F can carry noise into a direction that has none of its own.
        return solve_discrete_lyapunov(triangle[:count, :count].T, noise) if count else noise

    def sampler(self, covariance: Floats) -> Callable[[Floats], Floats]:
        """Return the function that gives n independent standard normal values this covariance."""
        return symmetric_root(covariance).__matmul__

    def on_paths(self, values: Floats, paths: Ints | None = None) -> Floats:
        """Return H values, or only its rows `paths`. `values` is n or n × k."""
        if paths is not None:
            return self.on_rows(paths)(values)
        if self._operator is None:
            return values
        if np.shape(values) == (self.coordinates,) and self._pairs:
            return _add_rows(*self._pairs, np.asarray(values, float))
        return self._operator @ values

    def on_rows(self, paths: Ints) -> Callable[[Floats], Floats]:
        """Return the function that multiplies by the rows `paths` of H."""
        if self._operator is None:
            return itemgetter(paths)
        if self._pairs is None:
            return self._operator[paths].__matmul__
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
        kept = self._with_labels_of(paths)
        if self.observation is not None:
            return kept.altered(observation=self.observation[paths])
        if self._mixes:  # the other coordinates still move these
            return kept.altered(observation=eye_array(self.paths, format="csr")[paths])
        block = np.ix_(paths, paths)
        is_one_number = np.ndim(self.transition) == 0
        return kept.altered(
            trend_noise=self.trend_noise[block],
            spatial_noise=self.spatial_noise[block],
            initial_covariance=self.initial_covariance[block],
            transition=self.transition if is_one_number else np.take(self.transition, paths),
        )

    def _with_labels_of(self, paths: Ints) -> Self:
        """Return the model with all that it has for each path taken at `paths`, except H."""
        training = self.training
        if training and training.values_ms is not None:
            training = replace(training, values_ms=training.values_ms[:, paths])
        return self.altered(
            probe_noise_ms2=self.probe_noise_ms2[paths],
            mean_ms=self.mean_ms[paths],
            names=self.names and tuple(self.names[path] for path in paths),
            owners=self.owners and tuple(self.owners[path] for path in paths),
            training=training,
        )

    def path_variances(self, covariance: Floats) -> Floats:
        """Return the diagonal of H X Hᵀ without forming it."""
        if self._operator is None:
            return covariance.diagonal().copy()
        if self.has_routes and self.paths * self.coordinates > _SMALL_PRODUCT:
            return self._route_variances(covariance)
        return np.einsum("pl,pl->p", self._operator @ covariance, self._dense_basis)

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
    def has_routes(self) -> bool:
        """Whether H holds only zeros and ones, as a routing matrix does."""
        return self.basis is not None and bool((self.basis.data == 1).all())

    @cached_property
    def largest_row_sum(self) -> float:
        """The most by which H can stretch a vector's largest entry: for R, the longest route."""
        return 1.0 if self.basis is None else float(abs(self.basis).sum(axis=1).max())

    @cached_property
    def _mixes(self) -> bool:
        """Whether F is a whole matrix, by which one coordinate can move another."""
        return np.ndim(self.transition) == 2

    @cached_property
    def _operator(self) -> Floats | csr_array | None:
        """H in the form that multiplies faster."""
        if self.basis is None or self.has_routes:
            return self.basis
        is_sparse = self.basis.nnz <= _FULLEST_SPARSE * self.paths * self.coordinates
        return self.basis if is_sparse else self._dense_basis

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints] | None:
        """Each path's two coordinates, if it is the sum of two, as a fit's level and burst.

        On a small model, SciPy takes longer to pick rows than the filter takes for its step.
        """
        assert self.basis is not None
        are_pairs = self.has_routes and (np.diff(self.basis.indptr) == 2).all()
        indices = self.basis.indices
        return (indices[::2].astype(np.intp), indices[1::2].astype(np.intp)) if are_pairs else None

    @cached_property
    def _dense_basis(self) -> Floats:
        if isinstance(self.observation, np.ndarray):
            return self.observation
        return self.observation_matrix()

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
    return Model.unchecked(
        trend_noise=np.diag(eta * ones),
        spatial_noise=np.diag(gamma * ones) if link_covariance is None else gamma * link_covariance,
        initial_covariance=np.diag(m0 * ones),
        probe_noise_ms2=np.full(paths, sigma2),
        mean_ms=np.zeros(paths) if mean_ms is None else mean_ms,
        transition=damping,
        observation=routing,
    )


def path_model(model: Model, *, eta_path: float = 0.0, m0_path: float = 0.0) -> Model:
    """Return the same model on paths, with eta_path I added to Cη and m0_path I to M(0)."""

    def expand(covariance: Floats, per_path: float) -> Floats:
        dense = model.on_paths(model.on_paths(covariance).T)
        dense = (dense + dense.T) / 2
        dense[np.diag_indices(model.paths)] += per_path
        return np.ascontiguousarray(dense)

    return model.altered(
        trend_noise=expand(model.trend_noise, eta_path),
        spatial_noise=expand(model.spatial_noise, 0.0),
        initial_covariance=expand(model.initial_covariance, m0_path),
        observation=None,
    )
