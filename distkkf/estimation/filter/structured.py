"""A model whose cost is about linear in paths.

Each of L links and each of P paths has a level and a burst. The coordinates are, in this order,

    x = [link levels; link bursts; path levels; path bursts]          H = [R R I I]

A covariance is dense among the 2 L coordinates of the links, and has a 2 × 2 block for each path.
All else is zero, and what a measurement would add there is dropped. So the filter approximates the
Kalman filter, where on a dense model it is exact.

A covariance is packed in one vector: the links' matrix, then the blocks as 2 × 2 × P. Both halves
of each are kept, so sums, entrywise products and the Frobenius norm are those of the whole matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from distkkf.estimation.filter.model import Model, from_upper_triangle, upper_triangle
from distkkf.estimation.filter.symmetric import symmetric_root
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import freeze, frozen_property

_UPPER_OF_A_BLOCK = [0, 0, 1], [0, 1, 1]


def packed(on_links: Floats, on_paths: Floats) -> Floats:
    """Return one covariance, from 2 L × 2 L and 2 × 2 × P."""
    return np.concatenate([on_links.ravel(), on_paths.ravel()])


def packed_size(paths: int, links: int) -> int:
    return 4 * (links**2 + paths)


def structured_basis(routing: csr_array) -> csr_array:
    """Return H."""
    own = eye_array(routing.shape[0], format="csr")
    return hstack([routing, routing, own, own], format="csr")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StructuredModel(Model):
    """The model of a large network. Its covariances are packed, and each coordinate has its b."""

    transition: Floats
    observation: csr_array

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def coordinates(self) -> int:
        return self.observation.shape[1]

    @property
    def links(self) -> int:
        return self.coordinates // 2 - self.paths

    @frozen_property
    def routing(self) -> csr_array:
        """R: P × L."""
        return self.observation[:, : self.links]

    @frozen_property
    def covariance_damping(self) -> Floats:
        on_links, on_paths = self.split(self.transition)
        return packed(np.outer(on_links, on_links), on_paths[:, None] * on_paths)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return views of a vector of coordinates: 2 L for the links, and 2 × P for the paths."""
        edge = 2 * self.links
        return values[:edge], values[edge:].reshape(2, self.paths, *values.shape[1:])

    def blocks(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Return views of a covariance: 2 L × 2 L for the links, and 2 × 2 × P for the paths."""
        edge = 2 * self.links
        return covariance[: edge**2].reshape(edge, edge), covariance[edge**2 :].reshape(2, 2, -1)

    def of_paths(self, paths: Ints) -> "StructuredModel":
        def kept(covariance: Floats) -> Floats:
            on_links, on_paths = self.blocks(covariance)
            return packed(on_links, on_paths[..., paths])

        link_damping, path_damping = self.split(self.transition)
        return self._with_labels_of(paths).altered(
            trend_noise=kept(self.trend_noise),
            spatial_noise=kept(self.spatial_noise),
            initial_covariance=kept(self.initial_covariance),
            transition=np.append(link_damping, path_damping[:, paths]),
            observation=structured_basis(self.routing[paths]),
        )

    def sampler(self, covariance: Floats) -> Callable[[Floats], Floats]:
        on_links, on_paths = self.blocks(covariance)
        root = packed(symmetric_root(on_links), symmetric_root(on_paths.T).T)
        return lambda white: self.covariance_times(root, white)

    def path_variances(self, covariance: Floats) -> Floats:
        on_links, on_paths = self.totals(covariance)
        return self.routed_variances(on_links) + on_paths

    def totals(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the covariance of level plus burst: L × L for the links, and P for the paths."""
        on_links, on_paths = self.blocks(covariance)
        rows = on_links[: self.links] + on_links[self.links :]
        return rows[:, : self.links] + rows[:, self.links :], on_paths.sum(axis=(0, 1))

    def routed_variances(self, on_links: Floats) -> Floats:
        """Return the diagonal of R X Rᵀ."""
        return self._on_links.path_variances(on_links)

    def one_slot(self, covariance: Floats) -> tuple[Model, Floats]:
        # Within a slot, what is a path's own is as good as noise on its probe.
        prior = self.carry_covariance(covariance)
        on_links, on_paths = self.totals(prior + self.spatial_noise)
        return self._on_links.altered(probe_noise_ms2=self.probe_noise_ms2 + on_paths), on_links

    def covariance_diagonal(self, covariance: Floats) -> Floats:
        on_links, on_paths = self.blocks(covariance)
        return np.concatenate([on_links.diagonal(), on_paths[0, 0], on_paths[1, 1]])

    def covariance_times(self, covariance: Floats, vector: Floats) -> Floats:
        (on_links, on_paths), (links, paths) = self.blocks(covariance), self.split(vector)
        return np.append(on_links @ links, (on_paths * paths).sum(axis=1))

    def covariance_to_vector(self, covariance: Floats) -> Floats:
        on_links, on_paths = self.blocks(covariance)
        return np.append(upper_triangle(on_links), on_paths[_UPPER_OF_A_BLOCK])

    def covariance_from_vector(self, values: Floats) -> Floats:
        on_links, on_paths = np.split(values, [-3 * self.paths])
        blocks = on_paths.reshape(3, -1)[[0, 1, 1, 2]]
        return packed(from_upper_triangle(on_links, 2 * self.links), blocks)

    @cached_property
    def _on_links(self) -> Model:
        """A dense model of the links' totals, to which a slot adds nothing."""
        zeros = np.zeros((self.links, self.links))
        return Model.unchecked(
            trend_noise=zeros,
            spatial_noise=zeros,
            initial_covariance=zeros,
            probe_noise_ms2=self.probe_noise_ms2,
            mean_ms=self.mean_ms,
            observation=self.routing,
        )
