"""Reads families. A family is one method, with the settings that trade its bytes for its error."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from distkkf.results.sweep_table import as_text
from distkkf.scenario.loading import anchored, flattened, with_overrides
from distkkf.scenario.schema import Scenario
from distkkf.scenario.toml_text import Key, read_toml
from distkkf.schemes.registry import scheme_of
from distkkf.support.errors import InputError, SettingsClash, suggest
from distkkf.support.text import counted, place, printable, quoted
from distkkf.sweeps.grid import make_grid

Settings = dict[str, Any]  # by dotted key

_KEYS = ("name", "set", "vary")
# "2 hops" reads better than "hops 2".
_COUNTS = {"hops": "hop", "rounds": "round", "paths": "probe"}


@dataclass(frozen=True)
class Family:
    """One [[family]] table: its entries, and where it stands, for error messages."""

    name: str
    entries: dict[str, Settings]  # by name
    file: Path
    lines: dict[Key, int]  # of its table, which is (), and of each key in that

    def error(self, cause: object, key: str = "") -> InputError:
        line = self.lines.get((key,)) or self.lines.get(())
        return InputError(f"{place(self.file, line)}: family {quoted(self.name)}: {cause}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Give any InputError within the block the place of this family, or of its key."""
        try:
            yield
        except InputError as error:
            raise self.error(error, key) from None

    def check(self, shared: Scenario) -> None:
        """Raise for what can only be a mistake. Settings that do not combine cost one entry."""
        refusals = []
        for settings in self.entries.values():
            with self.blamed():
                scenario = with_overrides(shared, settings)
            try:
                scheme_of(scenario)
            except InputError as error:
                refusals.append(error)
        mistakes = [error for error in refusals if not isinstance(error, SettingsClash)]
        if mistakes or len(refusals) == len(self.entries):
            raise self.error((mistakes or refusals)[0])


def read_families(file: Path) -> list[Family]:
    values, lines = read_toml(file)
    if unknown := values.keys() - {"family"}:
        key = min(unknown)
        where = place(file, lines.get((key,)))
        raise InputError(f"{where}: {printable(key)}: unknown key; expected [[family]] tables only")
    if not _are_tables(values.get("family")):
        raise InputError(f"{place(file, lines.get(('family',)))}: expected [[family]] tables")
    families = []
    for number, table in enumerate(values["family"]):
        its_lines = {key[2:]: line for key, line in lines.items() if key[:2] == ("family", number)}
        families.append(_family(table, file, its_lines))
    return families


def _family(table: dict[str, Any], file: Path, lines: dict[Key, int]) -> Family:
    name = table.get("name")
    if not isinstance(name, str) or not name.strip():
        where = place(file, lines.get(()))
        raise InputError(f'{where}: a family needs a name, as in name = "mine"')
    family = Family(name, {}, file, lines)
    if unknown := table.keys() - set(_KEYS):
        key = min(unknown)
        hint = suggest(key, _KEYS) or f"; the keys are {', '.join(_KEYS)}"
        raise family.error(f"{printable(key)}: unknown key{hint}", key)
    fixed = table.get("set", {})
    if not isinstance(fixed, dict):
        raise family.error('set: expected a table, as in { "scheme.name" = "local" }', "set")
    grids = table.get("vary", {})
    if isinstance(grids, dict):
        grids = [grids]
    if not _are_tables(grids):
        raise family.error('vary: expected a table, as in { "consensus.step" = [1, 2] }', "vary")
    for axes in grids:
        _add_entries(family, flattened(fixed), flattened(axes))
    return family


def _add_entries(family: Family, fixed: Settings, axes: dict[str, Any]) -> None:
    """Add one for each combination of the values in `axes`."""
    if "seed" in fixed | axes:
        raise family.error("seed: all entries run on the same seeds, so that they are paired")
    if twice := fixed.keys() & axes.keys():
        raise family.error(f"{printable(min(twice))}: it is both set and varied", "vary")
    with family.blamed("vary"):
        make_grid(axes, 0, 1)  # only to check them
    for values in product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        differing = {key: value for key, value in varied.items() if len(axes[key]) > 1}
        name = _entry_name(family.name, differing)
        if name in family.entries:
            name = _entry_name(family.name, varied)
        if name in family.entries:
            raise family.error(f"vary: it gives {quoted(name)} twice", "vary")
        with family.blamed():
            family.entries[name] = anchored(fixed | varied, family.file.absolute().parent)


def _are_tables(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _entry_name(family: str, varied: Settings) -> str:
    parts = [family]
    for key, value in varied.items():
        word = key.rpartition(".")[2]
        is_count = word in _COUNTS and type(value) is int
        parts.append(counted(value, _COUNTS[word]) if is_count else f"{word} {as_text(value)}")
    return ", ".join(parts)
