"""The observer's work that grows with the paths times the agents or the hops, by blocks of paths.

Under MPI each rank on the root's host takes one block, between slots. The agents that those ranks
hold see none of it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.route_variances import RouteVariances
from distkkf.estimation.filter.step import DenseStep
from distkkf.runtime.mpi.team import Team
from distkkf.support.arrays import Floats, Mask

_CHUNK_PATHS = 256  # few enough for a chunk of 500 predictions to stay in the processor's cache
PATHS_WORTH_DIVIDING = 20_000


class PathBlock:
    """One of several blocks of consecutive paths. It is worked through in small chunks."""

    def __init__(self, model: Model, place: int = 0, blocks: int = 1) -> None:
        all_starts = range(0, model.paths, _CHUNK_PATHS)
        starts = np.array_split(all_starts, blocks)[place].tolist()
        self._basis = model.basis
        self._chunks = [slice(start, start + _CHUNK_PATHS) for start in starts]

    def variances(self, covariance: Floats) -> Floats:
        """Return this block's part of the diagonal of H X Hᵀ."""
        return self._route_variances(covariance) if self._chunks else np.empty(0)

    def distances(
        self, offsets: Floats, unchecked: Mask, unscored: Mask, on_paths: bool = False
    ) -> list[tuple[Floats, float]]:
        """Measure offsets on paths. Each is a column, in the model's coordinates unless `on_paths`.

        Return for each chunk the largest size of each offset on the checked paths, and the sum of
        all squares on the scored paths.
        """
        needs_basis = not on_paths and self._basis is not None
        results = []
        for place, paths in enumerate(self._chunks):
            apart = self._basis_chunks[place] @ offsets if needs_basis else offsets[paths].copy()
            apart[unchecked[paths]] = 0
            largest = np.abs(apart, out=apart).max(axis=0)
            apart[unscored[paths]] = 0
            results.append((largest, float(np.vdot(apart, apart))))
        return results

    @cached_property
    def _basis_chunks(self) -> list[csr_array]:
        assert self._basis is not None
        return [self._basis[paths].astype(np.float32) for paths in self._chunks]

    @cached_property
    def _route_variances(self) -> RouteVariances:
        assert self._basis is not None
        return RouteVariances(self._basis, self._chunks[0].start, self._chunks[-1].stop)


class PathBlocks:
    """All paths: in one block here, or, if they are many, in a block on each rank of the team."""

    def __init__(self, model: Model, team: Team | None) -> None:
        has_help = team is not None and len(team.ranks) > 1
        self._team = team if has_help and model.paths >= PATHS_WORTH_DIVIDING else None
        self._model = model
        self._whole = PathBlock(model)

    def variances_ms2(self, central: DeferredFilter) -> Floats | None:
        """Return a filter's variance on each path, or None if the team cannot help with that."""
        if not self._team or central.model is not self._model or not self._model.has_routes:
            return None
        step = central.state().step
        return step.variances_ms2(self._path_variances) if isinstance(step, DenseStep) else None

    def distances(self, *arguments: Any) -> list[tuple[Floats, float]]:
        """Return `PathBlock.distances` for the chunks of all blocks."""
        return [chunk for block in self._on_each("distances", *arguments) for chunk in block]

    def _path_variances(self, covariance: Floats) -> Floats:
        return np.concatenate(self._on_each("variances", covariance))

    def _on_each(self, method: str, *arguments: Any) -> list[Any]:
        if self._team:
            return self._team.divide(PathBlock, method, *arguments)
        return [getattr(self._whole, method)(*arguments)]
