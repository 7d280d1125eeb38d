"""The tables of a sweep or a comparison."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from distkkf.report.comparison import (
    ACCURACY_LOSSES,
    Entry,
    Mean,
    by_family,
    cheapest_within,
    efficient,
    entries_of,
    on_same_probes,
    pareto_front,
)
from distkkf.report.table import Table
from distkkf.results.cell import METRIC
from distkkf.results.folder import LATEX_TABLE, Folder
from distkkf.results.sweep_table import PRESET, Setting, Sweep, as_text
from distkkf.text import figure


class _Column(NamedTuple):
    heading: str
    figure: str  # its name in sweep.csv
    write: Callable[[Mean], str]


def _kilobytes(count: float) -> str:
    """Bytes in one unit, so that the rows of a column can be compared at a glance."""
    return f"{figure(count / 1000)} kB"


def _as_number(mean: Mean) -> str:
    return figure(mean.value)


def _as_kilobytes(mean: Mean) -> str:
    return _kilobytes(mean.value)


def _as_percent(mean: Mean) -> str:
    return f"{mean.value:.1%}"


_RATIOS = [
    _Column("NMSPE ratio", "nmspe_over_centralized", Mean.as_ratio),
    _Column("MAE ratio", "mae_over_centralized", Mean.as_ratio),
]
_OF_A_SWEEP = [
    _Column("deviation (ms)", "max_deviation_ms", _as_number),
    _Column("NMSPE (ms²)", "nmspe_distributed", _as_number),
    _Column("rounds", "rounds_mean", _as_number),
    _Column("wire a slot", "wire_bytes_per_slot", _as_kilobytes),
    _Column("to agree (ms)", "agree_ms_mean", _as_number),
]
_COSTS = [
    _Column("payload", "payload_bytes_per_slot", _as_kilobytes),
    _Column("wire", "wire_bytes_per_slot", _as_kilobytes),
    _Column("probes", "probe_bytes_per_slot", _as_kilobytes),
    _Column("ms", "agree_ms_mean", _as_number),
]
_UNDER_FAULTS = [
    _Column("available", "availability", _as_percent),
    _Column("exact", "exact_share", _as_percent),
]


def main_table(sweep: Sweep) -> Table:
    """Return a row for each setting of a sweep, or for each entry of a comparison."""
    table = _comparison_table(sweep) if sweep.grid.presets else _sweep_table(sweep)
    return table.without_blank_columns()


def further_tables(sweep: Sweep) -> Iterator[tuple[str, str, Table]]:
    """Yield a title, a caption and a table for each question that a comparison can answer."""
    finished = entries_of(sweep) if sweep.grid.presets else []
    ranked = on_same_probes(finished)
    if any(len(family) > 1 for family in by_family(ranked).values()):
        caption = (
            "Each family's cheapest entry whose mean NMSPE is that near the centralized filter's: "
            "its messages on the wire, and then with its probes. The entries are picked on the "
            "results shown."
        )
        yield "The fewest bytes a slot", caption, fewest_bytes(ranked)
    if len(ranked) < len(finished) and (rows := _budget_rows(finished)):
        caption = (
            "Each entry here has less error than all that cost no more, probes included. The error "
            "is over all paths. A probed path counts as no error, though under some schemes only "
            "the agent that probed it knows its delay."
        )
        headings = ["scheme", "budget", "of it, probes", "error on all paths (ms²)"]
        yield "The least error for a budget", caption, Table(headings, rows, text_columns=1)


def write_latex_table(sweep: Sweep, folder: Folder) -> None:
    folder.write({LATEX_TABLE: main_table(sweep).latex()})


def fewest_bytes(entries: list[Entry]) -> Table:
    """Return the bytes that each family needs to come near the centralized filter."""
    headings = ["family", "least NMSPE ratio"]
    for loss in ACCURACY_LOSSES:
        headings += [f"within {100 * loss:g} %", "with probes"]
    rows = []
    for name, family in by_family(entries).items():
        most_accurate = pareto_front(family)[-1]
        row = [name, most_accurate.error.as_ratio()]
        for loss in ACCURACY_LOSSES:
            entry = cheapest_within(family, loss)
            if entry is None:
                row += ["none", ""]
            else:
                with_probes = _kilobytes(entry.total_bytes) if entry.probe_bytes else ""
                row += [_kilobytes(entry.wire_bytes), with_probes]
        rows.append(row)
    return Table(headings, rows, text_columns=1).without_blank_columns()


def _budget_rows(entries: list[Entry]) -> list[list[str]]:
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
        budget = _kilobytes(entry.total_bytes)
        rows.append([entry.name, budget, _kilobytes(entry.probe_bytes), error])
    if entries[0].every_path_bytes:
        budget = _kilobytes(entries[0].every_path_bytes)
        rows.append(["probing every path", budget, budget, "0"])
    return rows


def _sweep_table(sweep: Sweep) -> Table:
    columns = list(_OF_A_SWEEP)
    if len(sweep.grid.seeds) > 1:
        columns += _RATIOS
    columns += _further_columns(sweep)
    rows = []
    for setting in sweep.settings():
        values = [as_text(value) for value in setting.values.values()]
        rows.append([*values, _status(setting), *_cells(setting, columns)])
    text_headings = [*sweep.grid.axes, "status"]
    headings = text_headings + [column.heading for column in columns]
    return Table(headings, rows, text_columns=len(text_headings))


def _status(setting: Setting) -> str:
    """Return "ok" if all seeds ended alike, or else a count such as "2 ok, 1 failed"."""
    counts = Counter(outcome.standing for outcome in setting.outcomes)
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{count} {status}" for status, count in counts.items())


def _comparison_table(sweep: Sweep) -> Table:
    """The entries by family. One that did not run well comes last, with the reason."""
    columns = _RATIOS + _COSTS + _further_columns(sweep)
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
    headings = ["scheme", "", *(column.heading for column in columns)]
    return Table(headings, rows, text_columns=2)


def _remark(entry: Entry, ranked: list[Entry], front: list[Entry]) -> str:
    if entry in front:
        return "efficient"
    if entry in ranked:
        return ""
    return "not ranked" if entry.mean("nmspe_over_centralized") else "not scored"


def _further_columns(sweep: Sweep) -> list[_Column]:
    """The availability, if it ever fell short, and the values that the nodes recorded."""
    columns = []
    if any(outcome.figures.get("availability", 1) != 1 for outcome in sweep.outcomes):
        columns += _UNDER_FAULTS
    columns += [_Column(name.removeprefix(METRIC), name, _as_number) for name in sweep.metrics]
    return columns


def _cells(setting: Setting, columns: list[_Column]) -> list[str]:
    cells = []
    for column in columns:
        mean = Mean.of(setting.over_seeds(column.figure))
        cells.append(column.write(mean) if mean else "")
    return cells
