"""A sweep's results: as sweep.csv, and in short for people."""

import csv
import io
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from distkkf.results import quantities as q
from distkkf.results.cell import Outcome, Standing
from distkkf.results.declarations import Quantity
from distkkf.support.text import inert, listed, printable

PRESET = "entry"  # the axis whose values name presets
FOLDER = "folder"  # where a run came from, among runs side by side

_IN_TALLY = {
    Standing.OK: "ok",
    Standing.DEGRADED: "ok but for flagged predictions",
    Standing.OK_IN_THE_END: "ok in the last slot",
    Standing.NOT_JUDGED: "not judged",
    Standing.MISSED: "missed",
    Standing.FAILED: "failed",
    Standing.PENDING: "not run yet",
}


@dataclass(frozen=True)
class Grid:
    """The cells of a sweep: each combination of the varied keys' values, with each seed.

    A comparison has one axis, whose values name its entries. An entry's settings are its preset.
    Runs side by side need not fill a grid, so their cells are listed.
    """

    axes: dict[str, list[Any]]  # the values of each varied key
    seeds: list[int]
    presets: dict[str, dict[str, Any]] = field(default_factory=dict)  # a comparison's, by name
    families: dict[str, str] = field(default_factory=dict)  # of each preset
    own_families: list[str] = field(default_factory=list)  # those that are not standard
    runs: list[dict[str, Any]] = field(default_factory=list)  # the cells of runs side by side

    def settings_of(self, cell: dict[str, Any]) -> dict[str, Any]:
        """Return the scenario keys that a cell sets."""
        if not self.presets:
            return cell
        return self.presets[cell[PRESET]] | {"seed": cell["seed"]}

    def cells(self) -> Iterator[dict[str, Any]]:
        """Yield each cell's settings. The first key changes slowest, and the seed fastest."""
        if self.runs:
            yield from self.runs
            return
        for values in product(*self.axes.values(), self.seeds):
            yield dict(zip([*self.axes, "seed"], values, strict=True))


@dataclass(frozen=True)
class Setting:
    """One combination of the varied keys, with an outcome for each seed."""

    values: dict[str, Any]
    outcomes: list[Outcome]

    def over_seeds(self, quantity: Quantity[Any]) -> list[float]:
        """Return the finished seeds' values; none if one lacks it, or the rest would flatter."""
        values = [outcome.value(quantity) for outcome in self.outcomes if outcome.done]
        known = [value for value in values if value is not None]
        return known if len(known) == len(values) else []

    def mean(self, quantity: Quantity[Any]) -> float | None:
        values = self.over_seeds(quantity)
        return sum(values) / len(values) if values else None

    def convergence_ms(self) -> dict[int, float]:
        """Return the mean over the finished seeds, for each round that all of them reached."""
        traces = [outcome.convergence_ms for outcome in self.outcomes if outcome.done]
        if not traces:
            return {}
        means_ms = {}
        for number in traces[0]:
            if all(number in trace for trace in traces):
                means_ms[number] = sum(trace[number] for trace in traces) / len(traces)
        return means_ms

    @property
    def convergence_is_sample(self) -> bool:
        """Whether some seed's curve follows only some of the agents."""
        return any(outcome.convergence_is_sample for outcome in self.outcomes)


