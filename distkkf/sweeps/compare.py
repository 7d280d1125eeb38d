"""Gathers a comparison's entries into a grid: the standard ones, the user's, and earlier ones."""

from collections.abc import Iterable, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from distkkf.experiment.faults import will_have_faults
from distkkf.results.folder import PLAN
from distkkf.results.sweep_plan import read_plan
from distkkf.results.sweep_table import PRESET, Grid
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import scheme_of
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import place, quoted
from distkkf.sweeps.families import Family, Settings, read_families
from distkkf.sweeps.grid import make_grid

STANDARD = Path(__file__).with_name("standard.toml")
UNDER_FAULTS = Path(__file__).with_name("faults.toml")

# What tells the entries apart. All else in the scenario holds for each of them.
_ENTRY_KEYS = (
    "scheme.name",
    "scheme.options",
    "consensus.protocol",
    "consensus.options",
    "consensus.payload",
    "consensus.step",
    "consensus.encoding",
    "consensus.precision_ms",
    "consensus.penalties",
    "consensus.finish",
    "consensus.rounds",
    "consensus.rho",
    "consensus.relaxation",
    "consensus.asynchronous",
    "consensus.warm_start",
    "consensus.delivery",
    "consensus.interval_ms",
    "consensus.directed",
)
_OWN = "this scenario"


class _Entry(NamedTuple):
    family: str
    settings: Settings
    is_own: bool


_Entries = dict[str, _Entry]  # by name


def comparison(
    scenario: Scenario,
    seeds: int,
    files: Iterable[Path] = (),
    only: Sequence[str] = (),
    without: Sequence[str] = (),
    resumed: Path | None = None,
    graph: nx.Graph | None = None,
) -> tuple[Scenario, Grid, list[str]]:
    """Return the scenario that the entries share, their grid, and notes for the user.

    `only` and `without` hold beginnings of entries' names. The folder `resumed` keeps its entries.
    `graph` stands in for the topology.
    """
    # Greedy probes follow a covariance, and the schemes' covariances differ.
    shared = with_overrides(scenario, dict.fromkeys(_ENTRY_KEYS) | {"probing.planned": True})
    notes: list[str] = []
    entries = _of_families(shared, files, will_have_faults(scenario, graph), notes)
    entries = _scenarios_own(scenario, shared, entries) | entries

    earlier = _stored(resumed, shared, notes)
    kept = _not_repeated(earlier, entries)
    chosen = _chosen(entries | kept, only, without)
    still_run = [name for name in kept if name in chosen]
    if still_run:
        notes.append(f"Kept from this folder's earlier comparison: {_all(still_run)}")
    left_out = [name for name in entries | kept if name in earlier | kept and name not in chosen]
    if left_out:
        notes.append(f"Left out now, though in this folder's earlier comparison: {_all(left_out)}")
    grid = Grid(
        {PRESET: list(chosen)},
        make_grid({PRESET: list(chosen)}, scenario.seed, seeds).seeds,
        {name: entry.settings for name, entry in chosen.items()},
        {name: entry.family for name, entry in chosen.items()},
        list(dict.fromkeys(entry.family for entry in chosen.values() if entry.is_own)),
    )
    return shared, grid, notes


def _scenarios_own(scenario: Scenario, shared: Scenario, entries: _Entries) -> _Entries:
    """Return an entry for the scenario's own scheme, unless one of these is the same."""
    settings = _entry_of(scenario)
    for entry in entries.values():
        if _entry_of(with_overrides(shared, entry.settings)) == settings:
            return {}
    scheme_of(scenario)  # only to check it
    _, is_plugin, class_name = scenario.scheme.name.rpartition(":")
    taken = {*entries, *(entry.family for entry in entries.values())}
    name = class_name if is_plugin and class_name not in taken else _OWN
    return {name: _Entry(name, settings, is_own=True)}


def _of_families(
    shared: Scenario, files: Iterable[Path], has_faults: bool, notes: list[str]
) -> _Entries:
    own = _users_families(shared, files)
    standard = read_families(STANDARD)
    if has_faults:
        standard += read_families(UNDER_FAULTS)
    entries: _Entries = {}
    for family in standard:
        if family.name in own:
            notes.append(f"Your family {quoted(family.name)} replaces the standard one")
        else:
            for name, settings in family.entries.items():
                entries[name] = _Entry(family.name, settings, is_own=False)
    for family in own.values():
        for name, settings in family.entries.items():
            if name in entries:
                raise family.error(f"another family has an entry {quoted(name)}; rename this one")
            entries[name] = _Entry(family.name, settings, is_own=True)
    return entries


def _users_families(shared: Scenario, files: Iterable[Path]) -> dict[str, Family]:
    families: dict[str, Family] = {}
    for file in files:
        for family in read_families(file):
            if first := families.get(family.name):
                where = place(first.file, first.lines.get(()))
                raise family.error(f"the name is taken, in {where}")
            family.check(shared)
            families[family.name] = family
    return families


def _stored(folder: Path | None, shared: Scenario, notes: list[str]) -> _Entries:
    """Return the entries of the comparison in a folder, but for those whose plug-in is gone."""
    if folder is None:
        return {}
    try:
        grid = read_plan(folder / PLAN).grid
    except InputError:  # there is none, or claiming the folder will say what is wrong
        return {}
    entries = {}
    for name, settings in grid.presets.items():
        family = grid.families[name]
        try:
            scheme_of(with_overrides(shared, settings))
            entries[name] = _Entry(family, settings, family in grid.own_families)
        except InputError as error:
            notes.append(f"This folder's earlier entry {quoted(name)} cannot run: {error}")
    return entries


def _not_repeated(earlier: _Entries, entries: _Entries) -> _Entries:
    """Return the earlier entries that are not given again. One whose name is taken is renamed."""
    given = [(entry.family, entry.settings) for entry in entries.values()]
    kept: _Entries = {}
    for name, entry in earlier.items():
        if (entry.family, entry.settings) in given:
            continue
        mark = ""
        if name in entries:
            marks = chain([" (earlier)"], (f" (earlier {number})" for number in count(2)))
            mark = next(mark for mark in marks if name + mark not in entries | earlier)
        kept[name + mark] = entry._replace(family=entry.family + mark)
    return kept


def _chosen(entries: _Entries, only: Sequence[str], without: Sequence[str]) -> _Entries:
    for flag, words in ("--only", only), ("--without", without):
        for word in words:
            if not any(name.startswith(word) for name in entries):
                hint = suggest(word, (entry.family for entry in entries.values()))
                raise InputError(f"{flag}: no entry begins with {quoted(word)}{hint}")
    chosen = {
        name: entry
        for name, entry in entries.items()
        if (not only or name.startswith(tuple(only))) and not name.startswith(tuple(without))
    }
    if not chosen:
        raise InputError("--without: it leaves nothing to compare")
    return chosen


def _all(names: list[str]) -> str:
    return ", ".join(map(quoted, names))


def _entry_of(scenario: Scenario) -> Settings:
    def value(source: Scenario, key: str) -> Any:
        section, name = key.split(".")
        return getattr(getattr(source, section), name)

    default = Scenario()
    changed = [key for key in _ENTRY_KEYS if value(scenario, key) != value(default, key)]
    return {key: value(scenario, key) for key in ["scheme.name", *changed]}
