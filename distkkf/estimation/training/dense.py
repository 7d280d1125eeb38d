"""The automatic fit of a dense model: the three covariances of components.py, in three steps.

1. Give each link and each path its own variance, by maximum likelihood.
2. Learn the correlations that the routes do not explain, and keep them if they help to predict
   training slots that they were not learnt from.
3. Raise every variance to a share of the typical one: what was quiet in training need not stay so.

Every constant is a count or a ratio, so the fit does not depend on the unit.
"""

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.estimation.training.components import FIRST_SHARES, LARGEST_STEP, Components
from distkkf.estimation.training.floors import shortfalls
from distkkf.estimation.training.likelihood import left_out_errors_ms
from distkkf.estimation.training.measurements import require_enough
from distkkf.estimation.training.progress import Progress, Tally
from distkkf.support.arrays import Floats, Ints, Mask

# The steps that each pass of the variances' fit takes. A long fit takes as many, in fewer passes.
_STRIDES, _LONG_FIT_STRIDES = (1,) * 10, (1, 1, 1, 2, 2, 3)
_LONG_FIT = 1e9  # paths² × measurements, to which a pass's time is in proportion
_CORRELATION_PASSES = 4
_PRIOR_SLOTS = 10.0  # the weight of step 1's covariances in step 2
_CORRELATION_WEIGHTS = (1.0, 0.5)
_HELD_OUT_SHARE = 0.25
_LEAST_GAIN = 0.02  # in held-out error; chance often gives less
_RUN_IN_SLOTS = 50


def fit_dense(
    training_ms: Floats,
    routing: csr_array,
    ends: Ints | None = None,
    progress: Progress | None = None,
) -> Model:
    """Return a model of 2 P coordinates, fitted to the measured values and the routes alone."""
    require_enough(training_ms, "auto")
    training_ms = _trimmed(training_ms)
    tally = Tally(progress, _most_steps(training_ms))
    components = Components(training_ms, routing, tally, ends)
    on_links, on_paths = _fit_variances(components, training_ms)
    routed = _covariances(components.routing, on_links, on_paths)
    floors = shortfalls(components.routing, on_links, on_paths)
    floored = routed + _covariances(components.routing, *floors)
    if weight := _correlation_weight(components, routed, floored, training_ms):
        floored += weight * (_fit_correlations(components, routed, training_ms) - routed)
    tally.finish()
    return components.model(floored)


def _held_out(slots: int) -> tuple[int, int]:
    """Return where the run-in to the held-out slots starts, and where they do."""
    split = round((1 - _HELD_OUT_SHARE) * slots)
    return max(0, split - _RUN_IN_SLOTS), split


def _strides(training_ms: Floats) -> tuple[int, ...]:
    work = training_ms.shape[1] ** 2 * np.count_nonzero(~np.isnan(training_ms))
    return _LONG_FIT_STRIDES if work > _LONG_FIT else _STRIDES


def _most_steps(training_ms: Floats) -> int:
    slots = len(training_ms)
    start, split = _held_out(slots)
    smoothed = len(_strides(training_ms)) * slots + _CORRELATION_PASSES * (split + slots)
    return 2 * smoothed + (1 + len(_CORRELATION_WEIGHTS)) * (slots - start)


def _trimmed(training_ms: Floats) -> Floats:
    """Drop the empty slots at either end, so that the held-out slots hold a measurement."""
    filled = np.flatnonzero(~np.isnan(training_ms).all(axis=1))
    return training_ms[filled[0] : filled[-1] + 1]


def _covariances(routing: Floats, on_links: Floats, on_paths: Floats) -> Floats:
    """Return R diag(on_links) Rᵀ + diag(on_paths) for each component."""
    shared = (routing * on_links[:, None, :]) @ routing.T
    return _symmetric(shared) + on_paths[:, None, :] * np.eye(len(routing))


def _symmetric(stack: Floats) -> Floats:
    return (stack + stack.mT) / 2


