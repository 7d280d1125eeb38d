from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from benchmarks.meshes import internet
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, eye_array
from scipy.stats import multivariate_normal
from small_models import ROUTING, accuracy, joint_covariance, probed_ms, trace_ms
from structured_models import as_dense, random_structured_model

from distkkf.estimation.filter.model import link_model
from distkkf.estimation.filter.structured import StructuredModel, packed
from distkkf.estimation.training import fit_auto
from distkkf.estimation.training.first_guess import first_guess
from distkkf.estimation.training.separate_evidence import separate_evidence
from distkkf.estimation.training.shared_links import shared_links
from distkkf.estimation.training.structured import fit_structured


def star(hosts):
    """Return R and the ends of all pairs of hosts around one core."""
    ends = np.array(list(permutations(range(hosts), 2))).T
    return csr_array(np.hstack([np.eye(hosts)[end] for end in ends])), ends


@pytest.mark.parametrize("on_links", [False, True], ids=["paths", "links"])
def test_the_evidence_is_the_exact_gradient_where_nothing_is_coupled(on_links):
    random = np.random.default_rng(0)
    model = random_structured_model(1, csr_array(np.repeat(np.eye(2), 3, axis=0)))

    def covariance(levels, bursts):
        """Either the links vary or the paths do, so that no cross term arises."""
        both = np.array([levels, bursts]) * (np.arange(8) < 2 if on_links else np.arange(8) >= 2)
        return packed(np.diag(both[:, :2].ravel()), np.eye(2)[..., None] * both[:, 2:])

    def with_variances(level, burst, white):
        return replace(
            model,
            trend_noise=covariance(level, burst),
            spatial_noise=covariance(0 * white, white),
            initial_covariance=covariance(*np.ones((2, 8))),
        )

    training_ms = probed_ms(model.mean_ms + random.normal(size=(7, 6)), 3)
    training_ms[2], training_ms[4, :5] = np.nan, np.nan
    known = ~np.isnan(training_ms.ravel())

    def log_density(variances):
        joint = joint_covariance(as_dense(with_variances(*variances)), 7)[np.ix_(known, known)]
        return multivariate_normal(cov=joint).logpdf((training_ms - model.mean_ms).ravel()[known])

    variances = random.uniform(0.5, 2, (3, 8))
    found, expected = separate_evidence(with_variances(*variances), training_ms)
    for part in range(3):
        for member in [0, 1] if on_links else [2, 7]:
            nudge = np.zeros((3, 8))
            nudge[part, member] = 1e-6
            slope = (log_density(variances + nudge) - log_density(variances - nudge)) / 2e-6
            assert_allclose((found - expected)[part, member] / 2, slope, 1e-5, 1e-8)


@pytest.mark.slow
def test_it_comes_near_the_true_model_and_its_intervals_hold():
    settings = {"gamma": 1.0, "eta": 0.01, "sigma2": 0.3}
    delays_ms = trace_ms(800, **settings)
    training_ms, truth_ms = probed_ms(delays_ms[:400], 15), delays_ms[400:]
    true_model = link_model(ROUTING, m0=1e3, **settings)
    error_ms2, coverage = accuracy(fit_structured(training_ms, ROUTING), training_ms, truth_ms)
    assert error_ms2 < 1.15 * accuracy(true_model, training_ms, truth_ms)[0]
    assert 0.93 < coverage < 0.97


@pytest.mark.slow
def test_a_noisy_source_is_learnt_also_for_its_paths_that_were_never_probed():
    routing, ends = star(12)
    sizes_ms = np.where(ends[0] == 3, 5.0, 1.0)
    training_ms = probed_ms(30 + sizes_ms * np.random.default_rng(0).normal(size=(80, 132)), 60)
    noisy, quiet = np.flatnonzero(ends[0] == 3)[0], np.flatnonzero(ends[0] == 4)[0]
    training_ms[:, [noisy, quiet]] = np.nan
    model = fit_structured(training_ms, routing, ends)
    white_ms2 = model.totals(model.spatial_noise)[1]
    assert white_ms2[noisy] > 5 * white_ms2[quiet]


@pytest.mark.slow
def test_auto_is_structured_above_the_limit_and_beats_every_moving_average():
    delays_ms = internet(33, 260, seed=5)[1]
    measured_ms = probed_ms(delays_ms, 50)
    model = fit_auto(measured_ms[:200], *star(33))
    assert isinstance(model, StructuredModel)

    def moving_average_error_ms2(rate):
        averages_ms, squares_ms2 = np.nanmean(measured_ms[:200], axis=0), []
        for values_ms, truth_ms in zip(measured_ms, delays_ms, strict=True):
            averages_ms += rate * np.nan_to_num(values_ms - averages_ms)
            squares_ms2.append((averages_ms - truth_ms) ** 2)
        return np.mean(squares_ms2[200:])

    error_ms2 = accuracy(model, measured_ms[:200], delays_ms[200:], count=50)[0]
    assert error_ms2 < 0.8 * min(map(moving_average_error_ms2, np.linspace(0, 1, 11)))


def along_links(random, routing, ends):
    return routing @ random.uniform(1, 30, routing.shape[1])


def by_distance(random, routing, ends):
    places = random.uniform(0, 100, (30, 2))
    return np.linalg.norm(places[ends[0]] - places[ends[1]], axis=1)


def alike_both_ways(random, routing, ends):
    delays_ms = random.uniform(1, 100, (30, 30))
    return (delays_ms + delays_ms.T)[ends[0], ends[1]]


@pytest.mark.parametrize(
    ("usual_ms", "share_left"), [(along_links, 0.001), (by_distance, 0.05), (alike_both_ways, 0.5)]
)
def test_paths_never_probed_get_a_good_guess_and_an_honest_error(usual_ms, share_left):
    random, (routing, ends) = np.random.default_rng(0), star(30)
    truth_ms, unseen = usual_ms(random, routing, ends), random.random(870) < 0.25
    guess = first_guess(np.where(unseen, np.nan, truth_ms), routing, ends)
    error_ms2 = np.mean((guess.delays_ms - truth_ms)[unseen] ** 2)
    assert error_ms2 < share_left * truth_ms.var()
    assert error_ms2 < 1.5 * guess.error_ms2 < 10 * error_ms2


def test_links_are_distinct_and_the_most_shared_of_very_many():
    routing, ends = star(10)
    assert shared_links(routing, ends).shape == (90, 21)  # each host's two, and the whole
    assert shared_links(eye_array(90, format="csr"), 0 * ends).shape == (90, 1)
    many = np.random.default_rng(0).random((90, 2000)) < np.linspace(0.02, 0.5, 2000)
    users = shared_links(csr_array(many.astype(float)), ends).sum(axis=0)
    assert len(users) < 90
    assert sorted(users)[:-1] == sorted(many.sum(axis=0))[1 - len(users) :]


@pytest.mark.slow
def test_it_does_not_depend_on_the_unit():
    routing, ends = star(6)
    training_ms = probed_ms(trace_ms(30), 15)
    model, scaled = (fit_structured(unit * training_ms, routing, ends) for unit in (1, 1e-3))
    assert_allclose(scaled.mean_ms, model.mean_ms / 1e3)
    for name in "trend_noise", "spatial_noise", "initial_covariance", "probe_noise_ms2":
        assert_allclose(getattr(scaled, name) * 1e6, getattr(model, name), 1e-5)
