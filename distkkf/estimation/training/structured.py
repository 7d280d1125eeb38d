"""The automatic fit of a structured model.

Each link and each path has a variance in each of components.py's three parts. As in the dense fit,
a pass multiplies a variance by found / expected. But a path is seldom probed here, so its variance
is a product of factors that it shares: one with all paths, one with its source's and one with its
target's, and only the last is its own. A prior holds each but the first near 1.

Every constant is a count or a ratio, so the fit does not depend on the unit.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.structured import StructuredModel, packed, structured_basis
from distkkf.estimation.training.components import (
    BURST_DAMPING,
    FIRST_SHARES,
    LARGEST_STEP,
    LEAST_NOISE,
)
from distkkf.estimation.training.first_guess import first_guess
from distkkf.estimation.training.floors import shortfalls
from distkkf.estimation.training.likelihood import Evidence
from distkkf.estimation.training.measurements import require_enough
from distkkf.estimation.training.progress import Progress, Tally
from distkkf.estimation.training.separate_evidence import separate_evidence
from distkkf.estimation.training.shared_links import shared_links
from distkkf.estimation.training.unseen import (
    LEAST_NOISE_BESIDE_DOUBT,
    is_uncrossed,
    new_effects_ms,
)
from distkkf.support.arrays import Floats, Ints

# The share of the measurements in each pass. The first steps are large, and need less evidence.
_PASSES = (0.25, 0.25, 0.25, 0.5, 1.0, 1.0)
_LEAST_A_PATH_IN_A_PASS = 5
# How many measurements a factor's prior is worth. Spikes make a path's own evidence unreliable.
_LINK_PRIOR, _PATH_PRIOR = 2.0, 50.0
_WEAKEST_PRIOR = 1e-3  # for the factor that all share, in case there is no evidence at all
# However well the first guess seems to do, it is doubted by this share of a mean's sampling error.
_LEAST_DOUBT = 0.05
_RANK_TOLERANCE = 1e-10  # RᵀR holds whole numbers, so an eigenvalue this small is a rounded zero


def fit_structured(
    training_ms: Floats,
    routing: csr_array,
    ends: Ints | None = None,
    progress: Progress | None = None,
) -> StructuredModel:
    """`ends` is 2 × P: each path's source and target, as numbers of hosts."""
    require_enough(training_ms, "auto")
    paths = training_ms.shape[1]
    ends = np.zeros((2, paths), dtype=np.intp) if ends is None else ends
    family = _Family(training_ms, routing, ends)
    links = family.routing.shape[1]
    on_links = _Pooled(family.link_ms2, [np.arange(links)], _LINK_PRIOR)
    on_paths = _Pooled(family.path_ms2, [*ends, np.arange(paths)], _PATH_PRIOR)
    passes = list(_passes(training_ms))
    tally = Tally(progress, sum(map(len, passes)))
    for slots_ms in passes:
        model = family.model(on_links.variances(), on_paths.variances())
        found, expected = separate_evidence(model, tally.over(slots_ms))
        on_links.learn(Evidence(found[:, :links], expected[:, :links]))
        on_paths.learn(Evidence(found[:, links:], expected[:, links:]))
    variances = on_links.variances(), on_paths.variances()
    return family.model(*map(np.add, variances, shortfalls(family.routing, *variances)))


def _passes(training_ms: Floats) -> Iterator[Floats]:
    """Yield the slots of each pass, which all start with the first."""
    so_far = np.count_nonzero(~np.isnan(training_ms), axis=1).cumsum()
    least = min(_LEAST_A_PATH_IN_A_PASS * training_ms.shape[1], so_far[-1])
    for share in _PASSES:
        yield training_ms[: 1 + np.searchsorted(so_far, max(share * so_far[-1], least))]


class _Pooled:
    """Three variances for each member, as products of factors that groups of members share."""

    def __init__(self, first_ms2: float, groupings: list[Ints], prior: float) -> None:
        """A grouping gives each member's group. The group of all members comes before these."""
        self._groupings = [np.zeros_like(groupings[0]), *groupings]
        self._priors = [_WEAKEST_PRIOR] + [prior] * len(groupings)
        self._factors = [np.ones((3, groups.max() + 1)) for groups in self._groupings]
        self._first_ms2 = first_ms2 * FIRST_SHARES[:, None]

    def variances(self) -> Floats:
        parts = zip(self._factors, self._groupings, strict=True)
        return self._first_ms2 * np.prod([factors[:, groups] for factors, groups in parts], axis=0)

    def learn(self, evidence: Evidence) -> None:
        # Times the variance, both are in units of measurements, and can be added up over a group.
        found, expected = self.variances() * np.array(evidence)
        for factors, groups, prior in zip(
            self._factors, self._groupings, self._priors, strict=True
        ):
            group_found, group_expected = (
                np.array([np.bincount(groups, row) for row in rows]) for rows in (found, expected)
            )
            steps = (group_found + prior / factors) / (group_expected + prior)
            steps = steps.clip(1 / LARGEST_STEP, LARGEST_STEP)
            factors *= steps
            found /= steps[:, groups]  # the finer groups get what this step leaves unexplained


