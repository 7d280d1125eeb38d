"""The paper's training (Sections III-A and V-A).

The filter starts with γ = 1 and Cη = Cν = G. After a warm-up of half the slots, both are
re-estimated in every slot, and the filter goes on with the new values:

    Ĉη = sample covariance of q(t) = χ̂(t) - b χ̂(t-1), plus the mean of M(t) - b² M(t-1)
    Ĉν = mean of ι ιᵀ - A - σ² I over the slots that measured both paths, ι being the innovation
    γ̂  = the least-squares fit of γ G to Ĉν

Neither estimate need be a covariance, so each is projected onto the nearest one.
"""

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.kalman import Step
from distkkf.estimation.filter.model import Model
from distkkf.estimation.training.measurements import MOST_DENSE_PATHS, path_means_ms, require_enough
from distkkf.estimation.training.progress import Progress, Tally
from distkkf.estimation.training.unseen import unseen_prior
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError

# The paper does not give M(0). This is M(0) / (G + I): wide, and not confined to the range of R.
_INITIAL_VARIANCE_MS2 = 100.0
# The sums leave out this share of the slots, in which M falls from M(0): that fall would swamp Ĉη.
_SETTLING_SHARE = 0.1


def fit_paper(
    training_ms: Floats,
    routing: csr_array,
    *,
    sigma2: float,
    damping: float = 1.0,
    ends: Ints | None = None,
    progress: Progress | None = None,
) -> Model:
    """Return the model that the paper's training gives. A damped one is about the path means."""
    slots, paths = training_ms.shape
    if paths > MOST_DENSE_PATHS:
        raise InputError(
            f'model.fit = "paper" handles at most {MOST_DENSE_PATHS:,} paths, and there are '
            f'{paths:,}; set model.fit = "auto", or give the covariances with model.fit = "none"'
        )
    require_enough(training_ms, "paper")
    gram = (routing @ routing.T).toarray()
    means_ms = path_means_ms(training_ms)
    model = Model.unchecked(
        trend_noise=gram,
        spatial_noise=gram,
        initial_covariance=_INITIAL_VARIANCE_MS2 * (gram + np.eye(paths)),
        probe_noise_ms2=np.full(paths, sigma2),
        mean_ms=np.zeros(paths) if damping == 1 else np.nan_to_num(means_ms),
        transition=damping,
    )
    trend, covariance = np.zeros(paths), model.initial_covariance
    moments = _Moments(paths)
    for slot, delays_ms in enumerate(Tally(progress, slots).over(training_ms)):
        observed = np.flatnonzero(~np.isnan(delays_ms))
        step = Step.after(model, covariance, observed)
        prior_trend = model.carry_trend(trend)
        new_trend, _ = step.apply(prior_trend, delays_ms[observed])
        if slot >= _SETTLING_SHARE * slots:
            moments.add_change(
                new_trend - prior_trend, step.covariance - model.damp_covariance(covariance)
            )
            moments.add_innovation(
                step,
                model.carry_covariance(covariance),
                delays_ms[observed] - step.expected_ms(prior_trend),
            )
        trend, covariance = new_trend, step.covariance
        if slot >= slots // 2:
            model = model.altered(
                trend_noise=moments.trend_noise(), spatial_noise=moments.gamma(gram) * gram
            )
    if np.isnan(means_ms).any():
        return _with_unseen_paths(model, means_ms, routing, ends)
    return model


def _with_unseen_paths(
    model: Model, means_ms: Floats, routing: csr_array, ends: Ints | None
) -> Model:
    """Start every path at its usual delay. From 0, a link that was never measured would stay 0."""
    unseen = np.isnan(means_ms)
    prior = unseen_prior(means_ms, routing, ends)
    mean_ms = means_ms.copy()
    mean_ms[unseen] = prior.mean_ms
    covariance = model.initial_covariance * np.outer(~unseen, ~unseen)
    covariance[np.ix_(unseen, unseen)] = prior.covariance_ms2
    # Damping would pull such a path back to a mean that is only a guess.
    damping = np.where(unseen, 1.0, model.damping)
    return model.altered(mean_ms=mean_ms, initial_covariance=covariance, transition=damping)


class _Moments:
    """The running sums behind Ĉη and Ĉν."""

    def __init__(self, paths: int) -> None:
        self._slots = 0
        self._change_sum = np.zeros(paths)
        self._change_products = np.zeros((paths, paths))
        self._covariance_growth = np.zeros((paths, paths))
        self._excess_products = np.zeros((paths, paths))
        self._slots_together = np.zeros((paths, paths))

    def add_change(self, change: Floats, covariance_growth: Floats) -> None:
        self._slots += 1
        self._change_sum += change
        self._change_products += np.outer(change, change)
        self._covariance_growth += covariance_growth

    def add_innovation(self, step: Step, prior: Floats, innovation_ms: Floats) -> None:
        pairs = np.ix_(step.observed, step.observed)
        explained = prior[pairs] + np.diag(step.model.probe_noise_ms2[step.observed])
        self._excess_products[pairs] += np.outer(innovation_ms, innovation_ms) - explained
        self._slots_together[pairs] += 1

    def trend_noise(self) -> Floats:
        centred = self._change_products - np.outer(self._change_sum, self._change_sum) / self._slots
        values, vectors = np.linalg.eigh(
            centred / (self._slots - 1) + self._covariance_growth / self._slots
        )
        root = vectors * np.sqrt(np.maximum(values, 0))
        return root @ root.T

    def gamma(self, gram: Floats) -> float:
        spatial_noise = self._excess_products / np.maximum(self._slots_together, 1)
        return max(0.0, float(np.vdot(gram, spatial_noise) / np.vdot(gram, gram)))
