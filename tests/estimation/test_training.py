from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filterpy.kalman import predict, update
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, eye_array
from scipy.stats import multivariate_normal
from small_models import (
    GRAM,
    LINKS,
    OWNER,
    PATHS,
    PROPAGATION_MS,
    ROUTING,
    accuracy,
    joint_covariance,
    probed_ms,
    random_covariance,
    trace_ms,
)
from structured_models import unpacked

from distkkf.estimation.baselines.simple import LastValue, TrainingMean
from distkkf.estimation.filter.model import link_model, path_model
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.estimation.training import components, dense, fit_auto, fit_paper
from distkkf.estimation.training.likelihood import left_out_errors_ms
from distkkf.estimation.training.progress import Tally
from distkkf.estimation.training.structured import fit_structured
from distkkf.support.errors import InputError

FITS = {"paper": partial(fit_paper, sigma2=0.01), "auto": fit_auto, "structured": fit_structured}
TARGET = np.array([target for source in range(6) for target in range(6) if target != source])
UPLINK_AND_DOWNLINK = csr_array(np.hstack([np.eye(6)[OWNER], np.eye(6)[TARGET]]))


def trivial_errors_ms2(training_ms, truth_ms):
    """The NMSPE of the last value and of the training mean, on the probes of `accuracy`."""
    baselines = LastValue(PATHS), TrainingMean(PATHS, len(training_ms))
    plan, squares = ProbePlan("random", 1, OWNER, 8), []
    for slot, delays_ms in enumerate(np.vstack([training_ms, truth_ms])):
        scored = slot >= len(training_ms)
        probes = plan.select(slot, None, None) if scored else np.flatnonzero(~np.isnan(delays_ms))
        errors_ms = [each.update(probes, delays_ms[probes]) - delays_ms for each in baselines]
        if scored:
            squares.append(np.delete(errors_ms, probes, axis=1) ** 2)
    return np.mean(squares, axis=(0, 2))


def test_evidence_is_the_gradient_of_the_joint_gaussians_log_density():
    random = np.random.default_rng(0)
    training_ms = probed_ms(trace_ms(6), 12)
    training_ms[2] = np.nan
    known, family = (
        ~np.isnan(training_ms.ravel()),
        components.Components(training_ms, ROUTING, Tally()),
    )
    covariances = np.array([random_covariance(random, PATHS) for _ in range(3)])

    def log_density(covariances):
        model = family.model(covariances)
        joint = multivariate_normal(cov=joint_covariance(model, 6)[np.ix_(known, known)])
        return joint.logpdf((training_ms - model.mean_ms).ravel()[known])

    found, expected = family.evidence(covariances, training_ms)

    first = family.model(covariances).initial_covariance  # the gradient takes this as given
    family.model = lambda each, model=family.model: replace(model(each), initial_covariance=first)
    for part in range(3):
        nudge = np.zeros_like(covariances)
        nudge[part] = 1e-6 * random_covariance(random, PATHS)
        rise = log_density(covariances + nudge) - log_density(covariances - nudge)
        assert_allclose(np.vdot(found - expected, nudge), rise, 1e-5)


@pytest.mark.slow
def test_a_long_fits_six_passes_come_near_to_ten(monkeypatch):
    training_ms = probed_ms(trace_ms(150), 15)

    def log_variances():
        return np.log(fit_auto(training_ms, ROUTING).trend_noise.diagonal())

    ten = log_variances()
    monkeypatch.setattr(dense, "_LONG_FIT", 0)
    long_strides = log_variances()
    monkeypatch.setattr(dense, "_LONG_FIT_STRIDES", (1,) * 6)
    assert 0 < np.abs(long_strides - ten).mean() < 0.4 * np.abs(log_variances() - ten).mean()


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_progress_rises_to_its_total(fit):
    calls = []
    fit(probed_ms(trace_ms(24), 15), ROUTING, progress=lambda *call: calls.append(call))
    done, totals = np.transpose(calls)
    assert (done[:-1] == np.arange(1, len(done))).all()
    assert (totals == done[-1]).all()
    assert done[-2] > 0.7 * done[-1]


