"""Each measure of error in the summary, against the stored arrays."""

import numpy as np
import pytest
from running import simulate

from distkkf.evaluation.errors import Errors


@pytest.fixture(scope="module")
def result():
    training = {"model.fit": "paper", "model.training_slots": 20, "slots": 30}
    return simulate(scheme__name="neighbours", delays__gaps=0.1, **training)


@pytest.mark.parametrize(
    ("name", "array"),
    [("distributed", "predicted"), ("centralized", "reference"), ("typical", "typical")],
)
def test_measures_are_those_of_the_arrays(result, name, array):
    truth, measured = (result.arrays[key][20:, None] for key in ("truth", "measured"))
    errors = np.abs(result.arrays[array][20:].reshape(10, -1, 110) - truth)
    unmeasured, summary = np.where(measured, np.nan, errors), result.summary
    assert summary["nmspe"][name] == pytest.approx(np.nanmean(unmeasured**2))
    assert summary["mae"][name] == pytest.approx(np.nanmean(unmeasured))
    assert summary["median_error"][name] == pytest.approx(np.nanmedian(unmeasured), rel=1e-4)
    all_paths_ms2 = np.nanmean(np.where(measured, 0, errors) ** 2)
    assert summary["nmspe_all_paths"][name] == pytest.approx(all_paths_ms2)


@pytest.mark.parametrize("share", [50, 95])
def test_the_share_within_an_interval_is_that_of_the_arrays(result, share):
    arrays = {name: array[20:] for name, array in result.arrays.items() if array.ndim == 2}
    scored = ~arrays["measured"] & ~np.isnan(truth := arrays["truth"])
    within = (arrays[f"low_{share}"] <= truth) & (truth <= arrays[f"high_{share}"])
    assert result.summary[f"calibrated_{share}"] == pytest.approx(within[scored].mean())


@pytest.mark.parametrize("count", [1, 2, 101, 1000])
def test_the_median_holds_over_many_decades(count):
    sizes_ms, errors = 10 ** np.random.default_rng(count).uniform(-8, 8, count), Errors()
    errors.add_sizes(-sizes_ms)
    assert errors.measures()["median_error"] == pytest.approx(np.median(sizes_ms), rel=1e-4)


def test_the_median_weighs_errors_that_came_in_many_parts():
    errors, parts_ms = Errors(), np.arange(1.0, 20_001).reshape(200, -1)
    for part_ms in parts_ms:
        errors.add_sizes(part_ms, 1.0 if part_ms[0] < 12_000 else 3.0)
    expected_ms = np.median(np.repeat(parts_ms, np.where(parts_ms < 12_001, 1, 3).ravel()))
    assert errors.measures()["median_error"] == pytest.approx(expected_ms, rel=2e-4)


@pytest.mark.parametrize(("size_ms", "median_ms"), [(0, 0), (np.nan, np.inf), (1e200, np.inf)])
def test_a_median_out_of_range_is_zero_or_infinite(size_ms, median_ms):
    errors = Errors()
    errors.add_sizes(np.array([size_ms, size_ms, 1.0]))
    assert errors.measures()["median_error"] == median_ms


def test_rivals_on_request_are_scored_like_the_rest():
    summary = simulate(output__baselines=["vivaldi", "factorisation"]).summary
    for name in "vivaldi", "factorisation":
        assert 0 < summary["mae"][name] ** 2 < summary["nmspe"][name]
