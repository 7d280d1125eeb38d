"""Turns a call's measurements into the slots that the filter takes in next."""

from dataclasses import dataclass, replace

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.estimation.monitoring.wild import is_error_code
from distkkf.inputs.records import Records
from distkkf.inputs.slots import to_trace
from distkkf.inputs.trace import TimeGrid
from distkkf.network.names import listed_paths
from distkkf.prediction import remarks
from distkkf.prediction.early import last_due_slot
from distkkf.prediction.routes import Paths, Router
from distkkf.prediction.slots import (
    OpenSlot,
    check_continues,
    check_leaps,
    in_slots,
    is_one_round,
    late_measurements,
    merge_with_open_slot,
    select,
    with_gaps,
)
from distkkf.prediction.stream import Call, Stream
from distkkf.support.arrays import Floats, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import counted

LONGEST_ESTIMATED_GAP = 1000  # slots


@dataclass(frozen=True, eq=False)
class Intake:
    """A call's measurements, sorted into slots. All paths are numbered as in `paths`."""

    paths: Paths  # all so far, with those that are new in this call
    history: list[ProbedSlot]  # the closed slots of earlier calls
    slots: list[ProbedSlot]  # from the slot that was open to the one that is open now
    first_new: int  # the number of the first slot that has something new
    latest: OpenSlot
    late_times: Floats  # of the measurements that came too late


def take_in(stream: Stream | None, records: Records, call: Call) -> Intake:
    """Sort the measurements into slots, and warn of those that cannot be taken as they are."""
    paths, records = _on_known_paths(stream, records, call)
    is_code = is_error_code(records.delay_ms)
    codes = select(records, is_code)
    records = replace(records, delay_ms=np.where(is_code, np.nan, records.delay_ms))
    if stream is None:
        intake = _first_intake(records, paths, call)
    else:
        intake = _later_intake(stream, records, paths, call)
    is_new_code = intake.latest.grid.slots(codes.time) >= intake.first_new
    call.warnings.extend(remarks.on_codes(select(codes, is_new_code)))
    slots = list(with_gaps(intake.slots, LONGEST_ESTIMATED_GAP))
    call.warnings.extend(remarks.on_gaps(slots, LONGEST_ESTIMATED_GAP))
    return replace(intake, slots=slots)


def _on_known_paths(stream: Stream | None, records: Records, call: Call) -> tuple[Paths, Records]:
    """Return all paths so far, and the measurements on them, numbered as those are."""
    paths = stream.paths if stream else Paths(Router(), {})
    paths = paths.rerouted(call.router or paths.router, call.warnings)
    paths, indices = paths.extended(records.pairs, records.origin, call.warnings)
    records = replace(records, pairs=paths.pairs, path=np.array(indices)[records.path])
    return paths, select(records, records.path >= 0)


def _first_intake(records: Records, paths: Paths, call: Call) -> Intake:
    grid = _first_grid(records, call)
    is_new = np.ones(len(records.path), dtype=bool)
    due, latest = _due_now(records, is_new, grid, [], paths, call)
    slots = in_slots(due, grid, warnings=[])  # finding the grid has given the same warnings
    return Intake(paths, [], slots, slots[0].number, latest, late_times=np.empty(0))


def _first_grid(records: Records, call: Call) -> TimeGrid:
    """Divide time into slots, for this call and all later ones."""
    if np.isnan(records.delay_ms).all():
        raise InputError(f"{records.origin}: every delay is missing")
    bin_s = call.scenario.delays.bin_s
    one_slot = None
    if bin_s is None and is_one_round(records):
        if not call.is_only:
            raise InputError(
                f"{records.origin}: no path is measured twice, so the length of a slot is unknown; "
                "set delays.bin_s to the seconds between two rounds of probes"
            )
        one_slot = TimeGrid(float(records.time.min()), float(np.ptp(records.time)) + 1)
    grid = to_trace(records, bin_s, call.warnings, one_slot).grid
    assert grid
    return grid


def _later_intake(stream: Stream, records: Records, paths: Paths, call: Call) -> Intake:
    check_continues(records, stream.latest, call.scenario.delays.bin_s)
    history, was_open = _renumbered(stream, paths, call)
    is_history_whole = len(history) < stream.training.most_slots
    late = late_measurements(records, was_open, history, is_history_whole)
    records, has_changed = merge_with_open_slot(records, was_open, call.notes, call.warnings)
    first_new = was_open.number if has_changed else was_open.number + 1

    is_new = ~was_open.holds(records)
    due, latest = _due_now(records, is_new, was_open.grid, history, paths, call)
    slots = in_slots(due, was_open.grid, call.warnings)

    lateness = list(remarks.on_late(late, latest))
    has_news = slots[-1].number >= first_new
    # A log that is read whole brings the same late measurements again, which is no new failure.
    were_late_before = np.isin(late.time, stream.late_times).all()
    if not (has_news or were_late_before):
        remedy = "nothing else is new, so check the times, or start a new state"
        raise InputError(f"{lateness[0]}; {remedy}")
    call.warnings.extend(lateness)
    return Intake(paths, history, slots, first_new, latest, late.time)


def _renumbered(stream: Stream, paths: Paths, call: Call) -> tuple[list[ProbedSlot], OpenSlot]:
    """Return the history and the open slot, with room made for the paths that are new."""
    if len(paths.pairs) == len(stream.paths.pairs):
        return stream.history, stream.latest
    new = [pair for pair in paths.pairs if pair not in stream.paths.routes]
    call.notes.append(f"Took in {counted(len(new), 'new path')}: {listed_paths(new)}")
    new_index = np.array([paths.index_of[pair] for pair in stream.paths.pairs])
    history = [slot._replace(paths=new_index[slot.paths]) for slot in stream.history]
    return history, replace(stream.latest, path=new_index[stream.latest.path])


def _due_now(
    records: Records,
    is_new: Mask,
    grid: TimeGrid,
    history: list[ProbedSlot],
    paths: Paths,
    call: Call,
) -> tuple[Records, OpenSlot]:
    """Return the measurements to take in now, and the slot that then is open.

    `is_new` is false on those that an earlier call brought.
    """
    numbers = grid.slots(records.time)
    source_of = paths.suspects.ends[0]
    last = last_due_slot(numbers, source_of[records.path], is_new, history, source_of)
    if call.is_only and numbers.max() - last <= LONGEST_ESTIMATED_GAP:
        last = numbers.max()  # no later call can come too late
    early = select(records, is_new & (numbers > last))
    call.warnings.extend(remarks.on_early(early, grid, last))
    due = select(records, numbers <= last)
    check_leaps(due, grid)
    waiting = select(records, numbers >= last)
    return due, OpenSlot(grid, records.numbered, waiting.path, waiting.time, waiting.delay_ms)
