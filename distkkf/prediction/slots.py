"""Sorts a call's measurements into those that are new and those that an earlier call has seen.

The latest slot stays open, since a call may come while its probes are still under way. Its
measurements are kept one by one, so that a later call can add to them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.inputs.records import Records
from distkkf.inputs.slots import to_trace
from distkkf.inputs.trace import TimeGrid
from distkkf.network.names import Pair
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import counted

# A mistyped time that far ahead would make every later measurement come too late.
_MOST_SLOTS_AHEAD = 100_000


@dataclass(frozen=True, eq=False)
class OpenSlot:
    """The latest slot, to which a later call may still add.

    It holds N measurements: its own, and those that are held back for a later slot.
    """

    grid: TimeGrid  # divides time into slots
    numbered: bool  # the times are slot numbers
    path: Ints  # N
    time: Floats  # N
    delay_ms: Floats  # N

    @property
    def number(self) -> int:
        return int(self.grid.slots(self.time).min())

    def slot(self, pairs: list[Pair]) -> ProbedSlot:
        """Return the slot as the filter takes it, with one value for each probed path."""
        records = Records("", pairs, self.path, self.time, self.delay_ms, self.numbered, "")
        own = select(records, self.grid.slots(self.time) == self.number)
        return in_slots(own, self.grid, [])[0]

    def holds(self, records: Records) -> Mask:
        """Return which of these measurements it has, going by their path and time."""
        # NumPy cannot look up pairs, but it can look up complex numbers.
        return np.isin(records.time + 1j * records.path, self.time + 1j * self.path)

    def when(self, time: float) -> str:
        """Return a time as messages show it."""
        if self.numbered:
            return f"slot {time:.15g}"
        try:
            return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"
        except (OverflowError, OSError, ValueError):
            return f"{time:.15g} s"

    def equals(self, slot: ProbedSlot, pairs: list[Pair]) -> bool:
        own = self.slot(pairs)
        has_its_values = np.array_equal(own.measured_ms, slot.measured_ms, equal_nan=True)
        return has_its_values and np.array_equal(own.paths, slot.paths)


def select(records: Records, kept: Mask) -> Records:
    """Return only these measurements. Messages still name their lines."""
    at = np.flatnonzero(kept)

    def locate(index: int) -> str:
        return records.place(int(at[index]) if index < len(at) else None)

    return replace(
        records,
        path=records.path[at],
        time=records.time[at],
        delay_ms=records.delay_ms[at],
        locate=locate,
    )


def is_one_round(records: Records) -> bool:
    """Whether the times say nothing of the length of a slot: no path is measured twice."""
    if records.numbered:
        return False
    one_time_by_path = np.zeros(len(records.pairs))
    one_time_by_path[records.path] = records.time
    return bool((one_time_by_path[records.path] == records.time).all())


def check_continues(records: Records, latest: OpenSlot, bin_s: float | None) -> None:
    """Refuse measurements that cannot go on from this slot."""
    if records.numbered != latest.numbered:
        raise InputError(
            f"{records.origin}: it has {_kind_of_time(records.numbered)}, but the slots so far had "
            f"{_kind_of_time(latest.numbered)}; give it those, or start a new state"
        )
    if bin_s is not None and (latest.numbered or bin_s != latest.grid.step):
        so_far = "numbered" if latest.numbered else f"{latest.grid.step:g} s long"
        raise InputError(
            f"delays.bin_s: it is {bin_s:g}, but the slots so far were {so_far}; leave it out, or "
            "start a new state"
        )


def _kind_of_time(numbered: bool) -> str:
    return "slot numbers" if numbered else "times"


def check_leaps(records: Records, grid: TimeGrid) -> None:
    """Refuse a gap between slots that is too long to be anything but a wrong time."""
    numbers, first_measurements = np.unique(grid.slots(records.time), return_index=True)
    gaps = np.diff(numbers)
    if gaps.max(initial=0) > _MOST_SLOTS_AHEAD:
        after_gap = int(first_measurements[gaps.argmax() + 1])
        raise InputError(
            f"{records.place(after_gap)}: the times leap {gaps.max():,.0f} slots ahead, and the "
            f"limit is {_MOST_SLOTS_AHEAD:,}; correct them, or start a new state"
        )


class _Row(NamedTuple):
    """One measurement, in a form that a set can hold."""

    path: int
    time: float
    delay_ms: float | None  # None for a lost probe, since NaN does not equal itself

    @property
    def key(self) -> tuple[int, float]:
        return self.path, self.time


def _rows(source: Records | OpenSlot) -> list[_Row]:
    columns = source.path.tolist(), source.time.tolist(), source.delay_ms.tolist()
    return [
        _Row(path, time, None if math.isnan(delay_ms) else delay_ms)
        for path, time, delay_ms in zip(*columns, strict=True)
    ]


def _arrived(rows: Sequence[_Row]) -> set[_Row]:
    return {row for row in rows if row.delay_ms is not None}


def merge_with_open_slot(
    records: Records, latest: OpenSlot, notes: list[str], warnings: list[str]
) -> tuple[Records, bool]:
    """Return all measurements from the open slot on, and whether that slot's have changed.

    A measurement is known by its path and time. A new value for one replaces the old, but a lost
    probe replaces nothing.
    """
    numbers = latest.grid.slots(records.time)
    is_closed = numbers < latest.number
    in_held_slot = np.isin(numbers, latest.grid.slots(latest.time))
    held = _rows(latest)
    given = _rows(select(records, in_held_slot))

    held_keys = {row.key for row in held}
    is_taken = [row.delay_ms is not None or row.key not in held_keys for row in given]
    taken_keys = {row.key for row in compress(given, is_taken)}
    replaced = {row for row in _arrived(held) if row.key in taken_keys} - set(given)
    added = _arrived(given) - set(held)
    changed_times = np.array([row.time for row in replaced | added])
    has_changed = latest.number in latest.grid.slots(changed_times)

    seen_slots = len(np.unique(numbers[is_closed]))
    if latest.number in numbers and not has_changed:
        seen_slots += 1
    if seen_slots:
        notes.append(f"Skipped {counted(seen_slots, 'slot')} already seen")
    if has_changed:
        notes.append("The last slot so far has new measurements, so it is estimated again")
    if replaced:
        what = f"replaced {counted(len(replaced), 'value')} of the last slot so far"
        warnings.append(f"{records.origin}: {what}, as they have the same path and time")

    is_fresh = ~is_closed
    is_fresh[in_held_slot] = is_taken
    fresh = select(records, is_fresh)
    stays = np.array([row.key not in taken_keys for row in held])
    merged = replace(
        fresh,
        path=np.append(fresh.path, latest.path[stays]),
        time=np.append(fresh.time, latest.time[stays]),
        delay_ms=np.append(fresh.delay_ms, latest.delay_ms[stays]),
    )
    return merged, has_changed


def in_slots(records: Records, grid: TimeGrid, warnings: list[str]) -> list[ProbedSlot]:
    """Return the slots that have a row, in order."""
    delays_ms = to_trace(records, None, warnings, grid).delays_ms
    numbers = grid.slots(records.time).astype(np.intp)
    first = int(numbers.min())
    has_row = np.zeros(delays_ms.shape, dtype=bool)
    has_row[numbers - first, records.path] = True
    # A wide table has a cell for every path, so there an empty one is no sign of a lost probe.
    lists_every_path = has_row.all(axis=1, keepdims=True)
    is_probed = np.where(lists_every_path, ~np.isnan(delays_ms), has_row)
    slots = []
    for index in np.flatnonzero(has_row.any(axis=1)).tolist():
        paths = np.flatnonzero(is_probed[index])
        slots.append(ProbedSlot(first + index, paths, delays_ms[index, paths]))
    return slots


def with_gaps(slots: Sequence[ProbedSlot], longest_gap: int) -> Iterator[ProbedSlot]:
    """Yield the slots, with empty ones in each gap that is no longer than this."""
    yield slots[0]
    for earlier, slot in pairwise(slots):
        gap = range(earlier.number + 1, slot.number)
        if len(gap) <= longest_gap:
            for number in gap:
                yield ProbedSlot(number, np.empty(0, dtype=np.intp), np.empty(0))
        yield slot


def late_measurements(
    records: Records, latest: OpenSlot, history: Sequence[ProbedSlot], is_history_whole: bool
) -> Records:
    """Return the values in closed slots that those did not have, as far as the history goes.

    The history is whole if it still begins with the first slot of the first call.
    """
    numbers = latest.grid.slots(records.time)
    first = history[0].number if history else -np.inf
    if is_history_whole and numbers.max() < first:  # the state may have begun at a wrong time
        first = -np.inf
    is_old = (first <= numbers) & (numbers < latest.number) & ~np.isnan(records.delay_ms)
    old = select(records, is_old)

    # A cell is one path in one slot.
    cells = numbers[is_old].astype(np.intp) * len(records.pairs) + old.path
    held_ms = _held_ms(history, cells, len(records.pairs))
    is_late = np.isnan(held_ms)
    # Only numbered slots can be compared by value. A timed slot may hold the mean of several
    # probes, and this call only some of those.
    if old.numbered:
        _, group, counts = np.unique(cells, return_inverse=True, return_counts=True)
        means_ms = np.bincount(group, old.delay_ms) / counts
        is_late |= ~np.isclose(held_ms, means_ms[group], rtol=1e-3)
    return select(old, is_late)


def _held_ms(history: Sequence[ProbedSlot], cells: Ints, paths: int) -> Floats:
    """Return the history's value in each of these cells, or NaN where it has none."""
    # A last cell beyond all others gives every search a place to end.
    held_cells = np.concatenate([*(slot.number * paths + slot.paths for slot in history), [2**62]])
    values_ms = np.concatenate([*(slot.measured_ms for slot in history), [np.nan]])
    at = np.searchsorted(held_cells, cells)
    return np.where(held_cells[at] == cells, values_ms[at], np.nan)
