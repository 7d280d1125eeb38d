from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array, eye_array
from small_models import GRAM, LINKS, PATHS, PROPAGATION_MS, ROUTING, trace_ms

from distkkf.estimation.baselines.factorisation import Factorisation
from distkkf.estimation.baselines.simple import (
    LastValue,
    MovingAverage,
    NetworkKriging,
    TrainingMean,
    kriging_paths,
)
from distkkf.estimation.baselines.vivaldi import Vivaldi
from distkkf.estimation.baselines.wavelets import Wavelets, diffusion_operator, diffusion_wavelets
from distkkf.support.errors import InputError

NOTHING = np.empty(0, dtype=int), np.empty(0)
ENDS = np.nonzero(~np.eye(6, dtype=bool))
BASELINES = {
    "ewma": lambda: MovingAverage(PATHS, 3),
    "vivaldi": lambda: Vivaldi(*ENDS, 3),
    "factorisation": lambda: Factorisation(*ENDS, 3),
    "kriging": lambda: NetworkKriging(ROUTING),
    "last value": lambda: LastValue(PATHS),
    "mean": lambda: TrainingMean(PATHS, 3),
    "wavelets": lambda: Wavelets(ROUTING, 1),
    "wavelets5": lambda: Wavelets(ROUTING, 5),
}


def feed(baseline, *slots):
    return [
        list(baseline.update(np.array(list(slot), dtype=int), np.array(list(slot.values()))))
        for slot in slots
    ]


@pytest.mark.parametrize("make", BASELINES.values(), ids=BASELINES)
def test_predictions_are_finite_and_never_change_afterwards(make):
    baseline, returned, copies = make(), [], []
    for count, delays_ms in zip([0, 1, 0, 10, PATHS, 0], trace_ms(6), strict=True):
        returned.append(baseline.update(np.arange(count), delays_ms[:count]))
        copies.append(returned[-1].copy())
    assert np.shape(returned) == (6, PATHS)
    assert np.isfinite(returned).all()
    assert_array_equal(returned, copies)


def test_last_value():
    assert feed(LastValue(3), {0: 2, 1: 4}, {}, {0: 8}) == [[2, 4, 3], [2, 4, 3], [8, 4, 6]]


def test_the_mean_freezes_after_training_or_else_runs():
    slots = {0: 2, 1: 9}, {0: 4}, {0: 9, 2: 3}
    assert feed(TrainingMean(3, 2), *slots)[-1] == [3, 9, 6]
    assert feed(TrainingMean(3, 0), *slots)[-1] == [5, 9, 3]


@pytest.mark.parametrize("count", [5, 20], ids=["independent", "dependent"])
def test_kriging_is_the_pseudoinverse_formula(count):
    measured_ms = trace_ms(1)[0, :count]
    expected_ms = GRAM[:, :count] @ np.linalg.pinv(GRAM[:count, :count], 1e-10) @ measured_ms
    assert_allclose(NetworkKriging(ROUTING).update(np.arange(count), measured_ms), expected_ms)


@pytest.mark.parametrize("count", [LINKS, 20, PATHS + 1])
def test_krigings_own_paths_determine_every_link(count):
    chosen = kriging_paths(ROUTING, count)
    assert len(set(chosen)) == min(count, PATHS)
    assert_allclose(NetworkKriging(ROUTING).update(chosen, PROPAGATION_MS[chosen]), PROPAGATION_MS)


def test_diffusion_is_the_balanced_overlap_of_routes():
    routing = csr_array([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]])
    overlap = np.array([[1, 1 / 3, 0], [1 / 3, 1, 1 / 2], [0, 1 / 2, 1]])
    operator = diffusion_operator(routing, 2)
    scale = np.sqrt(operator.diagonal())
    weights = np.block([[overlap, np.eye(3) / 2], [np.eye(3) / 2, overlap]])
    assert_allclose(operator / np.outer(scale, scale), weights)
    assert_allclose(operator.sum(axis=0), 1)


@pytest.mark.parametrize("window", [1, 5])
def test_wavelets_are_orthonormal_and_coarser_ones_are_smoother(window):
    operator = diffusion_operator(ROUTING, window)
    basis, scales = diffusion_wavelets(operator)
    assert_allclose(basis.T @ basis, np.eye(PATHS * window), atol=1e-10)
    survival = np.linalg.norm(operator @ basis, axis=0)
    by_scale = [survival[scales == scale].mean() for scale in np.unique(scales)]
    assert len(by_scale) > 3
    assert (np.diff(by_scale) > 0).all()


def test_the_prediction_is_the_best_vertex_of_the_linear_programme():
    basis, scales = diffusion_wavelets(diffusion_operator(ROUTING, 1))
    dictionary, observed = basis * 2.0**scales, np.array([2, 11, 23])
    measured_ms = trace_ms(1)[0, observed]
    least = min(
        np.abs(np.linalg.solve(square, measured_ms)).sum()
        for support in combinations(range(PATHS), 3)
        if np.linalg.cond(square := dictionary[np.ix_(observed, support)]) < 1e9
    )
    predicted_ms = Wavelets(ROUTING, 1).update(observed, measured_ms)
    assert_allclose(predicted_ms[observed], measured_ms)
    assert np.abs(np.linalg.solve(dictionary, predicted_ms)).sum() == pytest.approx(least)


def test_a_window_remembers_exactly_its_last_five_slots():
    def prediction_after(first_ms, later_slots):
        wavelets = Wavelets(ROUTING, 5)
        wavelets.record(np.arange(PATHS), first_ms)
        for _ in range(later_slots - 1):
            wavelets.record(*NOTHING)
        return wavelets.update(np.arange(3), PROPAGATION_MS[:3])

    assert not np.allclose(prediction_after(PROPAGATION_MS, 4), prediction_after(np.ones(PATHS), 4))
    assert_array_equal(prediction_after(PROPAGATION_MS, 5), prediction_after(np.ones(PATHS), 5))


def test_the_wavelets_own_schedule_varies_over_the_window():
    schedule = Wavelets(ROUTING, 5).schedule(6)
    assert [len(set(paths)) for paths in schedule] == [6] * 5
    assert len(set(np.ravel(schedule))) > 6


def test_wavelets_refuse_a_large_network():
    with pytest.raises(InputError, match=r"at most 500 paths.*output\.baselines"):
        Wavelets(eye_array(501, format="csr"), 5)