class _Family:
    """The parts of the model that come straight from the training slots' means and variances.

    A path's mean is the first guess, also if it was measured. Its level starts wide enough to take
    up the difference, as the filter passes over the training slots.
    """

    def __init__(self, training_ms: Floats, routing: csr_array, ends: Ints) -> None:
        self.routing = shared_links(routing, ends)
        slots, paths = np.nonzero(~np.isnan(training_ms))
        values_ms, counts = training_ms[slots, paths], np.bincount(paths, minlength=ends.shape[1])
        seen = counts > 0
        means_ms = np.bincount(paths, values_ms, len(counts)) / np.where(seen, counts, np.nan)
        self._mean_ms, error_ms2 = first_guess(means_ms, routing, ends)

        repeats = len(values_ms) - seen.sum()
        pooled_ms2 = np.sum((values_ms - means_ms[paths]) ** 2) / repeats if repeats else error_ms2
        # A trace that never moves has no scale but its size, and one of zeros has none at all.
        self.path_ms2 = max(pooled_ms2, 1e-12 * np.mean(values_ms**2)) or 1.0
        self.link_ms2 = self.path_ms2 / self.routing.sum(axis=1).mean()

        # Of the distance between a guess and a mean, this much is the mean's own error.
        sampling_ms2 = self.path_ms2 / counts[seen]
        typical_ms2 = max(error_ms2 - sampling_ms2.mean(), _LEAST_DOUBT * sampling_ms2.mean())
        self._doubt_ms2 = np.full(len(counts), typical_ms2)
        self._doubt_ms2[seen] += np.maximum((means_ms - self._mean_ms)[seen] ** 2 - sampling_ms2, 0)

        # The guess was tried on paths whose hosts and links it knew. New ones add their own doubt.
        new_ms = new_effects_ms(means_ms, routing, ends)
        new_ms2 = new_ms.power(2).sum(axis=1)
        self._added_noise_ms2 = LEAST_NOISE_BESIDE_DOUBT * new_ms2.max()
        self._new_links = np.flatnonzero(is_uncrossed(self.routing, seen))
        self._link_doubt_ms2, carried_ms2 = _on_links(new_ms, self.routing[:, self._new_links])
        self._doubt_ms2 += np.maximum(new_ms2 - carried_ms2, 0)

    def model(self, on_links: Floats, on_paths: Floats) -> StructuredModel:
        """Return the model with these variances: 3 × L and 3 × P."""
        paths, links = self.routing.shape
        least_ms2 = LEAST_NOISE * self.path_ms2
        level, burst, white = np.maximum(np.hstack([on_links, on_paths]), least_ms2)
        first_level = np.append(np.full(links, self.link_ms2), self._doubt_ms2)

        def covariance(of_levels: Floats, of_bursts: Floats) -> Floats:
            both = np.array([of_levels, of_bursts])
            return packed(np.diag(both[:, :links].ravel()), np.eye(2)[..., None] * both[:, links:])

        initial_covariance = covariance(first_level, burst / (1 - BURST_DAMPING**2))
        among_links = initial_covariance[: 4 * links**2].reshape(2 * links, 2 * links)
        among_links[np.ix_(self._new_links, self._new_links)] += self._link_doubt_ms2
        return StructuredModel(
            trend_noise=covariance(level, burst),
            spatial_noise=covariance(np.zeros_like(white), white),
            initial_covariance=initial_covariance,
            probe_noise_ms2=np.full(paths, least_ms2 + self._added_noise_ms2),
            mean_ms=self._mean_ms,
            transition=np.repeat([1.0, BURST_DAMPING] * 2, [links, links, paths, paths]),
            observation=structured_basis(self.routing),
        )


def _on_links(effects_ms: csr_array, links: csr_array) -> tuple[Floats, Floats]:
    """Express effects on paths by these links, as nearly as they allow.

    Return the links' covariance, and the variance that it gives each path.
    """
    gram = (links.T @ links).toarray()
    root_ms = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True) @ (links.T @ effects_ms)
    covariance_ms2 = root_ms @ root_ms.T
    return covariance_ms2, links.multiply(links @ covariance_ms2).sum(axis=1)
