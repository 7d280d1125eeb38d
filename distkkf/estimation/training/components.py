"""The family of models that the automatic fit searches.

    y(t) = mean + level(t) + burst(t) + white(t)

The level is a random walk, so that a lasting change is followed. A burst dies away, so that a
passing one is forgotten. White noise is gone by the next slot. Each has a P × P covariance, and
the three are stacked in that order. As a KKF, the trend is [level; burst] and H = [I I].
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, eye_array, hstack

from distkkf.estimation.filter.model import Model
from distkkf.estimation.training.likelihood import Evidence, evidence
from distkkf.estimation.training.progress import Tally
from distkkf.estimation.training.unseen import LEAST_NOISE_BESIDE_DOUBT, unseen_prior
from distkkf.support.arrays import Floats, Ints

BURST_DAMPING = 0.8
FIRST_SHARES = np.array([0.01, 0.1, 0.1])  # of a path's variance: level, burst, white
LARGEST_STEP = 10.0  # the most that one step of a fit multiplies a variance by
# σ², as a share of the mean variance. It keeps Σ regular where a path never moves.
LEAST_NOISE = 1e-8
# The smoother keeps every slot's gain. Beyond this many entries it takes the slots in pieces.
MOST_GAIN_ENTRIES = 2**26


class Components:
    """The parts of the model that come straight from the training slots' means and variances."""

    def __init__(
        self, training_ms: Floats, routing: csr_array, tally: Tally, ends: Ints | None = None
    ) -> None:
        self.routing, self.tally = routing.toarray(), tally
        counts = np.count_nonzero(~np.isnan(training_ms), axis=0)
        self.seen = counts > 0
        means_ms = np.nanmean(training_ms[:, self.seen], axis=0)
        self._mean_ms = np.full(len(counts), np.nan)
        self._mean_ms[self.seen] = means_ms

        squares_ms2 = np.nansum((training_ms - self._mean_ms) ** 2, axis=0)
        # A trace that never moves has no scale but its size, and one of zeros has none at all.
        pooled_ms2 = max(squares_ms2.sum() / counts.sum(), 1e-12 * np.mean(means_ms**2)) or 1.0
        self.variances_ms2 = (squares_ms2 + pooled_ms2) / (counts + 1)
        self.least_noise_ms2 = LEAST_NOISE * pooled_ms2

        gram = self.routing @ self.routing.T
        own_ms2 = self.variances_ms2 + pooled_ms2
        self._initial_level = pooled_ms2 * gram / gram.diagonal().mean() + np.diag(own_ms2)
        self._probe_noise_ms2 = np.full(len(counts), self.least_noise_ms2)

        unseen = ~self.seen
        if unseen.any():
            prior = unseen_prior(self._mean_ms, routing, ends)
            self._mean_ms[unseen] = prior.mean_ms
            self._initial_level[np.ix_(unseen, unseen)] += prior.covariance_ms2
            self._probe_noise_ms2 += LEAST_NOISE_BESIDE_DOUBT * prior.covariance_ms2.max()

    def model(self, covariances: Floats) -> Model:
        """Return the KKF with these three covariances."""
        level, burst, white = covariances
        paths = len(level)
        return Model.unchecked(
            trend_noise=block_diag(level, burst),
            spatial_noise=block_diag(np.zeros_like(white), white),
            initial_covariance=block_diag(self._initial_level, burst / (1 - BURST_DAMPING**2)),
            probe_noise_ms2=self._probe_noise_ms2,
            mean_ms=self._mean_ms,
            transition=np.repeat([1.0, BURST_DAMPING], paths),
            observation=hstack([eye_array(paths)] * 2, format="csr"),
        )

    def evidence(self, covariances: Floats, training_ms: Floats) -> Evidence:
        """Return the evidence on the three covariances, stacked as they are."""
        model = self.model(covariances)
        entries = model.coordinates * np.count_nonzero(~np.isnan(training_ms))
        total = np.zeros((2, *covariances.shape))
        for piece_ms in np.array_split(training_ms, 1 + entries // MOST_GAIN_ENTRIES):
            total += evidence(model, piece_ms, self.tally)
        return Evidence(*total)