def test_left_out_errors_equal_conditioning_on_all_the_rest():
    random = np.random.default_rng(0)
    covariances = np.array([random_covariance(random, PATHS) for _ in range(3)])
    model = components.Components(trace_ms(3), ROUTING, Tally()).model(covariances)
    departures_ms = random.normal(size=(3, model.paths))
    precision = np.linalg.inv(joint_covariance(model, 3))
    expected_ms = (precision @ departures_ms.ravel() / precision.diagonal())[-model.paths :]
    assert_allclose(
        left_out_errors_ms(model, model.mean_ms + departures_ms, Tally())[-1], expected_ms
    )


@pytest.mark.parametrize("damping", [1.0, 0.8])
def test_the_papers_training_equals_its_formulas_written_out(damping):
    training_ms = probed_ms(trace_ms(60, gamma=30.0, eta=2.0), 20)
    mean_ms = np.zeros(PATHS) if damping == 1 else np.nanmean(training_ms, axis=0)
    trend, covariance = np.zeros(PATHS), 100 * (GRAM + np.eye(PATHS))
    trend_noise, gamma = GRAM, 1.0
    changes, growths, excesses = [], [], []
    for slot, delays_ms in enumerate(training_ms - mean_ms):
        seen = ~np.isnan(delays_ms)
        prior_trend, prior = predict(trend, covariance, damping * np.eye(PATHS), trend_noise)
        noise = (gamma * GRAM + 0.01 * np.eye(PATHS))[np.ix_(seen, seen)]
        trend, posterior = update(prior_trend, prior, delays_ms[seen], noise, np.eye(PATHS)[seen])
        innovation_ms = delays_ms - prior_trend
        changes.append(trend - prior_trend)
        growths.append(posterior - damping**2 * covariance)
        excesses.append(np.outer(innovation_ms, innovation_ms) - prior - 0.01 * np.eye(PATHS))
        covariance = posterior
        if slot >= 30:
            values, vectors = np.linalg.eigh(
                np.cov(changes[6:], rowvar=False) + np.mean(growths[6:], 0)
            )
            trend_noise = vectors @ np.diag(values.clip(0)) @ vectors.T
            gamma = max(0, (GRAM * np.nanmean(excesses[6:], axis=0)).sum() / (GRAM**2).sum())

    model = fit_paper(training_ms, ROUTING, sigma2=0.01, damping=damping)

    assert gamma > 0
    assert_allclose(model.mean_ms, mean_ms)
    assert_allclose(model.trend_noise, trend_noise, atol=1e-7)
    assert_allclose(model.spatial_noise, gamma * GRAM, atol=1e-7)


@pytest.mark.slow
def test_the_papers_training_stays_near_a_first_guess_that_is_right():
    model = fit_paper(probed_ms(trace_ms(3000, gamma=1.0, eta=1.0), 20), ROUTING, sigma2=0.01)
    assert_allclose(model.trend_noise, GRAM, atol=0.45)
    assert_allclose(model.spatial_noise, GRAM, rtol=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"gamma": 1.0, "eta": 0.01, "sigma2": 0.01},
        {"gamma": 0.1, "eta": 1.0, "sigma2": 0.1},
        {"gamma": 0.1, "eta": 1.0, "sigma2": 1.0, "damping": 0.5},
    ],
    ids=["white", "drifting", "damped"],
)
@pytest.mark.slow
def test_auto_comes_near_the_true_model_and_its_intervals_hold(settings):
    delays_ms = trace_ms(1600, **settings)
    training_ms, truth_ms = probed_ms(delays_ms[:600], 15), delays_ms[600:]
    true_model = path_model(link_model(ROUTING, m0=0, mean_ms=PROPAGATION_MS, **settings))
    model = fit_auto(training_ms, ROUTING)
    # Errors compare only on the same probes, and each model makes its own greedy choice.
    error_ms2, coverage = accuracy(model, training_ms, truth_ms)
    assert error_ms2 < 1.1 * accuracy(true_model, training_ms, truth_ms)[0]
    assert 0.93 < coverage < 0.97
    assert 0.93 < accuracy(model, training_ms, truth_ms, "greedy")[1] < 0.97


def heavy_tails(random):
    return ROUTING @ random.standard_t(2.5, (LINKS, 800)) + random.standard_t(3, (PATHS, 800)) / 3


def constant_stretches(random):
    jumps = random.normal(0, 5, (LINKS, 800)) * (random.random((LINKS, 800)) < 0.01)
    return np.round(ROUTING @ jumps.cumsum(axis=1))


def clock_offsets(random):
    offsets = random.normal(size=(6, 800)).cumsum(axis=1)
    return offsets[TARGET] - offsets[OWNER] + random.normal(0, 0.05, (PATHS, 800))