def _fit_variances(components: Components, training_ms: Floats) -> tuple[Floats, Floats]:
    """Return the variances of the links (3 × L) and of the paths (3 × P).

    Each pass multiplies a variance by found / expected. The fixed points are those of EM, which
    takes far more passes to bring a variance near zero. A pass that stands for several steps
    guesses the later ones, from how that variance's steps have been shrinking.
    """
    routing, path_ms2 = components.routing, components.variances_ms2
    links = routing.shape[1]
    sources = np.hstack([routing, np.eye(len(routing))])
    seen = sources[components.seen].any(axis=0)
    link_ms2 = [np.median(path_ms2[users > 0]) if users.any() else 0 for users in routing.T]
    first_ms2 = np.concatenate([link_ms2 / routing.sum(axis=1).mean(), path_ms2 / 4])
    variances = np.outer(FIRST_SHARES, first_ms2)
    log_steps, last_stride = np.ones((3, seen.sum())), 1
    for stride in _strides(training_ms):
        covariances = _covariances(routing, variances[:, :links], variances[:, links:])
        found, expected = (
            np.einsum("kps,ps->ks", moments @ sources[:, seen], sources[:, seen])
            for moments in components.evidence(covariances, training_ms)
        )
        earlier = log_steps
        log_steps = np.log(np.clip(found / expected, 1 / LARGEST_STEP, LARGEST_STEP))
        decay = np.divide(log_steps, earlier, out=np.zeros_like(earlier), where=earlier != 0)
        decay, last_stride = decay.clip(0, 1) ** (1 / last_stride), stride
        variances[:, seen] *= np.exp(log_steps * np.polyval(np.ones(stride), decay))
        np.maximum(variances, components.least_noise_ms2, out=variances)
    return (
        _fill_unseen(variances[:, :links], seen[:links]),
        _fill_unseen(variances[:, links:], seen[links:]),
    )


def _fill_unseen(variances: Floats, seen: Mask) -> Floats:
    return np.where(seen, variances, variances[:, seen].mean(axis=1, keepdims=True))


def _fit_correlations(components: Components, routed: Floats, training_ms: Floats) -> Floats:
    """Return full covariances, a few steps from `routed` under an inverse-Wishart prior on it.

    With C = F Fᵀ, this is step 1's rule on both sides of a matrix, in the basis where C = I.
    """
    covariances = routed
    for _ in range(_CORRELATION_PASSES):
        found, expected = components.evidence(covariances, training_ms)
        factor = np.linalg.cholesky(covariances)
        prior = np.linalg.solve(factor, np.linalg.solve(factor, routed).mT)
        values, vectors = np.linalg.eigh(factor.mT @ expected @ factor)
        scaling = factor @ (vectors / np.sqrt(values + _PRIOR_SLOTS)[:, None, :]) @ vectors.mT
        target = factor.mT @ found @ factor + _PRIOR_SLOTS * prior
        covariances = _symmetric(scaling @ target @ scaling.mT)
    return covariances


def _correlation_weight(
    components: Components, routed: Floats, floored: Floats, training_ms: Floats
) -> float:
    """Return the largest share of step 2 that helps on the last slots, fitted to the others.

    Step 1 has seen those slots, which tilts the test against step 2; hence largest, and not best.
    """
    start, split = _held_out(len(training_ms))
    change = _fit_correlations(components, routed, training_ms[:split]) - routed

    def held_out_error_ms2(weight: float) -> float:
        model = components.model(floored + weight * change)
        errors_ms = left_out_errors_ms(model, training_ms[start:], components.tally)[
            split - start :
        ]
        return float(np.nanmean(errors_ms**2))

    to_beat_ms2 = (1 - _LEAST_GAIN) * held_out_error_ms2(0.0)
    return next((w for w in _CORRELATION_WEIGHTS if held_out_error_ms2(w) < to_beat_ms2), 0.0)
