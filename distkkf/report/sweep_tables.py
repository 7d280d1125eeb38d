"""The tables of a sweep or a comparison."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from distkkf.report.comparison import (
    ACCURACY_LOSSES,
    Entry,
    Mean,
    by_family,
    cheapest_within,
    differs_on_links,
    efficient,
    entries_of,
    on_same_probes,
    pareto_front,
)
from distkkf.report.table import Table
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.declarations import BYTES, Quantity
from distkkf.results.folder import LATEX_TABLE, Folder
from distkkf.results.sweep_table import PRESET, Setting, Sweep, as_text
from distkkf.support.text import figure

Columns = list[Quantity[Any]]

_RATIOS: Columns = [q.NMSPE_RATIO, q.MAE_RATIO]
_OF_A_SWEEP: Columns = [
    q.MAX_DEVIATION,
    q.AGENTS_NMSPE,
    q.MEAN_ROUNDS,
    q.WIRE_BYTES_PER_SLOT,
    q.LINK_BYTES_PER_SLOT,
    q.MEAN_TIME_TO_AGREE,
]
# A comparison's names are long, so two of its headings are shorter than elsewhere.
_OF_A_COMPARISON: Columns = [
    *_RATIOS,
    q.PAYLOAD_BYTES_PER_SLOT,
    replace(q.WIRE_BYTES_PER_SLOT, short_label="wire"),
    q.LINK_BYTES_PER_SLOT,
    q.PROBE_BYTES_PER_SLOT,
    replace(q.MEAN_TIME_TO_AGREE, short_label="ms", unit=""),
]
_UNDER_FAULTS: Columns = [q.AVAILABILITY, q.EXACT_SHARE]


def main_table(sweep: Sweep) -> Table:
    """Return a row for each setting of a sweep, or for each entry of a comparison."""
    table = _comparison_table(sweep) if sweep.grid.presets else _sweep_table(sweep)
    return table.without_blank_columns()


def further_tables(sweep: Sweep) -> Iterator[tuple[str, str, Table]]:
    """Yield a title, a caption and a table for each question that a comparison can answer."""
    terms = Terms.of(sweep)
    finished = entries_of(sweep) if sweep.grid.presets else []
    ranked = on_same_probes(finished)
    if any(len(family) > 1 for family in by_family(ranked).values()):
        caption = (
            "Each family's cheapest entry whose mean NMSPE is that near the centralized filter's: "
            "its messages on the wire, on links where that differs, and then on the wire with its "
            f"{terms.probe}s. The entries are picked on the results shown."
        )
        yield "The fewest bytes a slot", caption, fewest_bytes(ranked, terms)
    if len(ranked) < len(finished) and (rows := _budget_rows(finished, terms)):
        caption = (
            f"Each entry here has less error than all that cost no more, {terms.probe}s included. "
            f"The error is over all {terms.row}s. A {terms.probed} {terms.row} counts as no error, "
            f"though under some schemes only the agent that {terms.probed} it knows its "
            f"{terms.value}."
        )
        headings = ["scheme", "budget", f"of it, {terms.probe}s", "messages on links"]
        table = Table([*headings, terms.worded(q.NMSPE_ALL_PATHS).heading], rows, text_columns=1)
        yield "The least error for a budget", caption, table.without_blank_columns()


def write_latex_table(sweep: Sweep, folder: Folder) -> None:
    folder.write({LATEX_TABLE: main_table(sweep).latex()})


def fewest_bytes(entries: list[Entry], terms: Terms) -> Table:
    """Return the bytes that each family needs to come near the centralized filter."""
    headings = ["family", f"least {q.NMSPE_RATIO.heading}"]
    for loss in ACCURACY_LOSSES:
        headings += [
            f"within {100 * loss:g} %",
            q.LINK_BYTES_PER_SLOT.heading,
            f"with {terms.probe}s",
        ]
    rows = []
    for name, family in by_family(entries).items():
        most_accurate = pareto_front(family)[-1]
        row = [name, most_accurate.error.as_value_of(q.NMSPE_RATIO)]
        for loss in ACCURACY_LOSSES:
            entry = cheapest_within(family, loss)
            if entry is None:
                row += ["none", "", ""]
            else:
                with_probes = BYTES.in_table(entry.total_bytes) if entry.probe_bytes else ""
                row += [BYTES.in_table(entry.wire_bytes), _on_links(entry), with_probes]
        rows.append(row)
    return Table(headings, rows, text_columns=1).without_blank_columns()


def _on_links(entry: Entry) -> str:
    return BYTES.in_table(entry.link_bytes) if entry.differs_on_links else ""


def _budget_rows(entries: list[Entry], terms: Terms) -> list[list[str]]:
    """The efficient entries by their total bytes, up to the cost of probing every path."""
    best = efficient(
        entries, cost=lambda entry: entry.total_bytes, error=lambda entry: entry.error_all_paths_ms2
    )
    rows = []
    for entry in best:
        if 0 < entry.every_path_bytes <= entry.total_bytes:
            break
        mean_ms2, margin_ms2 = entry.error_all_paths_ms2
        error = figure(mean_ms2)
        if margin_ms2 is not None:
            error += f" ± {figure(margin_ms2)}"
        budget = BYTES.in_table(entry.total_bytes)
        probes = BYTES.in_table(entry.probe_bytes)
        rows.append([entry.name, budget, probes, _on_links(entry), error])
    if entries[0].every_path_bytes:
        budget = BYTES.in_table(entries[0].every_path_bytes)
        rows.append([f"{terms.probing} every {terms.row}", budget, budget, "", "0"])
    return rows


def _sweep_table(sweep: Sweep) -> Table:
    columns = _that_differ(_OF_A_SWEEP, sweep)
    if len(sweep.grid.seeds) > 1:
        columns += _RATIOS
    if sweep.grid.runs:
        columns.append(q.WALL_TIME)
    columns += _further_columns(sweep)
    rows = []
    for setting in sweep.settings():
        values = [as_text(value) for value in setting.values.values()]
        rows.append([*values, _status(setting), *_cells(setting, columns)])
    text_headings = [*sweep.grid.axes, "status"]
    headings = text_headings + [Terms.of(sweep).worded(column).heading for column in columns]
    return Table(headings, rows, text_columns=len(text_headings))


def _status(setting: Setting) -> str:
    """Return "ok" if all seeds ended alike, or else a count such as "2 ok, 1 failed"."""
    counts = Counter(outcome.standing for outcome in setting.outcomes)
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{count} {status}" for status, count in counts.items())


def _comparison_table(sweep: Sweep) -> Table:
    """The entries by family. One that did not run well comes last, with the reason."""
    columns = _that_differ(_OF_A_COMPARISON, sweep) + _further_columns(sweep)
    finished = entries_of(sweep)
    ranked = on_same_probes(finished)
    front = pareto_front(ranked)
    rows = []
    for family in by_family(finished).values():
        for entry in family:
            remark = _remark(entry, ranked, front)
            rows.append([entry.name, remark, *_cells(entry.cells, columns)])
    for setting in sweep.settings():
        reasons = [outcome.setback for outcome in setting.outcomes if outcome.setback]
        if reasons:
            blanks = [""] * len(columns)
            rows.append([setting.values[PRESET], reasons[0], *blanks])
    headings = ["scheme", "", *(Terms.of(sweep).worded(column).heading for column in columns)]
    return Table(headings, rows, text_columns=2)


def _remark(entry: Entry, ranked: list[Entry], front: list[Entry]) -> str:
    if entry in front:
        return "efficient"
    if entry in ranked:
        return ""
    return "not ranked" if entry.mean(q.NMSPE_RATIO) else "not scored"


def _that_differ(columns: Columns, sweep: Sweep) -> Columns:
    """Leave the link bytes out, if they are the wire bytes in every row."""
    differs = any(map(differs_on_links, sweep.settings()))
    return [column for column in columns if differs or column is not q.LINK_BYTES_PER_SLOT]


def _further_columns(sweep: Sweep) -> Columns:
    """The availability, if it ever fell short, and the values that the nodes recorded."""
    with_availability = [outcome for outcome in sweep.outcomes if outcome.has(q.AVAILABILITY)]
    if any(outcome.value(q.AVAILABILITY) != 1 for outcome in with_availability):
        return _UNDER_FAULTS + sweep.metrics
    return sweep.metrics


def _cells(setting: Setting, columns: Columns) -> list[str]:
    cells = []
    for column in columns:
        mean = Mean.of(setting.over_seeds(column))
        cells.append(mean.as_value_of(column) if mean else "")
    return cells
