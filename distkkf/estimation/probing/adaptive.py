"""Adaptive probing: look where the filter has lately been wrong, and leave no path alone for long.

The greedy rule trusts the model's variances. This one multiplies them by each path's recent z²,
and by the share of its probes that arrive. A quarter of the probes visit the other paths in turn,
oldest first. They find trouble that has just begun, and are a fair sample for the intervals.

The picks depend on measured values, so two agents agree only if their memories do.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.probing.selection import weighted_paths
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.frozen import freeze

_AGED_SHARE = 0.25  # of the probes, rounded up
_SURPRISE_RATE = 0.2
_ARRIVAL_RATE = 0.15
_LEAST_ARRIVALS = 0.05  # so that a path that went silent is still tried now and then
_LEAST_SURPRISE = 1e-12  # z has no unit; below this it is rounding


@dataclass(frozen=True, eq=False)
class ProbeMemory:
    """What the policy knows of each path. Nothing may change."""

    packed: Floats  # 3 × P: `ages`, `surprises` and `arrivals`

    def __post_init__(self) -> None:
        freeze(self)

    @classmethod
    def start(cls, paths: int) -> "ProbeMemory":
        """Return the memory that trusts the model and expects every probe to arrive."""
        return cls(np.ones((3, paths)))

    @property
    def ages(self) -> Floats:
        """How many slots before the next one each path last had a fair probe."""
        return self.packed[0]

    @property
    def surprises(self) -> Floats:
        """The moving mean of each path's leave-one-out z²."""
        return self.packed[1]

    @property
    def arrivals(self) -> Floats:
        """The moving share of each path's probes that arrived."""
        return self.packed[2]

    def after(
        self, probed: Ints, arrived: Ints, z: Floats, fair: Mask | None = None
    ) -> "ProbeMemory":
        """Take in one slot. `arrived` are among the paths `probed`, and `z` is theirs.

        `fair` is that of the slot's picks. Random probes, as in training, are all fair.
        """
        ages, surprises, arrivals = packed = self.packed.copy()
        ages += 1
        # Were any probe to reset the age, troubled paths would never be in the fair sample.
        ages[probed if fair is None else probed[fair[probed]]] = 1
        surprises[arrived] += _SURPRISE_RATE * (z**2 - surprises[arrived])
        arrivals[probed] *= 1 - _ARRIVAL_RATE
        arrivals[arrived] += _ARRIVAL_RATE
        return ProbeMemory(packed)


class Picks(NamedTuple):
    """The paths to probe in one slot, and which of them are a fair sample of all paths."""

    paths: Ints  # in the order picked: the most useful first, and then the oldest
    fair: Mask | None = None  # P: true on those that were picked for their age; None: on all


def adaptive_paths(
    model: Model, covariance: Floats, memory: ProbeMemory, count: int, allowed: Mask | None = None
) -> Picks:
    """Return `count` of the paths `allowed`, or all of those, from M(t-1)."""
    left = np.ones(model.paths, dtype=bool) if allowed is None else allowed.copy()
    count = min(count, int(left.sum()))
    aged_count = math.ceil(_AGED_SHARE * count)
    # The median keeps a path that has been calm in the running, where the model doubts it.
    surprises = memory.surprises + np.median(memory.surprises) + _LEAST_SURPRISE
    weights = memory.arrivals * surprises
    # These must not depend on the fair probes, or a fair probe that is left out would leave a
    # gap around it that no unmeasured path has.
    useful = weighted_paths(model, covariance, weights, count - aged_count, allowed)
    left[useful] = False
    waits = memory.ages * np.maximum(memory.arrivals, _LEAST_ARRIVALS)
    aged = _most_overdue(waits, np.flatnonzero(left), aged_count)
    fair = np.zeros(model.paths, dtype=bool)
    fair[aged] = True
    return Picks(np.concatenate([useful, aged]), fair)


def _most_overdue(waits: Floats, candidates: Ints, count: int) -> Ints:
    """Return the candidates that have waited longest.

    Waits come from counts by exactly rounded steps, so every host has the same bits. Ties go by a
    hash of the index: neighbouring indices share a source, and would be no fair sample.
    """
    if not count:
        return candidates[:0]
    waits = waits[candidates]
    listed = waits >= np.partition(waits, -count)[-count]
    hashes = candidates[listed].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return candidates[listed][np.lexsort((hashes, -waits[listed]))[:count]]
