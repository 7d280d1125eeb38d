"""The report of one run. It answers the verdict's four questions, each with its figures."""

from collections.abc import Callable, Iterator
from pathlib import Path

from distkkf.report.accuracy import errors_chart, metrics_chart, paths_chart
from distkkf.report.accuracy_lines import error_table, error_title
from distkkf.report.agents import agents_chart
from distkkf.report.agreement import deviation_chart
from distkkf.report.convergence import convergence_chart
from distkkf.report.cost import cost_chart
from distkkf.report.delay_maps import delay_chart
from distkkf.report.network import network_chart
from distkkf.report.page import Part, write_page
from distkkf.report.ranks import ranks_chart
from distkkf.report.replay import replay_data
from distkkf.report.style import Style
from distkkf.report.timeline import timeline_chart
from distkkf.report.verdict import Question, answers, headline, what_ran
from distkkf.results import quantities as q
from distkkf.results.folder import PATHS_FIGURE, Folder
from distkkf.results.run import RunRecord
from distkkf.scenario.loading import to_toml

# Each figure by its name, under the question that it answers.
_CHARTS: dict[Question, dict[str, Callable[[RunRecord], Part | None]]] = {
    Question.AGREEMENT: {"deviation": deviation_chart, "agents": agents_chart},
    Question.CONVERGENCE: {"convergence": convergence_chart, "metrics": metrics_chart},
    Question.COST: {
        "cost": cost_chart,
        "messages": timeline_chart,
        "network": network_chart,
        "ranks": ranks_chart,
    },
    Question.ACCURACY: {"errors": errors_chart, PATHS_FIGURE: paths_chart, "delays": delay_chart},
}


def run_parts(result: RunRecord) -> Iterator[tuple[str, Part]]:
    """Yield the figures by name, in the page's order. One with nothing to show is left out."""
    for charts in _CHARTS.values():
        for name, draw in charts.items():
            if part := draw(result):
                yield name, part


def write_run_report(result: RunRecord, folder: Folder, style: Style | None = None) -> None:
    """Write report.html and figures/."""
    tone, outcome = headline(result.summary)
    questions = [
        {
            "words": question.value,
            "lines": lines,
            "figures": list(_CHARTS.get(question, ())),
            "has_replay": question is Question.CONVERGENCE,
        }
        for question, lines in answers(result, Path()).items()
    ]
    replay = replay_data(result)
    write_page(
        folder,
        "run.html",
        run_parts(result),
        style,
        script="replay.js" if replay else None,
        tone=tone,
        headline=outcome,
        verdict=what_ran(result),
        questions=questions,
        replay=replay,
        errors=error_table(result),
        errors_title=error_title(result),
        warnings=q.WARNINGS.of(result.summary),
        notes=[],
        details=q.NOTES.of(result.summary),
        scenario=to_toml(result.scenario),
        versions=q.VERSIONS.of(result.summary).items(),
    )
