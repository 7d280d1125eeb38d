"""Fit a model to training slots: t_L × P delays in ms, NaN wherever nothing was measured.

The result is the prior at slot 0. Run the filter over the training slots before using it.
"""

from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.estimation.training.components import MOST_GAIN_ENTRIES
from distkkf.estimation.training.dense import fit_dense
from distkkf.estimation.training.measurements import MOST_DENSE_PATHS
from distkkf.estimation.training.paper import fit_paper
from distkkf.estimation.training.progress import Progress
from distkkf.estimation.training.structured import fit_structured
from distkkf.support.arrays import Floats, Ints

__all__ = ["fit_auto", "fit_bytes", "fit_paper", "is_structured"]


def is_structured(fit: str, paths: int) -> bool:
    return fit == "auto" and paths > MOST_DENSE_PATHS


def fit_auto(
    training_ms: Floats,
    routing: csr_array,
    ends: Ints | None = None,
    progress: Progress | None = None,
) -> Model:
    """Return a model with nothing to tune: dense if the paths are few enough, or else structured.

    `ends` is 2 × P: each path's source and target, as numbers of hosts. Without it the structured
    fit does worse, and so does either fit on a path that was never measured.
    """
    if is_structured("auto", training_ms.shape[1]):
        return fit_structured(training_ms, routing, ends, progress)
    return fit_dense(training_ms, routing, ends, progress)


def fit_bytes(fit: str, paths: int, links: int, slots: int, probes: int) -> float:
    """Return about the most memory that a fit holds at once; nothing if it will refuse to run.

    `links` is the number that the fit works on.
    """
    if is_structured(fit, paths):
        # The smoother keeps four values and an index for each link and probe of each slot.
        kept = 5.0 * slots * (links + probes)
        return 8.0 * (kept + 70 * links**2 + 150 * paths + 5 * slots * paths)
    if fit == "paper" and paths <= MOST_DENSE_PATHS:
        return 8.0 * (20 * paths**2 + 4 * slots * paths)
    if fit == "auto":
        # The smoother keeps a gain, 2 P × S, and a precision, S × S, for each slot of a piece.
        kept = min(2 * paths * probes * slots, MOST_GAIN_ENTRIES) * (1 + probes / (2 * paths))
        return 8.0 * (kept + 90 * paths**2 + 6 * paths * links + 10 * slots * paths)
    return 0.0
