from itertools import product

import pytest

from distkkf.report.sweep_charts import sweep_charts
from distkkf.report.sweep_page import write_sweep_report
from distkkf.results.cell import PENDING, Outcome
from distkkf.results.folder import Folder
from distkkf.results.sweep_table import Grid, Sweep

pytestmark = pytest.mark.filterwarnings("error")

DEVIATION, TIME = "largest deviation (ms)", "time to agree (ms)"


def made_up(axes):
    """A sweep in which the deviation is seed / rounds, and a network has an agent a letter."""
    grid = Grid(axes, [1, 2, 6])
    figures = [
        {
            "agents": len(cell.get("network.topology", "abc")),
            "max_deviation_ms": cell["seed"] / cell.get("consensus.rounds", 1),
            "nmspe_distributed": None,
            "agree_ms_mean": len(cell.get("consensus.centre", "a"))
            / cell.get("links.bandwidth_mbps", 1),
            "wire_bytes_per_slot": 100 * cell.get("consensus.rounds", 1),
        }
        for cell in grid.cells()
    ]
    return Sweep({}, grid, [Outcome(status="ok", figures=each) for each in figures])


@pytest.mark.parametrize(
    ("axes", "panels"),
    [
        ({}, {}),
        ({"consensus.centre": ["a", "bb"], "links.loss": [0.1]}, {"costs": [""]}),
        ({"links.bandwidth_mbps": [1, 10]}, {"links.bandwidth_mbps": [TIME]}),
        ({"network.topology": ["ab", "abcd"]}, {"size": ["wire bytes a slot", TIME]}),
        (
            {"consensus.rounds": [1, 2], "links.loss": [0, 1]},
            {"error-bytes": [DEVIATION], "rounds": [DEVIATION]},
        ),
    ],
)
def test_only_what_changed_is_plotted(axes, panels):
    charts = sweep_charts(made_up(axes))
    drawn = {chart.name: [each.get_ylabel() for each in chart.figure.axes] for chart in charts}
    assert drawn == {f"sweep-{name}": labels for name, labels in panels.items()}


def test_convergence_and_recorded_values_are_drawn_across_the_cells():
    sweep = made_up({"consensus.rho": [1, 2]})
    for at, cell in enumerate(sweep.grid.cells()):
        rho, seed = cell.values()
        trace_ms = {k: seed * rho / k for k in (1, 2, 3) if k <= seed + 1}  # one seed ends sooner
        figures = {"metric_rate": -rho * seed}
        sweep.outcomes[at] = Outcome(status="ok", figures=figures, convergence_ms=trace_ms)
    by_round, recorded = (chart.figure.axes[0] for chart in sweep_charts(sweep))
    lines = [points.get_xydata().tolist() for points, *_ in by_round.containers]
    assert lines == [[[1, 3], [2, 1.5]], [[1, 6], [2, 3]]]
    assert recorded.containers[0][0].get_xydata().tolist() == [[1, -3], [2, -6]]
    assert (recorded.get_ylabel(), recorded.get_ylim()[0] < -12) == ("rate", True)


def test_a_point_is_the_mean_over_seeds_and_its_bar_their_range():
    *_, chart = sweep_charts(made_up({"consensus.centre": ["_a", "b"], "consensus.rounds": [3, 1]}))
    assert [text.get_text() for text in chart.figure.legends[0].get_texts()] == ["_a", "b"]
    points, _, (_, bars) = chart.figure.axes[0].containers[0]
    assert points.get_xydata().tolist() == [[1, 3], [3, 1]]
    assert bars.get_segments()[0].tolist() == [[1, 1], [1, 6]]


def test_a_legend_has_short_names_and_a_caption_says_what_is_missing():
    protocols = ["/some where/mine.py:Coca", "admm", "tree"]
    sweep = made_up({"consensus.protocol": protocols, "consensus.rounds": [3, 1]})
    sweep.outcomes[-3:] = [PENDING] * 3
    sweep.outcomes[0].figures["max_deviation_ms"] = None
    *_, chart = sweep_charts(sweep)
    [legend] = chart.figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["Coca", "admm", "tree"]
    assert legend.get_title().get_text() == "protocol"
    assert "finite largest deviation: 1 point of '/some where/mine.py:Coca'" in chart.caption
    assert "with no result: 'tree, 1'" in chart.caption


def test_link_bytes_get_a_figure_where_they_are_not_the_wire_bytes():
    sweep = made_up({"consensus.rounds": [3, 1]})
    for hops, is_drawn in (1, False), (2, True):
        for outcome in sweep.outcomes:
            outcome.figures["link_bytes_per_slot"] = hops * outcome.figures["wire_bytes_per_slot"]
        assert ("sweep-error-link-bytes" in [c.name for c in sweep_charts(sweep)]) == is_drawn


def test_where_errors_are_alike_only_the_costs_are_drawn():
    [chart] = sweep_charts(made_up({"consensus.centre": ["a", "bbb"]}))
    [axes] = chart.figure.axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "bbb"]
    assert [line.get_xdata()[0] for line in axes.lines] == [1, 3]
    assert (axes.get_xlabel(), "same in every setting" in chart.caption) == (TIME, True)


def test_series_all_look_different():
    axes = {"consensus.centre": list("abcdefghijkl"), "consensus.asynchronous": [True, False]}
    sweep = made_up(axes)
    sweep.outcomes[0].figures["max_deviation_ms"] = 9  # so that the error changes
    [chart] = sweep_charts(sweep)
    looks = {(h.get_color(), h.get_marker()) for h in chart.figure.legends[0].legend_handles}
    assert len(looks) == len(list(product(*axes.values())))


@pytest.mark.slow
def test_the_page_tells_of_unfinished_cells_and_keeps_names_as_text(tmp_path):
    sweep = made_up({"consensus.centre": ["<b>$\\x{$", "東京", "c"]})
    sweep.outcomes[0], sweep.outcomes[-3:] = Outcome.failure("<i>broke"), [PENDING] * 3
    write_sweep_report(sweep, Folder(tmp_path))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "5 ok, 1 failed, 3 not run yet" in page
    assert "&lt;i&gt;broke" in page
    assert "<b>" not in page
    assert [file.name for file in tmp_path.glob("figures/*")] == ["sweep-error-time.pdf"]
