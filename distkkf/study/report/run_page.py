"""The report of one run."""

from pathlib import Path

from distkkf.scenario.loading import to_toml
from distkkf.study.report.agents import agents_chart
from distkkf.study.report.agreement import convergence_chart, deviation_chart
from distkkf.study.report.delay_maps import delay_chart
from distkkf.study.report.network import network_chart
from distkkf.study.report.page import write_page
from distkkf.study.result import Result
from distkkf.study.verdict import verdict

_CHARTS = (network_chart, delay_chart, convergence_chart, deviation_chart, agents_chart)


def write_run_report(result: Result, folder: Path) -> None:
    """Write report.html and figures/. A figure with nothing to show is left out."""
    tone, headline = _headline(result)
    write_page(
        folder,
        "run.html",
        (chart for draw in _CHARTS if (chart := draw(result))),
        tone=tone,
        headline=headline,
        verdict=verdict(result),
        warnings=result.summary["warnings"],
        notes=result.summary["notes"],
        scenario=to_toml(result.scenario),
        versions=result.summary["versions"].items(),
    )


def _headline(result: Result) -> tuple[str, str]:
    summary = result.summary
    if summary["within_tolerance"] is False:
        return "bad", "The agents missed the tolerance"
    if summary["partial"]:
        return "mixed", "The run was interrupted, so these results are partial"
    if summary["within_tolerance"] is None:
        return "mixed", "The rounds were fixed, so the deviation is reported but not judged"
    if summary["max_unflagged_deviation_ms"] is None:
        return "mixed", "No agent made a prediction that could be judged"
    if summary["degraded"]:
        return "mixed", "The agents matched the reference wherever they did not flag a prediction"
    return "good", "The agents matched the centralized filter"
