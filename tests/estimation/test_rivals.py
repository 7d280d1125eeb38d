"""The predictors that choose their own settings: the moving average, Vivaldi and factorisation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from distkkf.estimation.baselines.factorisation import Factorisation
from distkkf.estimation.baselines.simple import Contest, MovingAverage
from distkkf.estimation.baselines.vivaldi import Vivaldi

HOSTS = 24
SOURCES, TARGETS = np.nonzero(~np.eye(HOSTS, dtype=bool))
PATHS = len(SOURCES)
RIVALS = {
    "ewma": lambda training_slots: MovingAverage(PATHS, training_slots),
    "vivaldi": lambda training_slots: Vivaldi(SOURCES, TARGETS, training_slots),
    "factorisation": lambda training_slots: Factorisation(SOURCES, TARGETS, training_slots),
}
each_rival = pytest.mark.parametrize("make", RIVALS.values(), ids=RIVALS)


def plane_ms():
    random = np.random.default_rng(0)
    points, heights = random.uniform(0, 100, (HOSTS, 2)), random.uniform(0, 20, HOSTS)
    distances = np.linalg.norm(points[SOURCES] - points[TARGETS], axis=1)
    return distances + heights[SOURCES] + heights[TARGETS]


def predictions_ms(rival, delays_ms, count=100, among=PATHS):
    random, predicted_ms = np.random.default_rng(0), []
    for truth_ms in delays_ms:
        observed = random.choice(among, count, replace=False)
        predicted_ms.append(rival.update(observed, truth_ms[observed]))
    return np.array(predicted_ms)


def held_out_error(rival, delays_ms, slots):
    """The RMS error, over the spread of the delays, on a fifth of the paths, never probed."""
    hidden, probed = np.split(np.random.default_rng(1).permutation(PATHS), [PATHS // 5])
    errors_ms = predictions_ms(rival, [delays_ms] * slots, among=probed)[-1] - delays_ms
    return np.sqrt(np.mean(errors_ms[hidden] ** 2)) / delays_ms.std()


@pytest.mark.parametrize("rate", [1.0, 0.3, 0.0])
def test_the_moving_average_is_that_of_pandas(rate):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(1, 9, (40, 4))).mask(random.random((40, 4)) < 0.6)
    means = (frame.ewm(alpha=rate, ignore_na=True) if rate else frame.expanding()).mean()
    average = MovingAverage(4, 10, [rate])
    for row, expected in zip(frame.to_numpy(), means.to_numpy(), strict=True):
        observed = np.flatnonzero(~np.isnan(row))
        filled = np.nan_to_num(expected, nan=np.nanmean(expected))
        assert_allclose(average.update(observed, row[observed]), filled)


@pytest.mark.parametrize("drift", [0.1, 0.7, 20])
def test_the_rate_chosen_is_near_the_kalman_gain_of_a_random_walk(drift):
    steps, noise = np.random.default_rng(0).normal(size=(2, 300, PATHS))
    average = MovingAverage(PATHS, 300)
    predictions_ms(average, drift * steps.cumsum(axis=0) + noise, PATHS)
    assert average.rate == pytest.approx((np.sqrt(drift**4 + 4 * drift**2) - drift**2) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("training_slots", "recency", "best"), [(2, 0, 1), (0, 0, 1), (2, 3, 1), (3, 3, 0), (0, 3, 0)]
)
def test_a_contest_ends_with_training_and_may_forgive_a_bad_start(training_slots, recency, best):
    contest = Contest(2, training_slots, recency)
    assert contest.best == 0
    for errors_ms in [[3], [1]], [[], []], [[1], [-2]]:
        contest.add(np.array(errors_ms))
    assert contest.best == best


def test_vivaldi_finds_points_in_a_plane_with_heights():
    assert held_out_error(Vivaldi(SOURCES, TARGETS, 100), plane_ms(), 300) < 0.02


def test_a_newcomer_gives_way_to_hosts_that_are_sure_of_their_places():
    vivaldi, delays_ms = Vivaldi(SOURCES, TARGETS, 0), plane_ms()
    settled = (SOURCES > 0) & (TARGETS > 0)
    before_ms = predictions_ms(vivaldi, [delays_ms] * 100, among=np.flatnonzero(settled))[-1]
    new = np.flatnonzero(SOURCES == 0)
    moves_ms = np.abs(vivaldi.update(new, delays_ms[new]) - before_ms)
    assert moves_ms[settled].mean() < 0.1 * moves_ms[new].mean()


@pytest.mark.slow
def test_factorisation_sees_what_a_slots_own_probes_say_of_its_hosts():
    """The past says nothing of this noise, so a contest on the past alone would ignore it."""
    noise_ms = np.random.default_rng(0).normal(0, 5, (60, HOSTS))
    delays_ms = plane_ms() + noise_ms[:, SOURCES]
    errors_ms = predictions_ms(Factorisation(SOURCES, TARGETS, 40), delays_ms) - delays_ms
    assert np.mean(errors_ms[40:] ** 2) < 0.5 * 5**2


@pytest.mark.slow
def test_factorisation_completes_an_asymmetric_matrix_of_low_rank():
    left, right = np.random.default_rng(0).uniform(1, 6, (2, HOSTS, 2))
    delays_ms = (left @ right.T)[SOURCES, TARGETS]
    assert held_out_error(Factorisation(SOURCES, TARGETS, 30), delays_ms, 60) < 0.02


@pytest.mark.parametrize("name", ["vivaldi", "factorisation"])
@pytest.mark.slow
def test_drift_at_the_hosts_is_followed_better_than_path_by_path(name):
    drift_ms = np.random.default_rng(0).normal(0, 1, (120, HOSTS)).cumsum(axis=0) + 30
    delays_ms = plane_ms() + drift_ms[:, SOURCES] + drift_ms[:, TARGETS]
    rival_ms2, average_ms2 = (
        np.mean((predictions_ms(RIVALS[each](60), delays_ms) - delays_ms)[60:] ** 2)
        for each in (name, "ewma")
    )
    assert rival_ms2 < 0.3 * average_ms2


@each_rival
@pytest.mark.slow
def test_settings_follow_the_training_slots_and_no_others(make):
    noise_ms = np.random.default_rng(0).normal(0, 10, (60, PATHS))
    noisy_ms = plane_ms() + noise_ms[:30]
    drifting_ms = plane_ms() + noise_ms[30:].cumsum(axis=0)[:, SOURCES] * 3

    def settings(training_slots, *parts):
        rival = make(training_slots)
        predictions_ms(rival, np.vstack(parts), 300)
        return rival.rate if isinstance(rival, MovingAverage) else rival.settings

    assert settings(30, noisy_ms, drifting_ms) == settings(30, noisy_ms)
    assert settings(30, noisy_ms) != settings(30, drifting_ms) == settings(0, drifting_ms)


@each_rival
def test_the_end_of_training_changes_no_prediction_of_the_winner(make):
    delays_ms = plane_ms() + np.random.default_rng(0).normal(0, 5, (20, PATHS))
    closed_ms, open_ms = (predictions_ms(make(slots), delays_ms) for slots in (20, 0))
    assert_allclose(closed_ms, open_ms)


@each_rival
@pytest.mark.parametrize("level_ms", [0, 7, -7])
def test_equal_delays_give_finite_predictions(make, level_ms):
    predicted_ms = predictions_ms(make(3), np.full((6, PATHS), float(level_ms)))
    assert np.isfinite(predicted_ms).all()
    assert level_ms < 0 or np.median(predicted_ms[-1]) == pytest.approx(level_ms, rel=0.05)


@each_rival
def test_the_unit_does_not_matter(make):
    delays_ms = plane_ms() + np.random.default_rng(0).normal(0, 5, (12, PATHS))
    in_ms, scaled = (predictions_ms(make(8), delays_ms * factor) for factor in (1, 1e-6))
    assert_allclose(scaled * 1e6, in_ms, rtol=1e-5)
