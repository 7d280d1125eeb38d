"""One slot's covariance step, for each kind of model. kalman.py has the equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.routed_covariance import routed_covariance
from distkkf.estimation.filter.structured import StructuredModel
from distkkf.estimation.filter.symmetric import (
    factor_innovation_covariance,
    gram_root,
    subtract_gram,
)
from distkkf.support.arrays import Floats, Ints


class Step(ABC):
    """One slot's gains and M(t). They depend on which paths were measured, not on the values.

    It never changes, so agents in one process may share it.
    """

    model: Model
    observed: Ints  # the paths that are measured; maybe none
    added_noise_ms2: Floats | float  # what their noise has beyond σ², as from rounding
    _prior: Floats  # A, until `covariance` turns it into M(t)

    @staticmethod
    def of(
        model: Model,
        new_prior: Callable[[], Floats],
        observed: Ints,
        added_noise_ms2: Floats | float = 0.0,
    ) -> "Step":
        """Return the step that suits the model. `new_prior` returns A as a new array."""
        if isinstance(model, StructuredModel):
            return StructuredStep(model, new_prior, observed, added_noise_ms2)
        return DenseStep(model, new_prior, observed, added_noise_ms2)

    @staticmethod
    def after(
        model: Model, covariance: Floats, observed: Ints, added_noise_ms2: Floats | float = 0.0
    ) -> "Step":
        """Return the step that goes on from M(t-1)."""
        new_prior = partial(model.carry_covariance, covariance)
        return Step.of(model, new_prior, observed, added_noise_ms2)

    @cached_property
    def covariance(self) -> Floats:
        """M(t)."""
        self._condition(self._prior)
        self._prior.flags.writeable = False
        return self._prior

    def __getstate__(self) -> dict[str, Any]:
        """Those that it is sent to get M(t), and not a prior that each would have to change."""
        return vars(self) | {"covariance": self.covariance}

    def apply(self, prior_trend: Floats, measured_ms: Floats) -> tuple[Floats, Floats]:
        """Return x̂(t) and the prediction's coordinates, from b x̂(t-1) and ys."""
        if not len(self.observed):
            return prior_trend, prior_trend
        trend, prediction = self.changes(measured_ms - self.expected_ms(prior_trend))
        return prior_trend + trend, prior_trend + prediction

    @abstractmethod
    def expected_ms(self, prior_trend: Floats) -> Floats:
        """Return ŷs: what b x̂(t-1) predicts for the measured paths."""

    @abstractmethod
    def changes(self, innovation_ms: Floats) -> tuple[Floats, Floats]:
        """Return K e and Q e. `innovation_ms` is S or S × k."""

    @abstractmethod
    def innovation_precision(self) -> Floats:
        """Return Σ⁻¹: S × S."""

    @abstractmethod
    def innovation_root(self) -> Floats:
        """Return the lower triangle L, with Σ = L Lᵀ."""

    @abstractmethod
    def path_response(self) -> Floats:
        """Return H B Hsᵀ, or a matrix of fewer rows with the same Gram matrix."""

    @abstractmethod
    def precisions(self) -> Floats:
        """Return the diagonal of Σ⁻¹."""

    @abstractmethod
    def weights(self, innovation_ms: Floats) -> Floats:
        """Return Σ⁻¹ e."""

    @abstractmethod
    def variances_ms2(self) -> Floats:
        """Return the variance of each path's prediction error, were the path unmeasured."""

    @abstractmethod
    def _condition(self, prior: Floats) -> None:
        """Turn A into M(t), in place."""


