"""The report of one run."""

from distkkf.report.accuracy import errors_chart, metrics_chart, paths_chart
from distkkf.report.agents import agents_chart
from distkkf.report.agreement import deviation_chart
from distkkf.report.convergence import convergence_chart
from distkkf.report.delay_maps import delay_chart
from distkkf.report.network import network_chart
from distkkf.report.page import write_page
from distkkf.report.ranks import ranks_chart
from distkkf.report.style import Style
from distkkf.report.timeline import timeline_chart
from distkkf.report.verdict import error_table, headline, verdict
from distkkf.results import quantities as q
from distkkf.results.folder import Folder
from distkkf.results.run import RunRecord
from distkkf.scenario.loading import to_toml

_CHARTS = (
    errors_chart,
    paths_chart,
    deviation_chart,
    agents_chart,
    convergence_chart,
    metrics_chart,
    network_chart,
    delay_chart,
    timeline_chart,
    ranks_chart,
)


def write_run_report(result: RunRecord, folder: Folder, style: Style | None = None) -> None:
    """Write report.html and figures/. A figure with nothing to show is left out."""
    tone, outcome = headline(result.summary)
    write_page(
        folder,
        "run.html",
        (chart for draw in _CHARTS if (chart := draw(result))),
        style,
        tone=tone,
        headline=outcome,
        verdict=verdict(result),
        errors=error_table(result),
        warnings=q.WARNINGS.of(result.summary),
        notes=q.NOTES.of(result.summary),
        scenario=to_toml(result.scenario),
        versions=q.VERSIONS.of(result.summary).items(),
    )
