"""The report of a sweep."""

from pathlib import Path

import tomli_w

from distkkf.report.comparison import entries_of, on_same_probes
from distkkf.report.comparison_charts import comparison_charts
from distkkf.report.page import write_page
from distkkf.report.picks import picks
from distkkf.report.style import Style
from distkkf.report.sweep_charts import sweep_charts
from distkkf.report.sweep_tables import further_tables, main_table
from distkkf.results.folder import Folder
from distkkf.results.sweep_table import Sweep
from distkkf.text import counted, figure, size

_MOST_ROWS = 500
_MOST_PROBLEMS = 20
# The results whose range over all cells heads the page.
_RANGES = {  # topic: (column of sweep.csv, how a value is written, the words after the range)
    "Deviation": ("max_deviation_ms", figure, "ms from the reference, at the worst agent and slot"),
    "NMSPE": ("nmspe_distributed", figure, "ms² for the agents"),
    "Kriging": (
        "nmspe_kriging",
        figure,
        "ms² for network kriging, in one place, on the same probes",
    ),
    "Each slot": ("wire_bytes_per_slot", size, "of messages on the wire"),
    "Probes": ("probe_bytes_per_slot", size, "a slot"),
    "Time": ("agree_ms_mean", figure, "ms to agree on average (simulated)"),
}


def write_sweep_report(sweep: Sweep, folder: Folder, style: Style | None = None) -> None:
    tone, headline = _headline(sweep)
    is_comparison = bool(sweep.grid.presets)
    if is_comparison:
        charts = comparison_charts(sweep)
        verdict = _comparison_verdict(sweep)
        advice = picks(sweep, Path())
        if sweep.ok:
            tone, headline = "plain", "What each scheme costs, and how well it predicts"
    else:
        charts = sweep_charts(sweep)
        verdict = _verdict(sweep)
        advice = []
    write_page(
        folder,
        "sweep.html",
        charts,
        style,
        picks=advice,
        tone=tone,
        headline=headline,
        verdict=verdict,
        warnings=sweep.warnings(),
        notes=[],
        settings=main_table(sweep),
        further_tables=list(further_tables(sweep)),
        problems=sweep.problems(),
        most_rows=_MOST_ROWS,
        most_problems=_MOST_PROBLEMS,
        scenario=tomli_w.dumps(sweep.scenario) or "# every key has its default",
        versions=_versions(sweep),
    )


def _versions(sweep: Sweep) -> list[tuple[str, str]]:
    """Each package with its version. A sweep that was resumed may have run on several."""
    pairs = (pair for outcome in sweep.outcomes for pair in outcome.versions.items())
    return list(dict.fromkeys(pairs))


def _headline(sweep: Sweep) -> tuple[str, str]:
    """Return the tone and the words for the worst thing that happened in any cell."""
    statuses = {outcome.standing for outcome in sweep.outcomes}
    if "failed" in statuses:
        return "bad", "Some cells failed"
    if "missed" in statuses:
        return "bad", "Some cells missed the tolerance, diverged or had no agent available"
    if "pending" in statuses:
        return (
            "mixed",
            "The sweep is still running or was interrupted, so these results are partial",
        )
    if "not judged" in statuses:
        return "mixed", "Some cells are beyond the tolerance, but were not meant to meet it"
    if "ok in the end" in statuses:
        return "mixed", "In some cells the agents matched the reference only in the last slot"
    if any(outcome.figures.get("availability") == 0 for outcome in sweep.outcomes):
        return "mixed", "In some cells the agents flagged every prediction"
    if "degraded" in statuses:
        return "mixed", "The agents matched the reference wherever they did not flag a prediction"
    return "good", "Every cell finished, and none missed the tolerance"


def _comparison_verdict(sweep: Sweep) -> list[tuple[str, str]]:
    figures = next((outcome.figures for outcome in sweep.outcomes if outcome.figures), None)
    lines = []
    if figures:
        sizes = ", ".join(f"{figures[name]:,} {name}" for name in ("agents", "paths", "slots"))
        text = f"{sizes}, {figures['training_slots']:,} for training"
        ranked = on_same_probes(entries_of(sweep))
        central_ms2 = ranked[0].cells.mean("nmspe_centralized") if ranked else None
        if central_ms2:
            text += f"; the centralized NMSPE is {figure(central_ms2)} ms²"
        lines.append(("Scenario", text))
    seeds = counted(len(sweep.grid.seeds), "seed")
    lines.append(("Cells", f"{sweep.tally()}; {seeds} for each entry"))
    return lines


def _verdict(sweep: Sweep) -> list[tuple[str, str]]:
    grid = sweep.grid
    sizes = [f"{counted(len(values), 'value')} of {key}" for key, values in grid.axes.items()]
    lines = [
        ("Grid", " × ".join([*sizes, counted(len(grid.seeds), "seed")])),
        ("Cells", sweep.tally()),
    ]
    if "consensus.rounds" in grid.axes or sweep.scenario.get("consensus", {}).get("rounds"):
        lines.append(("Rounds", "where they are fixed, the deviation is reported but not judged"))
    settings = sweep.settings()
    for topic, (name, write, words) in _RANGES.items():
        values = [value for setting in settings for value in setting.over_seeds(name)]
        if not values:
            continue
        least = write(min(values))
        most = write(max(values))
        span = least if least == most else f"{least} to {most}"
        lines.append((topic, f"{span} {words}"))
    return lines
