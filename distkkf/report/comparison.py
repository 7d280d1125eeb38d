"""What each entry of a comparison costs, how well it predicts, and which entries are efficient.

An entry is a scheme with fixed settings. A family's entries differ in the settings that trade
bytes for accuracy.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any, NamedTuple, Self

from scipy.special import stdtrit

from distkkf.results import quantities as q
from distkkf.results.declarations import Quantity
from distkkf.results.sweep_table import PRESET, Setting, Sweep, is_number

# The shares by which an error may exceed the centralized filter's. Each gets its cheapest entry.
ACCURACY_LOSSES = (0.01, 0.10)
_CLEARLY_LESS = 0.9995  # a smaller gain does not show in the tables
_VISIBLY = 0.01


class Mean(NamedTuple):
    """The mean of a result over the seeds, with its confidence interval."""

    value: float
    margin: float | None  # half the width of its 95 % interval; None with one seed

    @classmethod
    def of(cls, values: list[float]) -> Self | None:
        seeds = len(values)
        if seeds == 0:
            return None
        if seeds == 1:
            return cls(values[0], None)
        standard_error = stdev(values) / math.sqrt(seeds)
        t_quantile = float(stdtrit(seeds - 1, 0.975))  # of Student's distribution
        return cls(fmean(values), t_quantile * standard_error)

    def as_value_of(self, quantity: Quantity[Any]) -> str:
        """Write it as the tables write this quantity."""
        if quantity.format.with_margin and self.margin is not None:
            return quantity.format.with_margin(self.value, self.margin)
        return quantity.format.in_table(self.value)


@dataclass(frozen=True, eq=False)
class Entry:
    """A scheme with fixed settings that ran well on every seed, and its results.

    Bytes and times are those of a mean slot. One that was not counted is 0.
    """

    name: str
    family: str
    is_own: bool  # the user's, and not a standard one
    settings: dict[str, Any]  # the keys that it changes in the shared scenario
    cells: Setting  # its run with each seed

    def mean(self, quantity: Quantity[Any]) -> Mean | None:
        return Mean.of(self.cells.over_seeds(quantity))

    @property
    def error(self) -> Mean:
        """The agents' NMSPE over the centralized filter's with the same seed."""
        return self.mean(q.NMSPE_RATIO) or Mean(math.inf, None)

    @property
    def error_all_paths_ms2(self) -> Mean:
        return self.mean(q.AGENTS_NMSPE_ALL_PATHS) or Mean(math.inf, None)

    @property
    def wire_bytes(self) -> float:
        return self.cells.mean(q.WIRE_BYTES_PER_SLOT) or 0.0

    @property
    def link_bytes(self) -> float:
        return self.cells.mean(q.LINK_BYTES_PER_SLOT) or self.wire_bytes

    @property
    def differs_on_links(self) -> bool:
        return differs_on_links(self.cells)

    @property
    def probe_bytes(self) -> float:
        return self.cells.mean(q.PROBE_BYTES_PER_SLOT) or 0.0

    @property
    def total_bytes(self) -> float:
        return self.wire_bytes + self.probe_bytes

    @property
    def every_path_bytes(self) -> float:
        """What it would take to probe every path, and send no message."""
        return self.cells.mean(q.EVERY_PATH_PROBE_BYTES) or 0.0

    @property
    def time_ms(self) -> float:
        return self.cells.mean(q.MEAN_TIME_TO_AGREE) or 0.0


def differs_on_links(setting: Setting) -> bool:
    """Whether its link bytes are visibly not its wire bytes, as where messages cross routers."""
    link_bytes = setting.mean(q.LINK_BYTES_PER_SLOT)
    wire_bytes = setting.mean(q.WIRE_BYTES_PER_SLOT)
    return bool(link_bytes and wire_bytes and abs(link_bytes / wire_bytes - 1) > _VISIBLY)


def entries_of(sweep: Sweep) -> list[Entry]:
    """Return the entries that ran well on every seed, those with the fewest wire bytes first."""
    grid = sweep.grid
    entries = []
    for cells in sweep.settings():
        if all(outcome.status == "ok" for outcome in cells.outcomes):
            name = cells.values[PRESET]
            family = grid.families[name]
            is_own = family in grid.own_families
            entries.append(Entry(name, family, is_own, grid.presets[name], cells))
    return sorted(entries, key=lambda entry: (entry.wire_bytes, entry.error.value))


def on_same_probes(entries: list[Entry]) -> list[Entry]:
    """Return the scored entries whose centralized filter is the shared scenario's.

    One with fewer probes is held against a poorer filter, so its ratio does not rank it.
    """
    scored = [entry for entry in entries if math.isfinite(entry.error.value)]
    for entry in scored:
        # These keys cannot change the centralized filter, so this entry has the shared one.
        if all(key.startswith(("scheme", "consensus")) for key in entry.settings):
            return [other for other in scored if _same_centralized_error(other, entry)]
    if all(_same_centralized_error(entry, scored[0]) for entry in scored):
        return scored
    return []


def _same_centralized_error(one: Entry, other: Entry) -> bool:
    one_ms2 = one.cells.mean(q.CENTRALIZED_NMSPE) or 0
    other_ms2 = other.cells.mean(q.CENTRALIZED_NMSPE) or 0
    return math.isclose(one_ms2, other_ms2, rel_tol=1e-6)


def by_family(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    families: dict[str, list[Entry]] = {}
    for entry in entries:
        families.setdefault(entry.family, []).append(entry)
    return families


def efficient(
    entries: Iterable[Entry], cost: Callable[[Entry], float], error: Callable[[Entry], Mean]
) -> list[Entry]:
    """Return, the cheapest first, each entry that has less error than all that cost no more."""
    found: list[Entry] = []
    error_to_beat = math.inf
    for entry in sorted(entries, key=lambda entry: (cost(entry), error(entry).value)):
        if error(entry).value < error_to_beat:
            found.append(entry)
            error_to_beat = _CLEARLY_LESS * error(entry).value
    return found


def pareto_front(entries: Iterable[Entry]) -> list[Entry]:
    """Return the entries that are efficient in wire bytes. The last has the least error."""
    return efficient(entries, lambda entry: entry.wire_bytes, lambda entry: entry.error)


def cheapest_within(entries: Iterable[Entry], loss: float) -> Entry | None:
    """Return the entry with the fewest wire bytes whose error ratio is at most 1 + `loss`."""
    accurate = (entry for entry in entries if entry.error.value <= 1 + loss)
    return min(accurate, key=lambda entry: entry.wire_bytes, default=None)


def keys_at_grid_edge(entry: Entry, sweep: Sweep) -> list[str]:
    """Return the keys in which an entry has the largest or smallest value that its family tried.

    A smallest value does not count if none can be smaller, as with 0, or with 1 round.
    """
    grid = sweep.grid
    family = [
        settings for name, settings in grid.presets.items() if grid.families[name] == entry.family
    ]
    keys = []
    for key, value in entry.settings.items():
        tried = {settings[key] for settings in family if is_number(settings.get(key))}
        if len(tried) < 2 or not is_number(value):
            continue
        is_count = all(type(other) is int for other in tried)
        is_least_possible = value == 0 or (value == 1 and is_count)
        if value == max(tried) or (value == min(tried) and not is_least_possible):
            keys.append(key)
    return keys
