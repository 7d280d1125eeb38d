"""A result gives the report's figures by name, and its verdict as a fragment of HTML."""

import numpy as np
import pytest
from running import line, simulate

from distkkf.report.notebook import figures, notebook_html
from distkkf.results.cell import Outcome
from distkkf.results.sweep_table import Grid, Sweep


def made_up():
    """A comparison of one family, whose name is markup."""
    presets = {"<b>, 1": {}, "<b>, 2": {}}
    grid = Grid({"entry": list(presets)}, [1], presets, dict.fromkeys(presets, "<b>"))
    shared = {"agents": 3, "paths": 6, "slots": 9, "training_slots": 0}
    outcomes = [
        Outcome(
            status="ok",
            figures=shared | {"wire_bytes_per_slot": k, "nmspe_over_centralized": 2 / k},
        )
        for k in (1, 2)
    ]
    return Sweep({}, grid, outcomes)


@pytest.mark.slow
def test_a_run_gives_the_figures_that_its_report_has(tmp_path):
    result = simulate(line(1, 2), slots=3, links__loss=0.1, output__report=True)
    result.save(tmp_path)
    by_name = figures(result)
    assert set(by_name) == {file.stem for file in tmp_path.glob("figures/*.pdf")}
    figure = by_name["deviation"]()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.slots["deviation_ms"])
    assert by_name["deviation"]() is not figure
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_comparison_names_its_figures_without_their_prefix():
    assert list(figures(made_up())) == ["error-bytes", "error-time"]


def test_the_fragment_has_the_verdict_and_the_tables_and_names_stay_text():
    fragment = notebook_html(simulate(line(1, 2), slots=2))
    assert "OK: every agent" in fragment and "<td>centralized</td>" in fragment
    fragment = notebook_html(made_up())
    assert "&lt;b&gt;" in fragment and "The fewest bytes a slot" in fragment
    assert not any(tag in fragment for tag in ("<b>", "<img", "<script", "<html"))
