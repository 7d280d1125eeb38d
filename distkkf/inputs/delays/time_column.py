"""Which columns give the time of a row, and whether they count slots or seconds."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distkkf.inputs.delays.choice import doubt
from distkkf.inputs.headings import parse_heading, words_of
from distkkf.inputs.table import Table
from distkkf.inputs.times import is_moment, read_times
from distkkf.support.arrays import Ints
from distkkf.support.errors import InputError
from distkkf.support.text import counted, quoted

SUMMARY = re.compile(r"(grand )?(totals?|sum|average|avg|mean|median|min|max|count):?", re.I)
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "ts", "epoch", "at", "start", "when"}


class TimeColumns(NamedTuple):
    """The columns that may say when a row was measured, by the clock or by its slot."""

    clock: list[int]  # a time, or a date and a time
    slot: int | None


def may_be_time(heading: str) -> bool:
    role = parse_heading(heading).role
    return role in ("time", "date", "slot") or bool(_TIME_WORDS & set(words_of(heading)))


def find_times(table: Table, free: list[int]) -> TimeColumns:
    """The candidates, by their headings."""
    slot, date, time = (_only(table, role, free) for role in ("slot", "date", "time"))
    if date is not None and time is not None and re.match(r"\d?\d:", table.first(time)):
        return TimeColumns([date, time], slot)
    return TimeColumns([at for at in (time, date) if at is not None][:1], slot)


def unnamed_time(table: Table, free: list[int]) -> list[int]:
    """The column that holds moments under some other heading, if there is one."""
    found = [at for at in free if is_moment(table.first(at))]
    found = [at for at in found if may_be_time(table.header[at])] or [
        at for at in found if not re.fullmatch(r"[\d.,]+", table.first(at))
    ]
    if len(found) > 1:
        raise doubt(table, "time", (table.header[at] for at in found))
    return found


def _only(table: Table, role: str, free: list[int]) -> int | None:
    found = [at for at in free if parse_heading(table.header[at]).role == role]
    if len(found) > 1:
        found = [at for at in found if is_moment(table.first(at))] or found
    standard = table.standard(found, role)
    if len(found) > 1 and len(standard) != 1:
        raise doubt(table, "time", (table.header[at] for at in found))
    return next(iter(standard or found), None)


def settle(table: Table, found: TimeColumns, paths: Ints, wants_seconds: bool) -> list[int]:
    """Prefer the slot column, if it does number the rounds: `step` may be their length."""
    if found.slot is None or (wants_seconds and found.clock):
        return found.clock
    heading = table.header[found.slot]
    texts, slots = table.distinct(found.slot)
    rounds, path_count = len(np.unique(paths * len(texts) + slots)), int(paths.max()) + 1
    if rounds == len(paths):
        return [found.slot]
    is_standard = "slot" in heading.lower()
    advances = rounds > path_count * (1 if is_standard else 2)
    if not found.clock:
        if rounds > path_count or is_standard:
            return [found.slot]
        cause = f"{quoted(heading)} never changes for a path, so it numbers no slots"
        raise table.error(None, f"{cause}; name the times with delays.columns.time")
    try:
        seconds = read_times(replace(table, warnings=[]), found.clock, paths).seconds
    except InputError:
        return [found.slot] if advances else found.clock
    order = np.lexsort((slots, seconds, paths))
    runs = 1 + np.count_nonzero(np.diff(paths[order]) | np.diff(slots[order]))
    return [found.slot] if advances and runs == rounds else found.clock


def without_summary_rows(table: Table, column: int) -> Table:
    """Drop the totals that spreadsheets put below the data."""
    keep = np.ones(len(table.cells), bool)
    keep[-5:] = [not SUMMARY.fullmatch(table.texts[cell]) for cell in table.cells[-5:, column]]
    if keep.all() or not keep.any():
        return table
    table.warn(int(keep.argmin()), f"skipped {counted(int((~keep).sum()), 'summary row')}")
    return table.only(keep)
