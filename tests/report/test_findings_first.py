"""A report shows how well a run predicts, and leaves out what says nothing."""

import numpy as np
import pytest
from matplotlib import font_manager
from running import line, mesh_delays, simulate

import distkkf
from distkkf.cli import common
from distkkf.report import style
from distkkf.report.accuracy import errors_chart, metrics_chart, paths_chart
from distkkf.report.delay_maps import delay_chart
from distkkf.report.network import network_chart
from distkkf.report.sweep_charts import sweep_charts
from distkkf.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}


@pytest.fixture(scope="module")
def result():
    return simulate(line(1, 2, 3), slots=70, **TREE)


def test_every_predictor_has_a_line_of_means_over_slots(result):
    lines = errors_chart(result).figure.axes[0].lines
    assert len(lines) == len(result.summary["nmspe"])
    for drawn, name in zip(lines, result.summary["nmspe"], strict=True):
        expected = result.slots[f"nmspe_{name}"].reshape(35, 2).mean(axis=1)
        np.testing.assert_allclose(drawn.get_ydata(), expected)


def test_the_worst_path_is_named_and_drawn_with_its_probes_and_interval(result):
    arrays = {name: values[10:] for name, values in result.arrays.items() if values.ndim == 2}
    errors_ms = np.where(arrays["measured"], np.nan, arrays["reference"] - arrays["truth"])
    worst = np.nanmean(errors_ms**2, axis=0).argmax()
    axes = paths_chart(result).figure.axes[-1]
    assert axes.get_title() == f"{result.arrays['paths'][worst]}: the largest error"
    probes_ms = axes.lines[1].get_ydata()
    probed = arrays["measured"][:, worst]
    np.testing.assert_array_equal(probes_ms[~np.isnan(probes_ms)], arrays["truth"][probed, worst])
    band_ms = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band_ms.max() == arrays["high_95"][:, worst].max()


def test_a_recorded_value_is_drawn_by_slot():
    class Counting(distkkf.Scheme):
        class Node(distkkf.Node):
            def estimate(self, heard):
                self.record("count", self.slot + self.me)
                return self.update_alone()

    distkkf.register_scheme("counting", Counting)
    result = simulate(line(1, 2), slots=3, scheme__name="counting")
    [axes] = metrics_chart(result).figure.axes
    assert (axes.get_title(), axes.lines[0].get_ydata().tolist()) == ("count", [1, 2, 3])
    assert dict(verdict(result))["Recorded"].startswith("count 2 ")


def test_with_no_truth_no_error_is_drawn():
    result = simulate(line(1, 2), probing__policy="all", **TREE)
    assert errors_chart(result) is None
    titles = [axes.get_title() for axes in delay_chart(result).figure.axes]
    assert list(filter(None, titles)) == ["(a) Measured", "(b) Centralized"]
    assert paths_chart(result).figure.axes[0].get_title().endswith("uncertainty")


def test_the_map_is_drawn_only_where_real_links_differ():
    paths, delays = mesh_delays(3)
    uneven = {"consensus.protocol": "fusion", "slots": 3}
    assert network_chart(simulate(line(1, 2, 3), delays, paths, **uneven))
    assert network_chart(simulate(**uneven))
    assert "Every link carries" in network_chart(simulate(slots=3))  # as ADMM loads all alike
    assert network_chart(simulate(None, delays, paths, **uneven)) is None


@pytest.mark.slow
def test_a_sweep_draws_the_centralized_error():
    scenario = distkkf.load_scenario(None, {"slots": 2})
    sweep = distkkf.sweep(scenario, {"consensus.rounds": [2, 20]}, jobs=1)
    axes = next(sweep_charts(sweep)).figure.axes[1]
    assert list(axes.lines[-1].get_ydata()) == 2 * [sweep.rows[0]["nmspe_centralized"]]
    assert axes.get_yscale() == "log"


@pytest.mark.slow
def test_a_name_is_drawn_where_a_font_has_it_and_escaped_where_none_has(tmp_path):
    assert style.plot_label("a\u0378") == "a\\u0378"  # which is no character
    files = (font.fname for font in font_manager.fontManager.ttflist if "Last" not in font.name)
    if not any(font_manager.get_font(file).get_char_index(ord("東")) for file in files):
        pytest.skip("no installed font has Japanese")
    assert style.plot_label("東京") == "東京"
    paths, delays = mesh_delays(3, ["東京", "b"])
    simulate(None, delays, paths, slots=3, output__report=True).save(tmp_path)  # warns of none
    assert (tmp_path / "figures" / "paths.pdf").exists()


def test_a_log_of_progress_gives_the_time_left(monkeypatch, capsys):
    now_s = 0.0
    monkeypatch.setattr(common.time, "monotonic", lambda: now_s)
    with common.progress_bar("slots") as progress:
        for done in range(500, 505):  # as after --resume
            now_s += 3
            progress(done, 604)
    assert capsys.readouterr().err == "504 of 604 slots; about 0:05:00 left\n"
    with common.progress_bar("steps") as progress:
        for done, seconds in (1, 40), (2, 1), (1, 40), (12, 11):  # two fits, each after other work
            now_s += seconds
            progress(done, 72)
    assert capsys.readouterr().err == "12 of 72 steps; about 0:01:00 left\n"
