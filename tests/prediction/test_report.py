import re

import numpy as np
import pandas as pd
import pytest
from probe_logs import PAIRS, PATHS, predict, probed_ms, read_rows, rows_of, truth_ms

import distkkf
from distkkf.prediction.findings import Findings
from distkkf.prediction.state_file import read_state
from distkkf.report.prediction_chart import paths_chart

pytestmark = pytest.mark.filterwarnings("ignore:set aside")

TRUTH_MS = truth_ms(50)
TRUTH_MS[40:] += 6 * np.array([target == "d" for _, target in PAIRS])
PROBED_MS = probed_ms(TRUTH_MS, 8)


def findings_on(frame, folder, settings=None):
    fitted = distkkf.Estimator(distkkf.load_scenario(None, settings or {}))
    estimates = fitted.fit(frame)
    fitted.save(folder / "state.npz")
    return Findings(read_state(folder / "state.npz"), estimates, estimates)


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    return findings_on(pd.DataFrame(PROBED_MS, columns=PATHS), tmp_path_factory.mktemp("state"))


@pytest.mark.slow
def test_the_page_leads_with_the_change_and_keeps_names_as_text(tmp_path):
    names = {"a": "=1+1", "b": 'b, "the second"', "c": "c", "d": "<i>d"}
    rows = [(time, names[a], names[b], ms) for time, a, b, ms in rows_of(PROBED_MS)]
    estimates = predict(tmp_path, rows[:-8], "--next", 12, output__report="true")
    as_written = {"'=1+1", 'b, "the second"', "c", "<i>d"}
    assert {row["source"] for row in estimates} == as_written
    assert {row["target"] for row in read_rows(tmp_path / "out/next_probes.csv")} == as_written
    [alarm] = read_rows(tmp_path / "out/alarms.csv")
    assert (list(alarm), alarm["link"]) == (["time", "link", "change_ms"], "paths to <i>d")
    page = (tmp_path / "out/report.html").read_text()
    assert re.search(r"<h1>A step of \+[56]\S* ms on paths to &lt;i&gt;d", page)
    headings = ["What changed", "Least certain paths", "Paths over time", "Accuracy", "Input"]
    assert re.findall("<h2>(.*)</h2>", page) == headings
    assert "<i>" not in page
    assert "There are only hosts" in page
    assert re.search(r"Use \w+_ms: its mean error", page)
    assert re.search(r"<td[^>]*>a moving average", page)

    predict(tmp_path, rows[-8:], output__report="true")
    page = (tmp_path / "out/report.html").read_text()
    assert "<h1>No step in delay found in 1 new slot" in page
    assert "(earlier call)" in page
    assert "in the 50 slots" in page
    assert (tmp_path / "out/alarms.csv").read_text() == "time,link,change_ms\n"
    predict(tmp_path, rows[-8:])
    assert not (tmp_path / "out/report.html").exists()


@pytest.mark.slow
def test_the_stated_accuracy_is_that_of_the_unprobed_paths():
    delays_ms = truth_ms(240)
    probed = probed_ms(delays_ms, 8)
    fitted = distkkf.Estimator(distkkf.load_scenario(None, {"model.training_slots": 20}))
    estimates = fitted.fit(pd.DataFrame(probed, columns=PATHS))
    errors_ms = np.abs(estimates.layer_ms("delay_ms") - delays_ms)[20:][np.isnan(probed[20:])]
    words = Findings(None, estimates, estimates).accuracy
    assert "1,760 probes in 220 slots" in words
    median_ms, root_ms, _, held = map(float, re.findall(r"([\d.]+) (?:ms|%)", words))
    assert median_ms == pytest.approx(np.median(errors_ms), rel=0.12)
    assert root_ms == pytest.approx(np.sqrt(np.mean(errors_ms**2)), rel=0.12)
    assert 93 < held < 97


@pytest.mark.slow
def test_on_spiky_paths_that_share_nothing_the_typical_delay_is_advised_and_drawn(tmp_path):
    random, names = np.random.default_rng(1), [f"p{k}->t{k}" for k in range(6)]
    delays_ms = 50 + random.normal(0, 0.1, (200, 6)) + 10 * (random.random((200, 6)) < 0.1)
    frame = pd.DataFrame(probed_ms(delays_ms, 3), columns=names)
    found = findings_on(frame, tmp_path, {"model.training_slots": 20})
    last_ms = frame[20:].ffill().shift()
    assert found.contest_ms["the last value"].mean() == pytest.approx(
        np.nanmean(np.abs(frame[20:] - last_ms))
    )
    for column in "delay_ms", "typical_ms":
        unseen_ms = np.abs(found.new.layer_ms(column) - delays_ms)[20:][frame[20:].isna()]
        assert found.contest_ms[column].mean() == pytest.approx(unseen_ms.mean(), rel=0.25)
    assert found.advice[0].startswith("Use typical_ms")
    axes = paths_chart(found).figure.axes[0]
    [line] = [line for line in axes.lines if line.get_label() == "typical_ms"]
    assert (
        line.get_ydata()[-1] == found.new.layer_ms("typical_ms")[-1, names.index(axes.get_title())]
    )


@pytest.mark.slow
def test_only_a_filter_that_ties_a_baseline_is_said_to(tmp_path):
    random = np.random.default_rng(1)
    walks_ms = 50 + random.normal(0, 0.3, (80, 12)).cumsum(axis=0)
    for delays_ms, ties in (walks_ms, True), (walks_ms[:, [0] * 12] + TRUTH_MS[0], False):
        frame = pd.DataFrame(probed_ms(delays_ms), columns=PATHS)
        assert ("gains little" in findings_on(frame, tmp_path).advice[0]) == ties


def test_the_least_certain_are_the_unprobed_with_the_widest_intervals(findings):
    table = pd.DataFrame(findings.new.columns()).tail(12).reset_index()
    widths_ms = (table.high_ms - table.low_ms)[table.measured_ms.isna()]
    assert list(findings.least_certain[:4]) == list(widths_ms.sort_values(ascending=False).index)


def test_the_chart_starts_with_the_alarms_path_and_draws_its_probes(findings):
    [alarm], axes = findings.new.alarms, paths_chart(findings).figure.axes[0]
    assert axes.get_title() == alarm.path
    lines = {line.get_label(): line for line in axes.lines}
    np.testing.assert_array_equal(lines["probe"].get_ydata(), PROBED_MS[:, PATHS.index(alarm.path)])
    assert lines["alarm"].get_xdata()[0] == alarm.time
