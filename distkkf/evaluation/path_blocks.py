"""The observer's work that grows with the paths times the agents or the hops, by blocks of paths.

Under MPI each rank on the root's host takes one block. This goes by the observer's own calls,
and the agents that those ranks hold see none of it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from distkkf.arrays import Floats, Mask
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.route_variances import RouteVariances
from distkkf.estimation.filter.step import DenseStep
from distkkf.runtime.mpi.team import Team

_CHUNK_PATHS = 256  # few enough for a chunk of 500 predictions to stay in the cache
PATHS_WORTH_DIVIDING = 20_000


class PathBlock:
    def __init__(self, model: Model, place: int = 0, blocks: int = 1) -> None:
        starts = np.array_split(range(0, model.paths, _CHUNK_PATHS), blocks)[place].tolist()
        self._basis, self._rows = model.basis, [slice(at, at + _CHUNK_PATHS) for at in starts]

    def variances(self, covariance: Floats) -> Floats:
        """Return this block's part of the diagonal of H X Hᵀ."""
        return self._route_variances(covariance) if self._rows else np.empty(0)

    def distances(
        self, offsets: Floats, unchecked: Mask, unscored: Mask, on_paths: bool = False
    ) -> list[tuple[Floats, float]]:
        """Take offsets from coordinates to paths, without ever holding them all on paths.

        Return for each chunk the largest of each column where checked, and the sum of all squares
        where scored.
        """
        results, is_mapped = [], not on_paths and self._basis is not None
        for place, rows in enumerate(self._rows):
            apart = self._chunks[place] @ offsets if is_mapped else offsets[rows].copy()
            apart[unchecked[rows]] = 0
            largest = np.abs(apart, out=apart).max(axis=0)
            apart[unscored[rows]] = 0
            results.append((largest, float(np.vdot(apart, apart))))
        return results

    @cached_property
    def _chunks(self) -> list[csr_array]:
        assert self._basis is not None
        return [self._basis[rows].astype(np.float32) for rows in self._rows]

    @cached_property
    def _route_variances(self) -> RouteVariances:
        assert self._basis is not None
        return RouteVariances(self._basis, self._rows[0].start, self._rows[-1].stop)


class PathBlocks:
    """All blocks, wherever they are."""

    def __init__(self, model: Model, team: Team | None) -> None:
        self.are_divided = bool(team and team.ranks[1:] and model.paths >= PATHS_WORTH_DIVIDING)
        self._model, self._team = model, team if self.are_divided else None
        self._whole = PathBlock(model)

    def variances_ms2(self, state: State) -> Floats | None:
        """Return those of a state, if dividing the work would help."""
        if not (self._team and state.model is self._model and isinstance(state.step, DenseStep)):
            return None
        return state.step.variances_ms2(
            lambda error: np.concatenate(self._each("variances", error))
        )

    def distances(self, *arguments: Any) -> list[tuple[Floats, float]]:
        return [chunk for block in self._each("distances", *arguments) for chunk in block]

    def _each(self, method: str, *arguments: Any) -> list[Any]:
        if self._team:
            return self._team.divide(PathBlock, method, *arguments)
        return [getattr(self._whole, method)(*arguments)]
