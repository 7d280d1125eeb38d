"""The cells that hold delays, in ms: every statement of the unit must agree."""

import re
from typing import NamedTuple

import numpy as np

from distkkf.inputs.headings import MS_PER_UNIT, parse_heading, parse_unit
from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import Table
from distkkf.inputs.trace import checked_ms, without_markers
from distkkf.scenario.schema import DelaySettings
from distkkf.support.arrays import Floats
from distkkf.support.text import listed, quoted

_UNIT_NAMES = {MS_PER_UNIT[name]: name for name in ("s", "ms", "us", "ns")}
_ALSO_WORDS = ("s", "us", "ns", "m", "mi", "h")
_UNIT_IN_TITLE = re.compile(
    r"(?<![\d.])(?<!\d )\b([mµμn]s|MS(?=[)\]])|(?i:[mµμun]secs?|(?:milli|micro|nano)?seconds))\b"
    # These are also words and letters, so they need a cue.
    r"|(?:(?:^| |(?i:rtt|delay|latency))[(\[]|\bin |[:=] ?|(?i:rtt|delays?|latency) )"
    r"(u?s|sec)(?=$|[)\].])"
)
_ABOUT_ANOTHER_COLUMN = re.compile(
    r"(?<!trip[ -])(?<!response )(?<!ping )\btimes?\b|stamp|epoch|interval|every|period|slot|step"
    r"|jitter|timeout|duration",
    re.I,
)


class Delays(NamedTuple):
    """A table's delays in ms, and the units that they were converted from."""

    ms: Floats  # rows × columns
    units: frozenset[str]  # those that something states


def ms_per(table: Table, row: int | None, unit: str | None) -> float:
    """NaN for no unit."""
    if not unit:
        return np.nan
    if (known := parse_unit(unit)) not in MS_PER_UNIT:
        raise table.error(row, f"{quoted(unit)} is not a unit of delay; use s, ms, us or ns")
    return MS_PER_UNIT[known]


def unit_unless_overruled(
    table: Table, name: str, unit: str | None, named_unit: str | None
) -> str | None:
    """Let delays.unit overrule a `unit` in a name that may be a word, as in "rtt_eu_us"."""
    if not named_unit or unit == named_unit or unit not in _ALSO_WORDS:
        return unit
    if parse_heading(name).role or name.endswith((")", "]")):
        return unit  # as in "rtt_us" and "Laufzeit (us)"
    table.warn(None, f"took delays.unit, and not the {unit!r} in {quoted(name)}, for the unit")
    return None


def agree(table: Table, first: Floats, second: Floats, first_name: str) -> Floats:
    """Combine two statements of the unit, each NaN where it is silent."""
    first, second = np.broadcast_arrays(first, second)
    if (conflict := np.abs(first - second) > 0).any():
        row, at = np.argwhere(conflict)[0]
        raise table.error(
            int(row) if len(conflict) > 1 else None,
            f"the unit here is {_UNIT_NAMES[second[row, at]]}, but {first_name} says "
            f"{_UNIT_NAMES[first[row, at]]}",
        )
    return np.where(np.isnan(first), second, first)


def read_delays(
    table: Table,
    columns: list[int],
    settings: DelaySettings,
    factors: Floats,
    implied: str | None = None,
    lost: tuple[float, ...] = (),
) -> Delays:
    """`factors` is the ms for each unit that the headings state, and broadcasts to the cells.

    `implied` is the unit of a cell that has none, going by the format or the metric's name.
    """
    words = [marker for marker in settings.missing if isinstance(marker, str)]
    advice = "; if it marks a lost probe, add it to delays.missing"
    values, in_cells = read_numbers(table, columns, MS_PER_UNIT, words, advice)
    values = without_markers(values, (*settings.missing, *lost))
    if not np.isnan(in_cells).all():
        factors = agree(table, factors, in_cells, "the header")
    if implied:
        silent = np.isnan(factors) & ~np.isnan(values) if factors.size > 1 else np.isnan(factors)
        factors = np.where(silent, ms_per(table, None, implied), factors)
    if settings.unit:
        factors = agree(table, np.full((1, 1), MS_PER_UNIT[settings.unit]), factors, "delays.unit")
    if np.isnan(factors).all():
        factors = np.full((1, 1), _ms_per_unit_of_titles(table))
    stated = np.unique(factors[~np.isnan(factors)]).tolist()
    unstated = np.isnan(factors) & ~np.isnan(values)
    if stated not in ([], [1.0]) and unstated.any():
        cause = "a delay has no unit while others have one; state it, or set delays.unit"
        raise table.error(int(unstated.any(axis=1).argmax()), cause)
    delays_ms = checked_ms(values, np.nan_to_num(factors, nan=1.0), table.place, table.warnings)
    return Delays(delays_ms, frozenset(_UNIT_NAMES[factor] for factor in stated))


def _ms_per_unit_of_titles(table: Table) -> float:
    found = {}
    for title in table.titles:
        title = re.sub(r"(?i)(units?):?[,;\t|]", r"\1: ", title[:1000].replace("_", " "))
        for clause in map(str.strip, re.split(r"[,;\t|]| and ", title)):
            if not _ABOUT_ANOTHER_COLUMN.search(clause):
                for match in _UNIT_IN_TITLE.finditer(clause):
                    unit = parse_unit(match[1] or match[2]) or ""
                    found[MS_PER_UNIT.get(unit) or MS_PER_UNIT[unit.removesuffix("s")]] = clause
    if len(found) > 1:
        cause = f"the titles {listed(found.values())} state different units; set delays.unit"
        raise table.error(None, cause)
    for clause in found.values():
        table.warn(None, f"took the unit from the title {quoted(clause)}")
    return next(iter(found), np.nan)