class DenseStep(Step):
    """The exact step, for a model that holds each covariance as a whole matrix."""

    def __init__(
        self,
        model: Model,
        new_prior: Callable[[], Floats],
        observed: Ints,
        added_noise_ms2: Floats | float,
    ) -> None:
        self.model, self.observed, self.added_noise_ms2 = model, observed, added_noise_ms2
        self._new_prior, self._prior = new_prior, new_prior()
        self._measured = model.on_rows(observed)
        self._trend_rows = self._measured(self._prior)  # Hs A: S × n
        if model.noise_diagonal is None:
            noise_rows = self._measured(model.spatial_noise)
        else:
            noise_rows = model.observation_matrix(observed) * model.noise_diagonal
        self._signal_rows = self._trend_rows + noise_rows  # Hs B
        covariance = self._measured(self._signal_rows.T)
        covariance.flat[:: len(covariance) + 1] += model.probe_noise_ms2[observed] + added_noise_ms2
        self._factor = factor_innovation_covariance(covariance)

    def expected_ms(self, prior_trend: Floats) -> Floats:
        return self.model.mean_ms[self.observed] + self._measured(prior_trend)

    def changes(self, innovation_ms: Floats) -> tuple[Floats, Floats]:
        weights = self.weights(innovation_ms).T
        return (weights @ self._trend_rows).T, (weights @ self._signal_rows).T

    @cached_property
    def trend_gain(self) -> Floats:
        """K: n × S."""
        return self._gain(self._trend_rows)

    @cached_property
    def prediction_gain(self) -> Floats:
        """Q: n × S."""
        return self._gain(self._signal_rows)

    def innovation_precision(self) -> Floats:
        return self._gain(np.eye(len(self.observed)))

    def innovation_root(self) -> Floats:
        return self._factor

    def path_response(self) -> Floats:
        if self.model.paths <= self.model.coordinates:
            return self.model.on_paths(self._signal_rows.T)
        return self.model.basis_root @ self._signal_rows.T

    def precisions(self) -> Floats:
        return self.innovation_precision().diagonal()

    def weights(self, innovation_ms: Floats) -> Floats:
        if not len(self.observed):
            return innovation_ms
        return lapack.dpotrs(self._factor, innovation_ms, lower=True)[0]

    def error_covariance(self) -> Floats:
        """Return B - B Hsᵀ Σ⁻¹ Hs B. On unmeasured paths, plus σ² I, that is Proposition 1."""
        error = self._new_prior()
        if self.model.noise_diagonal is None:
            error += self.model.spatial_noise
        else:
            error.flat[:: len(error) + 1] += self.model.noise_diagonal
        subtract_gram(error, self._whiten(self._signal_rows))
        return error

    def variances_ms2(self, path_variances: Callable[[Floats], Floats] | None = None) -> Floats:
        """`path_variances` stands in for the model's."""
        model = self.model
        if model.basis is None:
            trend, signal = self._whiten(self._trend_rows), self._whiten(self._signal_rows)
            variances = self.covariance.diagonal() + model.spatial_noise.diagonal()
            variances += (trend**2 - signal**2).sum(axis=0)
        else:
            variances = (path_variances or model.path_variances)(self.error_covariance())
        return np.maximum(variances, 0) + model.probe_noise_ms2

    def _condition(self, prior: Floats) -> None:
        subtract_gram(prior, self._whiten(self._trend_rows))

    def _whiten(self, rows: Floats) -> Floats:
        """Return L⁻¹ rows, where Σ = L Lᵀ. Solving from the right spares a transposed copy."""
        if not len(rows):
            return rows
        return blas.dtrsm(1.0, self._factor, rows.T, side=1, lower=True, trans_a=1).T

    def _gain(self, rows: Floats) -> Floats:
        if not len(rows):
            return rows.T
        return blas.dtrsm(1.0, self._factor, self._whiten(rows).T, side=1, lower=True)


