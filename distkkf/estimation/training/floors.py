"""Raises variances to a share of the typical one: what was quiet in training need not stay so.

Each array of variances has three rows: level, burst and white.
"""

import numpy as np
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats

_LINK_FLOORS = np.array([0.005, 0.005, 0.1])  # level, burst, white
_PATH_FLOORS = np.array([0.05, 0.02, 0.4])
# The level's floor as a share of all three, so that a first lasting change is still followed.
_LEAST_DRIFT = 1e-4
_OUTLYING_SHARE = 0.05


def shortfalls(
    routing: csr_array | Floats, on_links: Floats, on_paths: Floats
) -> tuple[Floats, Floats]:
    """Return what to add to the variances of the links and of the paths."""
    typical_link = _typical(on_links @ routing.T) / routing.sum(axis=1).mean()
    return (
        _shortfall(on_links, typical_link, _LINK_FLOORS),
        _shortfall(on_paths, _typical(on_paths), _PATH_FLOORS),
    )


def _shortfall(variances: Floats, typical: Floats, shares: Floats) -> Floats:
    floors = shares * typical
    floors[0] = max(floors[0], _LEAST_DRIFT * typical.sum())
    return np.maximum(floors[:, None] - variances, 0)


def _typical(variances: Floats) -> Floats:
    """Return each row's mean, with its largest entries capped so that one spike cannot set it."""
    cap = np.quantile(variances, 1 - _OUTLYING_SHARE, axis=1, keepdims=True, method="lower")
    return np.minimum(variances, cap).mean(axis=1)
