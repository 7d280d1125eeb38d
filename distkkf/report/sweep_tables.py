"""The tables of a sweep or a comparison."""

from collections import Counter
from collections.abc import Callable, Iterator

from distkkf.report.comparison import (
    LOSSES,
    Entry,
    Mean,
    by_family,
    cheapest_within,
    efficient,
    entries_of,
    front,
    on_same_probes,
)
from distkkf.report.table import Table
from distkkf.results.cell import METRIC
from distkkf.results.folder import LATEX_TABLE, Folder
from distkkf.results.sweep_table import PRESET, Setting, Sweep, as_text
from distkkf.text import figure

Column = tuple[str, str, Callable[[Mean], str]]  # heading, figure, how it is written


def _kilobytes(count: float) -> str:
    """Bytes in one unit, so that the rows of a column can be compared at a glance."""
    return f"{figure(count / 1000)} kB"


def _plain(write: Callable[[float], str]) -> Callable[[Mean], str]:
    return lambda mean: write(mean.value)


_FIGURE, _SIZE, _SHARE = _plain(figure), _plain(_kilobytes), _plain("{:.1%}".format)
_RATIOS: list[Column] = [
    ("NMSPE ratio", "nmspe_over_centralized", Mean.as_ratio),
    ("MAE ratio", "mae_over_centralized", Mean.as_ratio),
]
_OF_A_SWEEP: list[Column] = [
    ("deviation (ms)", "max_deviation_ms", _FIGURE),
    ("NMSPE (ms²)", "nmspe_distributed", _FIGURE),
    ("rounds", "rounds_mean", _FIGURE),
    ("wire a slot", "wire_bytes_per_slot", _SIZE),
    ("to agree (ms)", "agree_ms_mean", _FIGURE),
]
_COSTS: list[Column] = [
    ("payload", "payload_bytes_per_slot", _SIZE),
    ("wire", "wire_bytes_per_slot", _SIZE),
    ("probes", "probe_bytes_per_slot", _SIZE),
    ("ms", "agree_ms_mean", _FIGURE),
]
_UNDER_FAULTS: list[Column] = [
    ("available", "availability", _SHARE),
    ("exact", "exact_share", _SHARE),
]


def main_table(sweep: Sweep) -> Table:
    table = _of_entries(sweep) if sweep.grid.presets else _of_settings(sweep)
    return table.without_blank_columns()


def further_tables(sweep: Sweep) -> Iterator[tuple[str, str, Table]]:
    """Yield a title, a caption and a table for each question that a comparison can answer."""
    finished = entries_of(sweep) if sweep.grid.presets else []
    if len(entries := on_same_probes(finished)) > len(by_family(entries)):
        caption = (
            "Each family's cheapest entry whose mean NMSPE is that near the centralized filter's: "
            "its messages on the wire, and then with its probes. The entries are picked on the "
            "results shown."
        )
        yield "The fewest bytes a slot", caption, fewest_bytes(entries)
    if len(entries) < len(finished) and (rows := _budget_rows(finished)):
        caption = (
            "Each entry here has less error than all that cost no more, probes included. The error "
            "is over all paths. A probed path counts as no error, though under some schemes only "
            "the agent that probed it knows its delay."
        )
        headings = ["scheme", "budget", "of it, probes", "error on all paths (ms²)"]
        yield "The least error for a budget", caption, Table(headings, rows, 1)


def write_latex_table(sweep: Sweep, folder: Folder) -> None:
    folder.write({LATEX_TABLE: main_table(sweep).latex()})


def fewest_bytes(entries: list[Entry]) -> Table:
    headings, rows = ["family", "least NMSPE ratio"], []
    for loss in LOSSES:
        headings += [f"within {100 * loss:g} %", "with probes"]
    for name, family in by_family(entries).items():
        rows.append([name, front(family)[-1].error.as_ratio()])
        for entry in (cheapest_within(family, loss) for loss in LOSSES):
            rows[-1] += [_kilobytes(entry.wire_bytes) if entry else "none"]
            rows[-1] += [_kilobytes(entry.total_bytes) if entry and entry.probe_bytes else ""]
    return Table(headings, rows, 1).without_blank_columns()


def _budget_rows(entries: list[Entry]) -> list[list[str]]:
    rows = []
    for entry in efficient(entries, lambda e: e.total_bytes, lambda e: e.error_all_paths_ms2):
        if 0 < entry.every_path_bytes <= entry.total_bytes:
            break
        error = " ± ".join(figure(ms2) for ms2 in entry.error_all_paths_ms2 if ms2 is not None)
        rows.append(
            [entry.name, _kilobytes(entry.total_bytes), _kilobytes(entry.probe_bytes), error]
        )
    if line_bytes := entries[0].every_path_bytes:
        rows.append(["probing every path", _kilobytes(line_bytes), _kilobytes(line_bytes), "0"])
    return rows


def _of_settings(sweep: Sweep) -> Table:
    columns = _OF_A_SWEEP + _RATIOS * (len(sweep.grid.seeds) > 1) + _further_columns(sweep)
    rows = []
    for setting in sweep.settings():
        counts = Counter(outcome.standing for outcome in setting.outcomes)
        status = ", ".join(f"{n} {s}" if len(counts) > 1 else s for s, n in counts.items())
        rows.append([*map(as_text, setting.values.values()), status, *_cells(setting, columns)])
    headings = [*sweep.grid.axes, "status", *(column[0] for column in columns)]
    return Table(headings, rows, len(sweep.grid.axes) + 1)


def _of_entries(sweep: Sweep) -> Table:
    """An entry that cannot be compared comes last, with the reason."""
    finished, columns = entries_of(sweep), _RATIOS + _COSTS + _further_columns(sweep)
    ranked = on_same_probes(finished)
    remarks = dict.fromkeys(ranked, "") | dict.fromkeys(front(ranked), "efficient")
    rows = []
    for entry in (entry for family in by_family(finished).values() for entry in family):
        apart = "not ranked" if entry.mean("nmspe_over_centralized") else "not scored"
        rows.append([entry.name, remarks.get(entry, apart), *_cells(entry.cells, columns)])
    for setting in sweep.settings():
        if setback := next(filter(None, (outcome.setback for outcome in setting.outcomes)), None):
            rows.append([setting.values[PRESET], setback, *[""] * len(columns)])
    return Table(["scheme", "", *(column[0] for column in columns)], rows, 2)


def _further_columns(sweep: Sweep) -> list[Column]:
    suffered = any(outcome.figures.get("availability", 1) != 1 for outcome in sweep.outcomes)
    metrics = [(name.removeprefix(METRIC), name, _FIGURE) for name in sweep.metrics]
    return _UNDER_FAULTS * suffered + metrics


def _cells(setting: Setting, columns: list[Column]) -> list[str]:
    means = [(Mean.of(setting.over_seeds(name)), write) for _, name, write in columns]
    return [write(mean) if mean else "" for mean, write in means]
