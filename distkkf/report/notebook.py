"""A report's parts for a notebook: its figures one by one, and its verdict and tables as HTML."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from distkkf.report.accuracy_lines import error_table, error_title
from distkkf.report.html import render
from distkkf.report.run_page import run_parts
from distkkf.report.style import Chart, freeze_layout, paper_style
from distkkf.report.sweep_page import MOST_ROWS, charts_of, sweep_headline, sweep_verdict
from distkkf.report.sweep_tables import further_tables, main_table
from distkkf.report.verdict import headline, verdict
from distkkf.results import quantities as q
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.run import RunRecord
from distkkf.results.sweep_table import Sweep


def figures(result: RunRecord | Sweep) -> dict[str, Callable[[], Figure]]:
    """Return a function that draws each figure of the report anew, in the report's order.

    A name is that of the figure's file, without a sweep's prefix.
    """
    with paper_style():
        return {name: partial(_draw, result, name) for name, _ in _charts(result)}


def notebook_html(result: RunRecord | Sweep) -> str:
    """Return the verdict and the tables, as a fragment with no figure and no script."""
    if isinstance(result, RunRecord):
        errors = error_table(result)
        return render(
            "notebook.html",
            headline=headline(result.summary)[1],
            verdict=verdict(result, Path()),
            warnings=q.WARNINGS.of(result.summary),
            notes=q.NOTES.of(result.summary),
            tables=[(error_title(result), errors)] if errors else [],
        )
    settings = main_table(result)
    title = "Settings, with means over the seeds"
    if len(settings.rows) > MOST_ROWS:
        title += f": the first {MOST_ROWS}"
    tables = [(title, settings._replace(rows=settings.rows[:MOST_ROWS]))]
    tables += [(title, table) for title, _, table in further_tables(result)]
    problems = [("Problem", problem) for problem in result.problems()[:MOST_ROWS]]
    return render(
        "notebook.html",
        headline=sweep_headline(result)[1],
        verdict=sweep_verdict(result) + problems,
        warnings=result.warnings(),
        notes=[],
        tables=tables,
    )


def _charts(result: RunRecord | Sweep) -> Iterator[tuple[str, Chart]]:
    if isinstance(result, RunRecord):
        return ((name, part) for name, part in run_parts(result) if isinstance(part, Chart))
    prefix = SWEEP_FIGURE.format("")
    return ((chart.name.removeprefix(prefix), chart) for chart in charts_of(result))


def _draw(result: RunRecord | Sweep, name: str) -> Figure:
    with paper_style():
        figure = next(chart.figure for found, chart in _charts(result) if found == name)
        freeze_layout(figure)
    # A notebook shows a figure that pyplot does not know only if the figure says how.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    png = io.BytesIO()
    with paper_style():
        figure.savefig(png, format="png", dpi=130)
    return png.getvalue()
