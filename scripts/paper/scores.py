"""Which predictors run under which probing, and how each run is scored."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from paper.trial import FITS, Trial

HEADLINE_COUNT = 30
CHEAP_BASELINES = ("kriging", "centred kriging", "training mean", "last value")


@dataclass(frozen=True)
class Design:
    slots: int = 4500
    training_slots: int = 1000
    long_training_slots: int = 2000
    counts: tuple = (10, 20, HEADLINE_COUNT, 40, 50)
    seeds: tuple = (1, 2, 3)  # all at S = 30; the first alone for everything else
    stride: int = 34  # of the sampled slots; prime to 5, so it meets every phase of a window
    map_slots: int = 100


@dataclass(frozen=True)
class Score:
    data: str
    method: str
    probing: str  # "random", "own", or "greedy" and the fit whose choice the method was given
    count: int
    training_slots: int
    seed: int
    nmspe: float  # NaN for wavelets, which predict only the sampled slots
    nmspe_sampled: float
    nmspe_late: float  # on the slots that follow the longer training
    bias_ms: float
    coverage: float  # of the 95 % interval
    fit_seconds: float


class Study:
    """Every run on one data set. `scores` grows as they finish."""

    def __init__(self, name, network, delays_ms, design):
        self.name, self.design = name, design
        self._inputs = network, delays_ms[: design.slots]
        self.first = Trial(*self._inputs, design.seeds[0], design.training_slots)
        self.scores = []
        self.optimal_ms = {}  # by method: the predictions at S = 30 on its own choice of paths

    def run(self):
        design = self.design
        longer = Trial(*self._inputs, design.seeds[0], design.long_training_slots)
        for count in design.counts:
            random_probes = self._filters_and_cheap_baselines(self.first, count)
            for method in ("wavelets", "centred wavelets"):
                self._baseline(self.first, method, "random", random_probes)
            for method in ("kriging", "centred kriging", "wavelets", "wavelets5"):
                self._baseline(self.first, method, "own", self.first.own_probes(method, count))
            for fit in FITS:
                self._score(longer, fit, "own", longer.kkf(fit, "greedy", count))
        for seed in design.seeds[1:]:
            trial = Trial(*self._inputs, seed, design.training_slots)
            self._filters_and_cheap_baselines(trial, HEADLINE_COUNT)

    def _filters_and_cheap_baselines(self, trial, count):
        """Score them, and return the random probes."""
        for fit in FITS:
            random, greedy = (trial.kkf(fit, policy, count) for policy in ("random", "greedy"))
            self._score(trial, fit, "random", random)
            self._score(trial, fit, "own", greedy)
            if count == HEADLINE_COUNT:
                for method in CHEAP_BASELINES:
                    self._baseline(trial, method, f"greedy {fit}", greedy.probes)
        for method in CHEAP_BASELINES:
            self._baseline(trial, method, "random", random.probes)
        return random.probes

    def _baseline(self, trial, method, probing, probes):
        self._score(trial, method, probing, trial.baseline(method, probes, self.design.stride))

    def _score(self, trial, method, probing, outcome):
        count = len(outcome.probes[0])
        errors_ms = outcome.predicted_ms - trial.truth_ms
        squares_ms2 = errors_ms**2
        late = squares_ms2[self.design.long_training_slots - trial.training_slots :]
        is_sampled = "wavelets" in method
        coverage = np.nan
        if outcome.variances_ms2 is not None:
            inside = squares_ms2 <= norm.ppf(0.975) ** 2 * outcome.variances_ms2
            coverage = inside[~np.isnan(errors_ms)].mean()
        self.scores.append(
            Score(
                data=self.name,
                method=method,
                probing=probing,
                count=count,
                training_slots=trial.training_slots,
                seed=trial.seed,
                nmspe=np.nan if is_sampled else np.nanmean(squares_ms2),
                nmspe_sampled=np.nanmean(squares_ms2[:: self.design.stride]),
                nmspe_late=np.nan if is_sampled else np.nanmean(late),
                bias_ms=np.nanmean(errors_ms),
                coverage=coverage,
                fit_seconds=trial.fit_seconds.get(method, np.nan),
            )
        )
        if trial is self.first and probing == "own" and count == HEADLINE_COUNT:
            self.optimal_ms[method] = outcome.predicted_ms

    def values(self, field, **wanted):
        """Return one field of the scores that match. Training is the shorter unless stated."""
        wanted = {"training_slots": self.design.training_slots} | wanted
        return [
            getattr(score, field)
            for score in self.scores
            if all(getattr(score, key) == value for key, value in wanted.items())
        ]