def change_on_a_link_that_never_moved(random):
    queues = random.normal(size=(LINKS, 800))
    queues[:4] = 0
    queues[0, 400:] = 10
    return ROUTING @ queues


@pytest.mark.parametrize("routing", [ROUTING, UPLINK_AND_DOWNLINK], ids=["routes", "no routes"])
@pytest.mark.parametrize(
    "departures",
    [heavy_tails, constant_stretches, clock_offsets, change_on_a_link_that_never_moved],
)
@pytest.mark.slow
def test_auto_beats_the_trivial_predictors_off_the_model(departures, routing):
    delays_ms = PROPAGATION_MS + departures(np.random.default_rng(1)).T
    training_ms, truth_ms = probed_ms(delays_ms[:300], 15), delays_ms[300:]
    error_ms2, _ = accuracy(fit_auto(training_ms, routing), training_ms, truth_ms)
    assert error_ms2 < min(trivial_errors_ms2(training_ms, truth_ms))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.slow
def test_auto_does_not_depend_on_the_unit(unit):
    training_ms = probed_ms(trace_ms(60), 15)
    model, scaled = fit_auto(training_ms, ROUTING), fit_auto(unit * training_ms, ROUTING)
    for name in ("trend_noise", "spatial_noise", "initial_covariance", "probe_noise_ms2"):
        assert_allclose(getattr(scaled, name) / unit**2, getattr(model, name), 1e-5, 1e-9)


@pytest.mark.slow
def test_auto_is_much_the_same_when_memory_makes_it_work_in_pieces(monkeypatch):
    delays_ms = trace_ms(500)
    training_ms = probed_ms(delays_ms[:200], 15)
    whole = accuracy(fit_auto(training_ms, ROUTING), training_ms, delays_ms[200:])
    monkeypatch.setattr(components, "MOST_GAIN_ENTRIES", 150_000)
    pieces = accuracy(fit_auto(training_ms, ROUTING), training_ms, delays_ms[200:])
    assert pieces != whole
    assert_allclose(pieces, whole, rtol=0.1)


def awkward_traces_ms():
    usual_ms = probed_ms(trace_ms(40), 15)
    slot, path = np.indices(usual_ms.shape)
    return {
        "paths never measured": np.where(path % 3, usual_ms, np.nan),
        "one path measured": np.where(path, np.nan, trace_ms(40)),
        "one probe a slot": probed_ms(trace_ms(40), 1),
        "some paths constant": np.where(path % 2, usual_ms, 7.0),
        "all constant": 0 * usual_ms + PROPAGATION_MS,
        "all zero": 0 * usual_ms,
        "a timeout": np.where((slot == 9) & (path == 4), 60_000.0, usual_ms),
        "empty at both ends": np.where((slot > 4) & (slot < 26), usual_ms, np.nan),
        "empty in the middle": np.where((slot < 19) | (slot > 38), usual_ms, np.nan),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", awkward_traces_ms())
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.slow
def test_awkward_training_gives_a_valid_model(fit, case):
    training_ms = awkward_traces_ms()[case]
    model = fit(training_ms, ROUTING)
    for covariance in (model.trend_noise, model.spatial_noise, model.initial_covariance):
        covariance = unpacked(model, covariance) if fit is fit_structured else covariance
        assert (covariance == covariance.T).all()
        assert np.linalg.eigvalsh(covariance)[0] >= -1e-12 * covariance.max()
    assert np.isfinite(accuracy(model, training_ms, trace_ms(20), "greedy", count=25)).all()


@pytest.mark.slow
def test_auto_predicts_paths_never_measured_from_their_links():
    training_ms = trace_ms(100, gamma=0.01, eta=0)
    training_ms[:, ::7] = np.nan
    assert_allclose(fit_auto(training_ms, ROUTING).mean_ms, PROPAGATION_MS, atol=0.2)


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_too_little_is_refused_with_the_remedy(fit):
    training_ms = trace_ms(100)
    training_ms[5:] = np.nan
    with pytest.raises(InputError, match=r"has 5; raise model\.training_slots"):
        fit(training_ms, ROUTING)


def test_the_papers_fit_refuses_too_many_paths_with_the_remedy():
    with pytest.raises(InputError, match=r'there are 2,450; set model\.fit = "auto"'):
        FITS["paper"](np.ones((30, 2450)), eye_array(2450, format="csr"))