@dataclass(frozen=True)
class Sweep:
    """What a sweep or a comparison gives: an outcome for each cell of its grid."""

    scenario: dict[str, Any]  # the keys that were set, as in a TOML file
    grid: Grid
    outcomes: list[Outcome]  # in the grid's order

    @property
    def ok(self) -> bool:
        """Whether some cell ran well, and each other one did too or is a finding."""
        if not any(outcome.status == "ok" for outcome in self.outcomes):
            return False
        return all(
            outcome.status == "ok" or self._is_finding(cell, outcome)
            for cell, outcome in self._cells()
        )

    @property
    def unit(self) -> str:
        """That of the values. It is empty if the cells differ in it."""
        units = {outcome.unit for outcome in self.outcomes if outcome.done} or {"ms"}
        return units.pop() if len(units) == 1 else ""

    @property
    def on_paths(self) -> bool:
        """Whether the values are the delays of paths."""
        return all(outcome.on_paths for outcome in self.outcomes)

    @property
    def metrics(self) -> list[Quantity[Any]]:
        """The quantities that the nodes recorded."""
        prefix = q.METRICS.prefix
        columns = [name for name in self._figure_names() if name.startswith(prefix)]
        return [q.METRICS.member(name.removeprefix(prefix)) for name in columns]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of sweep.csv. A figure that does not exist is None."""
        figure_names = self._figure_names()
        preset_keys = dict.fromkeys(key for preset in self.grid.presets.values() for key in preset)
        rows = []
        for cell, outcome in self._cells():
            row = dict(cell)
            if self.grid.presets:
                row["family"] = self.grid.families[cell[PRESET]]
            settings = self.grid.settings_of(cell)
            for key in preset_keys:
                row[key] = settings.get(key)
            row["status"] = outcome.status
            row["error"] = outcome.error
            for name in figure_names:
                row.setdefault(name, outcome.figures.get(name))  # a varied `slots` keeps its value
            rows.append(row)
        return rows

    def settings(self) -> list[Setting]:
        """Return each combination of the varied keys, with its seeds' outcomes."""
        settings: dict[str, Setting] = {}
        for cell, outcome in self._cells():
            values = {key: cell[key] for key in self.grid.axes}
            settings.setdefault(repr(values), Setting(values, [])).outcomes.append(outcome)
        return list(settings.values())

    def warnings(self) -> list[str]:
        """Return each warning once. If only some entries of a comparison gave it, it names them."""
        entries_by_warning: dict[str, list[str]] = {}
        for cell, outcome in self._cells():
            for warning in outcome.warnings:
                entries_by_warning.setdefault(warning, []).append(cell.get(PRESET, ""))
        entries_done = sum(
            any(outcome.done for outcome in setting.outcomes) for setting in self.settings()
        )
        lines = []
        for warning, entries in entries_by_warning.items():
            names = dict.fromkeys(entries)
            if self.grid.presets and len(names) < entries_done:
                lines.append(f"{warning} ({listed(names)})")
            else:
                lines.append(warning)
        return lines

    def problems(self) -> list[str]:
        """Return a line for each cell that failed or missed its tolerance."""
        lines = []
        for cell, outcome in self._cells():
            if outcome.error:
                settings = ", ".join(f"{key}={as_text(value)}" for key, value in cell.items())
                lines.append(f"{settings}: {outcome.error}")
        return lines

    def tally(self) -> str:
        """Count the cells by their standing, as in "5 ok, 1 missed"."""
        counts = Counter(outcome.standing for outcome in self.outcomes)
        found = [standing for standing in Standing if counts[standing]]
        return ", ".join(f"{counts[standing]:,} {_IN_TALLY[standing]}" for standing in found)

    def to_csv(self) -> str:
        rows = self.rows
        text = io.StringIO()
        writer = csv.DictWriter(text, rows[0], lineterminator="\n")
        writer.writerow({key: printable(key) for key in rows[0]})  # a metric's name is a user's
        for row in rows:
            writer.writerow({key: _in_csv(value) for key, value in row.items()})
        return text.getvalue()

    def _cells(self) -> Iterator[tuple[dict[str, Any], Outcome]]:
        return zip(self.grid.cells(), self.outcomes, strict=True)

    def _figure_names(self) -> list[str]:
        """The columns that any cell has a figure for."""
        return list(dict.fromkeys(name for outcome in self.outcomes for name in outcome.figures))

    def _is_finding(self, cell: dict[str, Any], outcome: Outcome) -> bool:
        """A comparison's standard entry that is refused or diverges is a finding, and no fault."""
        if not self.grid.presets:
            return False
        is_standard = self.grid.families[cell[PRESET]] not in self.grid.own_families
        return is_standard and (outcome.refused or outcome.diverged)


def is_number(value: object) -> bool:
    return type(value) in (int, float)


def as_text(value: object) -> str:
    """Write a varied value as `--vary` would take it."""
    return printable(value if isinstance(value, str) else _inline_toml(value))


def _inline_toml(value: object) -> str:
    if isinstance(value, list):
        items = ", ".join(_inline_toml(item) for item in value)
        return "[" + items + "]"
    if isinstance(value, dict):
        pairs = ", ".join(f"{key}={_inline_toml(item)}" for key, item in value.items())
        return "{" + pairs + "}"
    return json.dumps(value, ensure_ascii=False)


def _in_csv(value: object) -> str:
    if value is None:
        return ""
    return inert(value) if isinstance(value, str) else as_text(value)
