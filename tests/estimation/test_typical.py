from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from probed_slots import LOOSE_MODEL, TRUE_MODEL, calm_ms, in_other_unit, probed_slots, spiky_ms
from scipy.optimize import lsq_linear
from small_models import PATHS, PROPAGATION_MS, random_covariance

from distkkf.estimation.monitoring.typical import Typical, outlying_parts_ms, weighted_medians


def states(model, delays_ms, count=10):
    typical = Typical.start(model, np.zeros(model.coordinates))
    for slot in probed_slots(model, delays_ms, count):
        typical = typical.after(model, slot.probes)
        yield typical, slot


def error_over_the_filters(model, delays_ms):
    errors_ms = [
        np.abs(
            [typical.delays_ms(model, slot.predicted_ms), slot.predicted_ms] - slot.unmeasured_ms
        )
        for typical, slot in states(model, delays_ms)
    ]
    typical_ms, filter_ms = np.nanmean(errors_ms, axis=(0, 2))
    return typical_ms / filter_ms


def test_it_is_far_nearer_than_the_filter_among_spikes():
    assert error_over_the_filters(LOOSE_MODEL, spiky_ms(500)) < 0.7


@pytest.mark.slow
def test_it_loses_little_where_the_filter_is_the_best_there_is():
    assert error_over_the_filters(TRUE_MODEL, calm_ms(1000)) < 1.02


def test_it_follows_paths_that_the_model_cannot_express():
    offsets_ms = np.random.default_rng(0).uniform(0, 30, PATHS)
    assert error_over_the_filters(TRUE_MODEL, calm_ms(300) + offsets_ms) < 0.2


def test_with_no_outlier_the_second_filter_is_the_first():
    model = replace(TRUE_MODEL, transition=0.9)
    delays_ms = PROPAGATION_MS + (calm_ms(20) - PROPAGATION_MS) / 10
    delays_ms[7] = np.nan
    for typical, slot in states(model, delays_ms):
        assert_allclose(typical.huber_trend, slot.state.trend)
        assert_allclose(typical.huber_prediction, slot.state.prediction)
    assert_allclose(typical.errors_ms[1], typical.errors_ms[0])


def test_the_size_of_a_spike_hardly_moves_the_second_filter_but_counts_as_its_error():
    def after_a_spike(size_ms):
        delays_ms = calm_ms(10)
        delays_ms[-1, 3] += size_ms
        return list(states(TRUE_MODEL, delays_ms, PATHS))[-1]

    (calm, calm_slot), (typical, slot) = after_a_spike(0), after_a_spike(100)
    moved_ms = np.abs(typical.huber_prediction - calm.huber_prediction).max()
    assert moved_ms < 0.05 * np.abs(slot.state.prediction - calm_slot.state.prediction).max()
    assert_allclose(typical.errors_ms[:, 3] - calm.errors_ms[:, 3], 0.05 * 100, rtol=0.05)


def test_outlying_parts_are_hubers():
    random = np.random.default_rng(1)
    covariance = random_covariance(random, 12, rank=3) + 0.1 * np.eye(12)
    root, precision = np.linalg.cholesky(covariance), np.linalg.inv(covariance)
    innovations_ms = root @ random.normal(size=12) / 3
    innovations_ms[[2, 9]] += 15, -8
    # The dual problem: the least squares weights Σ⁻¹e, held within a box.
    limits = 2.5 * np.sqrt(precision.diagonal())
    target = np.linalg.solve(root, innovations_ms)
    weights = lsq_linear(root.T, target, (-limits, limits), method="bvls").x
    exact_ms = innovations_ms - covariance @ weights
    assert np.count_nonzero(np.abs(precision @ innovations_ms) > limits) > 2
    assert_allclose(outlying_parts_ms(precision, innovations_ms, 200), exact_ms, atol=1e-6)
    assert_allclose(outlying_parts_ms(precision, innovations_ms), exact_ms, atol=0.1)


def test_weighted_medians_are_numpys():
    random = np.random.default_rng(0)
    values, weights = random.integers(5, size=(4, 500)).astype(float), random.random((4, 500)) ** 4
    expected = np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")
    assert_array_equal(weighted_medians(values, weights), expected)


@pytest.mark.parametrize("voter", range(4))
def test_the_voter_that_has_been_far_nearer_decides(voter):
    typical, slot = list(states(LOOSE_MODEL, delays_ms := spiky_ms(8), PATHS))[-1]
    votes_ms = [
        slot.predicted_ms,
        LOOSE_MODEL.delays_ms(typical.huber_prediction),
        delays_ms[-1],
        np.median(delays_ms[-5:], axis=0),
    ]
    errors_ms = np.ones((4, PATHS))
    errors_ms[voter] = 0.5
    typical = replace(typical, errors_ms=errors_ms)
    assert_array_equal(typical.delays_ms(LOOSE_MODEL, slot.predicted_ms), votes_ms[voter])


def test_the_median_is_that_of_a_paths_last_five_values():
    delays_ms, medians_ms = spiky_ms(40), []
    for typical, slot in states(TRUE_MODEL, delays_ms.copy()):
        delays_ms[len(medians_ms), ~np.isnan(slot.unmeasured_ms)] = np.nan
        medians_ms.append(typical.median_ms)
    frame = pd.DataFrame(delays_ms)
    expected_ms = frame.apply(lambda path: path.dropna().rolling(5, min_periods=1).median())
    assert_allclose(medians_ms, expected_ms.ffill())


@pytest.mark.parametrize("count", [0, 10])
def test_a_path_not_yet_probed_twice_has_the_filters_prediction(count):
    [(typical, slot)] = states(TRUE_MODEL, spiky_ms(1) + 50, count)
    assert_array_equal(typical.delays_ms(TRUE_MODEL, slot.predicted_ms), slot.predicted_ms)
    assert not any(array.flags.writeable for array in vars(typical).values())


def test_the_unit_does_not_matter():
    def typical_ms(factor):
        model = in_other_unit(LOOSE_MODEL, factor)
        typical, slot = list(states(model, spiky_ms(60) * factor))[-1]
        return typical.delays_ms(model, slot.predicted_ms) / factor

    assert_allclose(typical_ms(1e-9), typical_ms(1))
