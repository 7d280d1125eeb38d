"""The figures draw the result's own numbers."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from running import line, simulate

from distkkf.report import agents
from distkkf.report.agreement import deviation_chart
from distkkf.report.convergence import convergence_chart
from distkkf.report.delay_maps import delay_chart
from distkkf.report.network import network_chart
from distkkf.report.scales import fit_scale
from distkkf.report.style import plot_label
from distkkf.schemes.report import Status

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def crashed():
    crash = {"kind": "crash", "node": "b", "from_slot": 3, "until_slot": 4}
    return simulate(line(1, 2, 3), faults=[crash], slots=8)


def test_links_show_their_bytes_in_a_mean_slot():
    result = simulate(line(1, 2, 3), slots=8, consensus__protocol="fusion")
    drawn = network_chart(result).figure.axes[0].collections[1].get_array()
    assert drawn.sum() == pytest.approx(result.summary["traffic"]["link_bytes"] / 8)


@pytest.mark.parametrize("placed", [0, 1, 2, 4])
def test_nodes_without_positions_get_places_of_their_own(placed):
    result = simulate(line(1, 2, 3), slots=1, consensus__protocol="fusion")
    result.arrays["node_positions"][:placed] = np.array([[0, 0], [9, 1], [4, 4], [2, 7]])[:placed]
    points = network_chart(result).figure.axes[0].collections[-1].get_offsets()
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(), axis=0)) == 4


def test_the_error_map_holds_the_errors_that_are_scored(crashed):
    error_ms = delay_chart(crashed).figure.axes[2].images[0].get_array()
    assert (error_ms**2).mean() == pytest.approx(crashed.summary["nmspe"]["centralized"])


def test_maps_of_thinned_arrays_keep_slot_numbers_and_leave_training_out():
    result = simulate(
        line(1, 2),
        slots=60,
        model__fit="paper",
        model__training_slots=40,
        consensus__protocol="tree",
        output__array_budget_mb=0.005,
    )
    chart, stride = delay_chart(result), result.summary["slot_stride"]
    assert stride > 1
    assert f"One slot in {stride}" in chart.caption
    assert chart.figure.axes[0].get_xlim() == (-(-40 // stride) * stride - 0.5, 59.5)


def test_deviation_is_drawn_by_slot_with_the_fault_over_its_slots(crashed):
    axes = deviation_chart(crashed).figure.axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), crashed.slots["deviation_ms"])
    assert set(axes.collections[0].get_paths()[0].vertices[:, 0]) == {2.5, 3.5}


def test_convergence_is_drawn_only_where_there_are_rounds_to_trace():
    result = simulate(line(1, 2))
    farthest = convergence_chart(result).figure.axes[0].lines[-2].get_ydata()
    np.testing.assert_array_equal(farthest, result.arrays["convergence"].max(axis=0))
    assert convergence_chart(simulate(line(1, 2), consensus__protocol="tree")) is None


def test_a_short_crash_survives_the_merging_of_cells(crashed, monkeypatch):
    monkeypatch.setattr(agents, "_MOST_COLUMNS", 2)
    monkeypatch.setattr(agents, "_MOST_ROWS", 2)
    status = agents.agents_chart(crashed).figure.axes[1].images[0].get_array()
    assert status.tolist() == [[Status.DOWN, Status.AGREED], [Status.AGREED, Status.AGREED]]


@pytest.mark.parametrize(
    "values", [[0, 0], [0, 1e-6], [0, 1e-15, 3], [1e-9, np.inf, np.nan, 40], [5], [2, 50]]
)
def test_a_scale_shows_every_finite_value(values):
    axes = Figure().subplots()
    fit_scale(axes, "y", values)
    low, high = axes.get_ylim()
    assert all(low < value < high for value in values if np.isfinite(value))
    assert sum(low <= tick <= high for tick in axes.get_yticks()) >= 2


def test_labels_escape_what_cannot_be_drawn_and_keep_both_ends():
    assert plot_label("Zürich \u0378\n") == "Zürich \\u0378\\n"
    assert plot_label("core1." + "x" * 50 + ".net", 13) == "core1.…xx.net"