class StructuredStep(Step):
    """The step of a structured model.

    It is exact for one slot, but M(t) keeps only the entries that the model has room for.
    Its gains would be n × S, so they are applied and never formed.
    """

    model: StructuredModel

    def __init__(
        self,
        model: StructuredModel,
        new_prior: Callable[[], Floats],
        observed: Ints,
        added_noise_ms2: Floats | float,
    ) -> None:
        self.model, self.observed, self.added_noise_ms2 = model, observed, added_noise_ms2
        self._prior, links = new_prior(), model.links
        (on_links, on_paths), (link_noise, path_noise) = map(
            model.blocks, (self._prior, model.spatial_noise)
        )
        # How the total of each link, and of each measured path, varies with levels and bursts.
        self._link_trend = on_links[:links] + on_links[links:]  # L × 2 L
        self._link_signal = self._link_trend + link_noise[:links] + link_noise[links:]
        self._path_trend = on_paths[..., observed].sum(axis=0)  # 2 × S
        self._path_signal = self._path_trend + path_noise[..., observed].sum(axis=0)
        self._on_links = self._link_signal[:, :links] + self._link_signal[:, links:]
        self._noise_ms2 = model.probe_noise_ms2[observed] + added_noise_ms2
        self._routes = model.routing[observed]
        own_ms2 = self._path_signal.sum(axis=0) + self._noise_ms2
        self._innovations = routed_covariance(self._routes, self._on_links, own_ms2)

    def expected_ms(self, prior_trend: Floats) -> Floats:
        on_links, on_paths = self.model.split(prior_trend)
        routed_ms = self._routes @ on_links.reshape(2, -1).sum(axis=0)
        return self.model.mean_ms[self.observed] + routed_ms + on_paths[:, self.observed].sum(0)

    def changes(self, innovation_ms: Floats) -> tuple[Floats, Floats]:
        weights, link_weights = self._innovations.solve(innovation_ms)

        def change(link_rows: Floats, path_rows: Floats) -> Floats:
            values = np.zeros((self.model.coordinates, *weights.shape[1:]))
            on_links, on_paths = self.model.split(values)
            on_links[:] = link_rows.T @ link_weights
            on_paths[:, self.observed] = np.einsum("is,s...->is...", path_rows, weights)
            return values

        trend = change(self._link_trend, self._path_trend)
        return trend, change(self._link_signal, self._path_signal)

    def innovation_precision(self) -> Floats:
        return self.weights(np.eye(len(self.observed)))

    def innovation_root(self) -> Floats:
        return factor_innovation_covariance(self._measured_signal() + np.diag(self._noise_ms2))

    def path_response(self) -> Floats:
        """A path's own terms reach only its own row, so the other rows go by their routes alone."""
        unmeasured = self.model.routing[np.setdiff1d(np.arange(self.model.paths), self.observed)]
        others = gram_root(unmeasured) @ (self._routes @ self._on_links).T
        return np.vstack([self._measured_signal(), others])

    def _measured_signal(self) -> Floats:
        """Return Hs B Hsᵀ."""
        routed = self._routes @ (self._routes @ self._on_links).T
        return routed + np.diag(self._path_signal.sum(axis=0))

    def precisions(self) -> Floats:
        return self._innovations.precisions

    def weights(self, innovation_ms: Floats) -> Floats:
        return self._innovations.solve(innovation_ms)[0]

    def variances_ms2(self) -> Floats:
        model, whitened = self.model, self._innovations.link_root @ self._on_links
        variances = model.routed_variances(self._on_links - whitened.T @ whitened)
        for covariance in self.covariance, model.spatial_noise:
            variances += model.blocks(covariance)[1].sum(axis=(0, 1))
        # On a measured path the dropped terms are not zero, but there only the noise is in doubt.
        variances[self.observed] = self._noise_ms2 * (1 - self._noise_ms2 * self.precisions())
        return np.maximum(variances, 0) + model.probe_noise_ms2

    def responses(self, innovation_ms: Floats) -> Floats:
        """Return four rows, with a column for each link and then for each measured path.

        With h its column of Hs, they are hᵀ Σ⁻¹ e, hᵀ Σ⁻¹ h, and K h on its own level and burst.
        """
        weights, link_weights = self._innovations.solve(innovation_ms)
        root, precisions = self._innovations.link_root, self.precisions()
        whitened = self._whitened_links.reshape(len(root), 2, self.model.links)
        link_gains = np.einsum("mil,ml->il", whitened, root)
        on_links = [link_weights, np.einsum("ml,ml->l", root, root), *link_gains]
        return np.hstack([on_links, [weights, precisions, *(self._path_trend * precisions)]])

    @cached_property
    def _whitened_links(self) -> Floats:
        return self._innovations.link_root @ self._link_trend

    def _condition(self, prior: Floats) -> None:
        (on_links, on_paths), rows = self.model.blocks(prior), self._path_trend
        subtract_gram(on_links, self._whitened_links)
        on_paths[..., self.observed] -= rows[:, None] * rows * self.precisions()
