from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from probed_slots import LOOSE_MODEL, TRUE_MODEL, calm_ms, in_other_unit, probed_slots, spiky_ms
from scipy.stats import norm
from small_models import PATHS, ROUTING

from distkkf.estimation.filter.model import link_model
from distkkf.estimation.monitoring.intervals import Calibration

GAUSSIAN = norm.ppf([0.25, 0.75, 0.025, 0.975])
UNFITTED = link_model(ROUTING, gamma=1, eta=0.01, m0=100, sigma2=0.01)


def intervals_and_truth(model, delays_ms, **probing):
    """Return slots × 4 × paths, and slots × paths."""
    calibration, bounds_ms, truth_ms = Calibration.start(model.paths), [], []
    for slot in probed_slots(model, delays_ms, **probing):
        calibration = calibration.after(slot.probes, slot.fair)
        std_ms = np.sqrt(slot.state.variances_ms2())
        bounds_ms.append(calibration.intervals(slot.predicted_ms, std_ms))
        truth_ms.append(slot.unmeasured_ms)
    return np.array(bounds_ms), np.array(truth_ms)


def coverages(bounds_ms, truth_ms):
    inside = (bounds_ms[:, ::2] <= truth_ms[:, None]) & (truth_ms[:, None] <= bounds_ms[:, 1::2])
    return inside.sum(axis=(0, 2)) / np.isfinite(truth_ms).sum()


def fed(z_by_slot, fair=None):
    """Return the calibration after slots that probe the first paths of 100."""
    calibration = Calibration.start(100)
    for z in z_by_slot:
        calibration = calibration.after(SimpleNamespace(paths=np.arange(len(z)), z=z), fair)
    return calibration


def in_deviations(calibration):
    return np.array(calibration.intervals(np.zeros(100), np.ones(100)))


@pytest.mark.parametrize("policy", ["random", "adaptive"])
@pytest.mark.parametrize(
    "model",
    [LOOSE_MODEL, UNFITTED, in_other_unit(UNFITTED, 100)],
    ids=["loose", "unfitted", "far too wide"],
)
@pytest.mark.slow
def test_intervals_hold_their_share_of_spikes_and_gaps_under_a_wrong_model(model, policy):
    delays_ms = spiky_ms(700)
    delays_ms[np.random.default_rng(0).random(delays_ms.shape) < 0.1] = np.nan
    bounds_ms, truth_ms = intervals_and_truth(model, delays_ms, policy=policy)
    inner, outer = coverages(bounds_ms, truth_ms)
    assert inner == pytest.approx(0.5, abs=0.03 if policy == "random" else 0.05)
    assert outer == pytest.approx(0.95, abs=0.01 if policy == "random" else 0.02)
    assert (np.diff(bounds_ms[:, [2, 0, 1, 3]], axis=1) >= 0).all()


def test_with_no_probe_the_intervals_are_about_gaussian():
    assert_allclose(in_deviations(fed([np.empty(0)] * 3))[:, 0], GAUSSIAN, rtol=0.1)


def test_gaussian_errors_give_gaussian_intervals_of_their_own_size():
    z = np.random.default_rng(0).normal(0, 7, (200, 50))
    assert_allclose(in_deviations(fed(z))[:, :50].mean(axis=1), 7 * GAUSSIAN, rtol=0.12)


def test_a_rough_path_gets_a_wider_interval_and_an_unseen_one_the_usual():
    z = np.random.default_rng(0).normal(0, 5, (100, 50))
    z[:, 0] *= 10
    widths = in_deviations(fed(z))[3]
    usual = np.median(widths[1:50])
    assert widths[0] > 5 * usual
    assert widths[99] == pytest.approx(usual, rel=0.35)


def test_a_probe_that_is_not_fair_changes_only_its_own_path():
    z, fair = np.random.default_rng(0).normal(size=(30, 10)), np.arange(100) > 0
    before = in_deviations(fed(z, fair))
    z[:, 0] *= 100
    after = in_deviations(fed(z, fair))
    assert_array_equal(after[:, 1:], before[:, 1:])
    assert after[3, 0] > 10 * before[3, 0]


def test_the_levels_make_up_for_errors_that_keep_outgrowing_the_past():
    random, calibration, inside = np.random.default_rng(0), Calibration.start(100), []
    for slot in range(1500):
        z = random.normal(size=100) * np.exp(slot**2 / 3e5)
        paths = random.choice(100, 5, replace=False)
        calibration = calibration.after(SimpleNamespace(paths=paths, z=z[paths]))
        inside.append(np.delete(np.abs(z) <= in_deviations(calibration)[1], paths).mean())
    assert np.mean(inside[500:]) == pytest.approx(0.5, abs=0.03)


def test_a_slot_with_more_probes_than_the_window_counts_whole():
    z = np.random.default_rng(0).normal(size=4000) * np.repeat([10, 1], 2000)
    calibration = Calibration.start(4001).after(SimpleNamespace(paths=np.arange(4000), z=z))
    bounds = np.array(calibration.intervals(np.zeros(4001), np.ones(4001)))
    assert_allclose(bounds[1::2, -1], np.quantile(np.abs(z), [0.5, 0.95]), rtol=0.01)


def test_intervals_close_on_still_delays_and_open_again():
    still = [np.zeros(50)] * 300
    probed, never_probed = np.hsplit(in_deviations(fed(still)), 2)
    assert_allclose(probed, 0, atol=1e-6)
    assert_allclose(never_probed[:, 0], GAUSSIAN)
    moving = np.random.default_rng(0).normal(size=(80, 50))
    assert_allclose(in_deviations(fed([*still, *moving]))[:, :50].mean(axis=1), GAUSSIAN, rtol=0.3)


def test_the_unit_does_not_matter():
    delays_ms = calm_ms(40)
    in_ms, _ = intervals_and_truth(TRUE_MODEL, delays_ms)
    scaled, _ = intervals_and_truth(in_other_unit(TRUE_MODEL, 1e-6), delays_ms * 1e-6)
    assert_allclose(scaled * 1e6, in_ms)


def test_the_state_is_read_only_and_stops_growing():
    early, late = (vars(fed(np.ones((slots, PATHS)))).values() for slots in (50, 100))
    assert [array.size for array in early] == [array.size for array in late]
    assert not any(array.flags.writeable for array in late)
