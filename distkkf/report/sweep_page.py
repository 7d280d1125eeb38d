"""The report of a sweep."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from distkkf.report.comparison import differs_on_links, entries_of, on_same_probes
from distkkf.report.comparison_charts import comparison_charts
from distkkf.report.page import named, write_page
from distkkf.report.picks import picks
from distkkf.report.ranks import speed_up_lines
from distkkf.report.style import Chart, Style
from distkkf.report.sweep_charts import sweep_charts
from distkkf.report.sweep_tables import further_tables, main_table
from distkkf.report.table import Line
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.cell import Standing
from distkkf.results.declarations import Quantity
from distkkf.results.folder import Folder
from distkkf.results.sweep_table import Sweep
from distkkf.support.text import counted

MOST_ROWS = 500
_MOST_PROBLEMS = 20


def charts_of(sweep: Sweep) -> Iterator[Chart]:
    return comparison_charts(sweep) if sweep.grid.presets else sweep_charts(sweep)


def sweep_verdict(sweep: Sweep) -> list[Line]:
    return _comparison_verdict(sweep) if sweep.grid.presets else _verdict(sweep)


def write_sweep_report(sweep: Sweep, folder: Folder, style: Style | None = None) -> None:
    tone, headline = sweep_headline(sweep)
    write_page(
        folder,
        "sweep.html",
        named(charts_of(sweep)),
        style,
        is_side_by_side=bool(sweep.grid.runs),
        has_ratios=bool(sweep.grid.presets) or len(sweep.grid.seeds) > 1,
        terms=Terms.of(sweep),
        picks=picks(sweep, Path()) if sweep.grid.presets else [],
        tone=tone,
        headline=headline,
        verdict=sweep_verdict(sweep),
        warnings=sweep.warnings(),
        notes=[],
        settings=main_table(sweep),
        further_tables=list(further_tables(sweep)),
        problems=sweep.problems(),
        most_rows=MOST_ROWS,
        most_problems=_MOST_PROBLEMS,
        scenario=tomli_w.dumps(sweep.scenario) or "# every key has its default",
        versions=_versions(sweep),
    )


def _versions(sweep: Sweep) -> list[tuple[str, str]]:
    """Each package with its version. A sweep that was resumed may have run on several."""
    pairs = (pair for outcome in sweep.outcomes for pair in outcome.versions.items())
    return list(dict.fromkeys(pairs))


def sweep_headline(sweep: Sweep) -> tuple[str, str]:
    """Return the tone and the words for the worst thing that happened in any cell."""
    if sweep.grid.presets and sweep.ok:
        return "plain", "What each scheme costs, and how well it predicts"
    standings = {outcome.standing for outcome in sweep.outcomes}
    if Standing.FAILED in standings:
        return "bad", "Some cells failed"
    if Standing.MISSED in standings:
        return "bad", "Some cells missed the tolerance, diverged or had no agent available"
    if Standing.PENDING in standings:
        return (
            "mixed",
            "The sweep is still running or was interrupted, so these results are partial",
        )
    if Standing.NOT_JUDGED in standings:
        which = "The" if standings == {Standing.NOT_JUDGED} else "Some"
        return "mixed", f"{which} cells are beyond the tolerance, but were not meant to meet it"
    if Standing.OK_IN_THE_END in standings:
        return "mixed", "In some cells the agents matched the reference only in the last slot"
    if any(outcome.value(q.AVAILABILITY) == 0 for outcome in sweep.outcomes):
        return "mixed", "In some cells the agents flagged every prediction"
    if Standing.DEGRADED in standings:
        return "mixed", "The agents matched the reference wherever they did not flag a prediction"
    return "good", "Every cell finished, and none missed the tolerance"


def _comparison_verdict(sweep: Sweep) -> list[Line]:
    terms = Terms.of(sweep)
    first = next((outcome for outcome in sweep.outcomes if outcome.figures), None)
    lines = []
    if first:
        sizes = [
            f"{count.write(first.value(count))} {terms.worded(count).label}"
            for count in (q.AGENTS, q.PATHS, q.SLOTS)
        ]
        training_slots = q.TRAINING_SLOTS.write(first.value(q.TRAINING_SLOTS))
        text = f"{', '.join(sizes)}, {training_slots} for training"
        ranked = on_same_probes(entries_of(sweep))
        central_ms2 = ranked[0].cells.mean(q.CENTRALIZED_NMSPE) if ranked else None
        if central_ms2:
            text += (
                f"; the centralized NMSPE is {terms.worded(q.CENTRALIZED_NMSPE).write(central_ms2)}"
            )
        lines.append(("Scenario", text))
    seeds = counted(len(sweep.grid.seeds), "seed")
    lines.append(("Cells", f"{sweep.tally()}; {seeds} for each entry"))
    return lines


def _ranges(sweep: Sweep) -> list[tuple[str, Quantity[Any], str]]:
    """The results whose range over all cells heads the page, with the words after the range."""
    terms = Terms.of(sweep)
    backends = sweep.grid.axes.get("backend") or [sweep.scenario.get("backend", "simpy")]
    clocks = dict.fromkeys("simulated" if each == "simpy" else "wall-clock" for each in backends)
    ranges = [
        ("Deviation", q.MAX_DEVIATION, "from the reference, at the worst agent and slot"),
        ("Rounds", q.MEAN_ROUNDS, "in a mean slot"),
        ("Each slot", q.WIRE_BYTES_PER_SLOT, "of messages on the wire"),
        ("On links", q.LINK_BYTES_PER_SLOT, "a slot, counted on every link crossed"),
        (terms.probes_topic, q.PROBE_BYTES_PER_SLOT, "a slot"),
        ("Time", q.MEAN_TIME_TO_AGREE, f"to agree on average ({' or '.join(clocks)})"),
        ("NMSPE", q.AGENTS_NMSPE, "for the agents"),
        ("Kriging", q.KRIGING_NMSPE, f"for kriging, in one place, on the same {terms.probe}s"),
    ]
    if any(map(differs_on_links, sweep.settings())):
        return ranges
    return [each for each in ranges if each[1] is not q.LINK_BYTES_PER_SLOT]


def _verdict(sweep: Sweep) -> list[tuple[str, str]]:
    grid = sweep.grid
    sizes = [f"{counted(len(values), 'value')} of {key}" for key, values in grid.axes.items()]
    lines = [("Grid", " × ".join([*sizes, counted(len(grid.seeds), "seed")]))]
    if grid.runs:
        differing = ", ".join([*grid.axes, "seed"] if len(grid.seeds) > 1 else grid.axes)
        alike = f"which differ in {differing}" if differing else "with the same settings"
        lines = [("Runs", f"{len(grid.runs):,}, {alike}; each is a cell here")]
    lines += [("Cells", sweep.tally()), *speed_up_lines(sweep)]
    if "consensus.rounds" in grid.axes or sweep.scenario.get("consensus", {}).get("rounds"):
        lines.append(
            (
                "Judging",
                "with fixed rounds, a cell beyond the tolerance is not judged, and does not fail",
            )
        )
    settings = sweep.settings()
    for topic, declared, words in _ranges(sweep):
        quantity = Terms.of(sweep).worded(declared)
        values = [value for setting in settings for value in setting.over_seeds(quantity)]
        if not values:
            continue
        least, most = min(values), max(values)
        span = quantity.write(most)
        if quantity.number(least) != quantity.number(most):
            span = f"{quantity.number(least)} to {span}"
        elif len(values) > 1:
            words += "; the same in every cell"
        lines.append((topic, f"{span} {words}"))
    return lines
