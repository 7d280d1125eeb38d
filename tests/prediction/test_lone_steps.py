"""A huge step that one path alone shows stays on that path. One that others show is passed on."""

import numpy as np
import pandas as pd
import pytest
from probe_logs import LINKS, PATHS, ROUTING, estimator, in_calls, probed_ms, rows_of, truth_ms
from scipy.sparse import csr_array

from distkkf.estimation import training
from distkkf.estimation.monitoring.lone_steps import lone_in_trace

pytestmark = pytest.mark.filterwarnings("ignore:(set aside|found) :UserWarning")

TRUTH_MS = truth_ms(70)
PROBED_MS = probed_ms(TRUTH_MS)
PATH = PATHS.index("a->d")
OTHERS = np.arange(len(PATHS)) != PATH


def with_value(value_ms, slots, delays_ms=PROBED_MS):
    changed_ms = delays_ms.copy()
    changed_ms[slots, PATH] = value_ms
    return changed_ms


def fitted(folder, delays_ms):
    return estimator(folder).fit(pd.DataFrame(delays_ms, columns=PATHS))


@pytest.mark.parametrize("is_structured", [False, True], ids=["dense", "structured"])
@pytest.mark.parametrize(
    ("value_ms", "slots"),
    [
        pytest.param(5000, slice(30, 32), id="twice"),
        pytest.param(5000, slice(30, 50), id="for long, and in a later fit"),
        pytest.param(999, slice(4, 10), id="in the first fit"),
        pytest.param(999, slice(24, 50, 2), id="every other slot"),
        pytest.param(0, slice(30, 40), id="zero"),
    ],
)
@pytest.mark.slow
def test_a_repeated_timeout_moves_no_other_path(
    value_ms, slots, is_structured, tmp_path, monkeypatch
):
    if is_structured:
        monkeypatch.setattr(training, "MOST_DENSE_PATHS", 0)
    estimates = fitted(tmp_path, with_value(value_ms, slots))
    for name in "delay_ms", "typical_ms":
        errors_ms = estimates.layer_ms(name) - TRUTH_MS
        assert np.abs(errors_ms[20:, OTHERS]).max() < 0.5
        assert np.abs(errors_ms[-5:, PATH]).max() < 0.5


def test_the_path_follows_its_step_from_the_second_probe_and_the_step_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="1 huge step.*to 5000 ms on 'a->d' at slot 31$"):
        estimates = fitted(tmp_path, with_value(5000, slice(30, None))[:44])
    delay_ms, typical_ms, low_ms, high_ms = estimates.layers_ms[:, 1:5].transpose(1, 0, 2)
    assert delay_ms[30, PATH] < 50
    np.testing.assert_allclose(delay_ms[31:, PATH], 5000, atol=0.5)
    assert ((low_ms <= typical_ms) & (typical_ms <= high_ms)).all()
    [alarm] = estimates.alarms
    assert (alarm.link, round(alarm.change_ms, -2)) == ("path a->d", 5000)


def test_after_two_timeouts_the_next_true_probe_is_believed(tmp_path):
    delays_ms = with_value([5000, 5000, TRUTH_MS[32, PATH]], slice(30, 33))[:33]
    assert fitted(tmp_path, delays_ms).layer_ms("delay_ms")[32, PATH] == pytest.approx(
        TRUTH_MS[32, PATH]
    )


@pytest.mark.slow
def test_a_timeout_does_not_hold_back_links_that_drift(tmp_path):
    drift_ms = 0.05 * np.arange(-30, 30).clip(0)[:, None] * ROUTING[:, LINKS.index("b>c")]
    delays_ms = PROBED_MS[:60] + drift_ms
    stuck = fitted(tmp_path, with_value(5000, slice(25, None), delays_ms))
    lost = fitted(tmp_path, with_value(np.nan, slice(25, None), delays_ms))
    apart_ms = stuck.layer_ms("delay_ms") - lost.layer_ms("delay_ms")
    assert np.abs(apart_ms[:, OTHERS]).max() < 1e-6


def test_a_huge_step_of_a_link_reaches_its_unprobed_paths(tmp_path):
    crosses = ROUTING[:, LINKS.index("b>c")]
    delays_ms = TRUTH_MS[:45].copy()
    delays_ms[30:] += 100 * crosses
    delays_ms[25:, PATH] = np.nan
    estimate_ms = fitted(tmp_path, delays_ms).layer_ms("delay_ms")[-1, PATH]
    assert estimate_ms > TRUTH_MS[44, PATH] + 40


def test_a_fit_loses_only_the_values_beyond_a_lone_step():
    delays_ms = with_value(5000, slice(10, 20))
    delays_ms[40:] += 100 * ROUTING[:, LINKS.index("b>c")]
    np.testing.assert_array_equal(lone_in_trace(delays_ms, csr_array(ROUTING)), delays_ms == 5000)


@pytest.mark.slow
def test_calls_may_end_anywhere_within_a_step(tmp_path):
    delays_ms = with_value(5000, slice(30, 36))[:42]
    pieces = [
        rows_of(delays_ms[first:end], first)
        for first, end in [(0, 31), (31, 32), (32, 37), (37, 42)]
    ]
    assert in_calls(tmp_path / "several", pieces) == in_calls(
        tmp_path / "one", [rows_of(delays_ms)]
    )
