"""All that is kept from call to call, and the one step that takes a call's measurements in.

The step is pure, so a call that fails leaves the stream as it was.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from distkkf.arrays import Floats, Mask
from distkkf.errors import InputError
from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.monitoring.monitor import Monitor, ProbedSlot, Taken
from distkkf.estimation.monitoring.wild import is_error_code
from distkkf.estimation.training.measurements import LEAST_SLOTS
from distkkf.estimation.training.progress import Progress
from distkkf.estimation.training.schedule import FitSchedule
from distkkf.inputs.records import Records
from distkkf.inputs.slots import to_trace
from distkkf.inputs.trace import TimeGrid
from distkkf.network.names import listed_paths
from distkkf.prediction import doubts
from distkkf.prediction.early import last_due_slot
from distkkf.prediction.routes import Paths, Router
from distkkf.prediction.slots import (
    OpenSlot,
    check_fits,
    check_leaps,
    chosen,
    from_open_slot,
    in_slots,
    is_one_round,
    late_ones,
    with_gaps,
)
from distkkf.prediction.training import MOST_SLOTS, Training, train
from distkkf.results.estimates import LAYERS, Alarm, Estimates
from distkkf.scenario.schema import Scenario
from distkkf.text import counted

LONGEST_ESTIMATED_GAP = 1000  # slots
_RECENT_SLOTS, _RECENT_VALUES = 240, 100_000  # the most slots, and slots × paths, kept for reports
_SILENT_ROUNDS = 20  # a round is as many probes as there are paths


@dataclass(frozen=True, eq=False)
class Stream:
    paths: Paths
    training: Training
    history: list[ProbedSlot]  # the latest closed slots that hold a measurement
    tracker: Monitor  # before the open slot
    current: Monitor  # after it
    latest: OpenSlot
    recent: Estimates  # of the latest slots, the open one among them
    late_times: Floats  # of the measurements that came too late for the last call

    @cached_property
    def retired(self) -> Mask:
        """P: true on the paths of a host that has long had no row, unless routes state them."""
        ends, stated = self.paths.suspects.ends, self.paths.router.stated or {}
        is_silent = np.ones(ends.max() + 1, dtype=bool)
        probes = _SILENT_ROUNDS * len(self.paths.pairs)
        for slot in self.latest.slot(self.paths.pairs), *reversed(self.history):
            is_silent[ends[:, slot.paths]] = False
            if (probes := probes - len(slot.paths)) <= 0:
                break
        else:
            is_silent &= len(self.history) >= self.training.most_slots  # or it is too soon to say
        is_stated = np.array([pair in stated for pair in self.paths.pairs])
        return is_silent[ends].any(axis=0) & ~is_stated

    def next_paths(self, count: int | None) -> list[int]:
        """By default they are as many as a run probes."""
        count = count or min(30, max(1, len(self.paths.pairs) // 2))
        return self.current.next_paths(count, ~self.retired).tolist()


@dataclass(frozen=True, eq=False)
class Call:
    """A call's settings, and what it has to say."""

    scenario: Scenario
    router: Router | None  # None: that of the stream
    is_only: bool = False  # no call follows, so the length of a slot may stay unknown
    progress: Progress | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def advance(stream: Stream | None, records: Records, call: Call) -> tuple[Stream, Estimates]:
    """Return the stream after these measurements, and the estimates of the slots that are new."""
    if records.date_doubt:  # the times are part of the answer
        raise InputError(records.date_doubt)
    paths, records = _on_paths(stream, records, call)
    codes = chosen(records, is_code := is_error_code(records.delay_ms))
    records = replace(records, delay_ms=np.where(is_code, np.nan, records.delay_ms))
    most_slots = _most_slots(stream, call.scenario)
    if (refit_slots := call.scenario.model.refit_slots) is None:
        refit_slots = stream.training.refit_slots if stream else 0
    schedule = FitSchedule(most_slots, refit_slots)
    if stream is None:
        grid, recent = _first_grid(records, call), Estimates.none(paths.pairs)
        history: list[ProbedSlot] = []
        slots, latest = _due(records, grid, None, history, paths, call)
        first_new, late_times = slots[0].number, np.empty(0)
    else:
        check_fits(records, stream.latest, call.scenario.delays.bin_s)
        history, latest = _renumbered(stream, paths, call)
        late = late_ones(records, latest, history, len(history) < stream.training.most_slots)
        records, changed = from_open_slot(records, latest, call.notes, call.warnings)
        recent, first_new, late_times = stream.recent, latest.number + (not changed), late.time
        slots, latest = _due(records, latest.grid, latest, history, paths, call)
        # A log that is read whole brings the same late ones again, which is no new failure.
        if slots[-1].number < first_new and not np.isin(late.time, stream.late_times).all():
            remedy = "nothing else is new, so check the times, or start a new state"
            raise InputError(f"{next(doubts.on_late(late, latest))}; {remedy}")
        call.warnings.extend(doubts.on_late(late, latest))
    call.warnings.extend(doubts.on_codes(chosen(codes, latest.grid.slots(codes.time) >= first_new)))
    history, slots = history[-most_slots:], list(with_gaps(slots, LONGEST_ESTIMATED_GAP))

    has_changed = stream is not None and (
        paths.routes != stream.paths.routes or most_slots != stream.training.most_slots
    )
    if stream is None or has_changed or len(history) < LEAST_SLOTS:
        tracker, training = train(paths, history, slots, schedule, has_changed, call.progress)
    else:
        tracker, training = stream.tracker, stream.training.refitting(refit_slots)

    numbers = [slot.number for slot in slots if slot.number >= first_new]
    times = latest.grid.starts(np.array(numbers, dtype=float))
    new = Estimates(paths.pairs, times, np.empty((len(times), len(LAYERS), len(paths.pairs))), [])
    rows = range(len(times) - len(slots), len(times))  # -1: the open slot has nothing new to tell
    wild: list[doubts.Wild] = []
    lone: list[doubts.Wild] = []
    for row, slot, following in zip_longest(rows, slots, slots[1:]):
        if not training.due_slots:
            tracker, training = train(paths, history, [slot], schedule, False, call.progress)
        if (
            row < 0
            and stream
            and tracker is stream.tracker
            and stream.latest.gives(slot, paths.pairs)
        ):
            current = stream.current
        else:
            taken = tracker.watched(slot)
            current = taken.tracker
        if row >= 0:
            was_fitted_to = bool(training.slots) and slot.number <= training.last_slot
            new.layers_ms[row] = _layers_ms(tracker, slot, taken, was_fitted_to)
            time, measured_ms = float(times[row]), new.layer_ms("measured_ms")[row]
            wild += [doubts.Wild(time, paths.name(at), measured_ms[at]) for at in taken.wild_paths]
            lone += [doubts.Wild(time, paths.name(at), measured_ms[at]) for at in taken.lone_paths]
            new.alarms.extend(_alarms(paths, time, taken) if training.slots else [])
        if following:  # which closes this slot
            tracker = current.skip(following.number - slot.number - 1)
            if slot.is_filled:
                history, training = [*history[1 - most_slots :], slot], training.a_slot_later()
    call.warnings.extend(doubts.on_slots(slots, training, LONGEST_ESTIMATED_GAP))
    call.warnings.extend(doubts.on_wild(wild, latest))
    call.warnings.extend(doubts.on_lone_steps(lone, latest))
    kept = min(_RECENT_SLOTS, max(1, _RECENT_VALUES // len(paths.pairs)))
    recent = recent.followed_by(new.last(kept)).last(kept)
    return Stream(paths, training, history, tracker, current, latest, recent, late_times), new


def _on_paths(stream: Stream | None, records: Records, call: Call) -> tuple[Paths, Records]:
    """Return all paths so far, and the measurements on them, numbered as those are."""
    paths = stream.paths if stream else Paths(Router(), {})
    paths = paths.rerouted(call.router or paths.router, call.warnings)
    paths, indices = paths.extended(records.pairs, records.origin, call.warnings)
    records = replace(records, pairs=paths.pairs, path=np.array(indices)[records.path])
    return paths, chosen(records, records.path >= 0)


def _most_slots(stream: Stream | None, scenario: Scenario) -> int:
    if (slots := scenario.model.training_slots) is None:
        return stream.training.most_slots if stream else MOST_SLOTS
    if slots < LEAST_SLOTS:
        raise InputError(f"model.training_slots: a fit needs at least {LEAST_SLOTS}, not {slots}")
    return slots


def _first_grid(records: Records, call: Call) -> TimeGrid:
    if np.isnan(records.delay_ms).all():
        raise InputError(f"{records.origin}: every delay is missing")
    bin_s, grid = call.scenario.delays.bin_s, None
    if bin_s is None and is_one_round(records):
        if not call.is_only:
            raise InputError(
                f"{records.origin}: no path is measured twice, so the length of a slot is unknown; "
                "set delays.bin_s to the seconds between two rounds of probes"
            )
        grid = TimeGrid(float(records.time.min()), float(np.ptp(records.time)) + 1)
    grid = to_trace(records, bin_s, call.warnings, grid).grid
    assert grid
    return grid


def _due(
    records: Records,
    grid: TimeGrid,
    earlier: OpenSlot | None,
    history: list[ProbedSlot],
    paths: Paths,
    call: Call,
) -> tuple[list[ProbedSlot], OpenSlot]:
    """Return the slots to take in now, and the measurements from the last of those on."""
    known = earlier.time + 1j * earlier.path if earlier else np.empty(0)  # as pairs
    numbers, is_new = grid.slots(records.time), ~np.isin(records.time + 1j * records.path, known)
    source_of = paths.suspects.ends[0]
    last = last_due_slot(numbers, source_of[records.path], is_new, history, source_of)
    if call.is_only and numbers.max() - last <= LONGEST_ESTIMATED_GAP:
        last = numbers.max()  # no later call can come too late
    call.warnings.extend(doubts.on_early(chosen(records, is_new & (numbers > last)), grid, last))
    check_leaps(due := chosen(records, numbers <= last), grid)
    kept = chosen(records, numbers >= last)
    latest = OpenSlot(grid, records.numbered, kept.path, kept.time, kept.delay_ms)
    # Finding the first call's grid has given its warnings.
    return in_slots(due, grid, call.warnings if earlier else []), latest


def _renumbered(stream: Stream, paths: Paths, call: Call) -> tuple[list[ProbedSlot], OpenSlot]:
    """Return the history and the open slot, with room made for the paths that are new."""
    if len(paths.pairs) == len(stream.paths.pairs):
        return stream.history, stream.latest
    new = [pair for pair in paths.pairs if pair not in stream.paths.routes]
    call.notes.append(f"Took in {counted(len(new), 'new path')}: {listed_paths(new)}")
    moved = np.array([paths.index_of[pair] for pair in stream.paths.pairs])
    history = [slot._replace(paths=moved[slot.paths]) for slot in stream.history]
    return history, replace(stream.latest, path=moved[stream.latest.path])


def _layers_ms(before: Monitor, slot: ProbedSlot, taken: Taken, was_fitted_to: bool) -> Floats:
    """Return LAYERS × P."""
    after, probes, paths = taken.tracker, taken.probes, taken.probes.paths
    measured_ms, errors_ms, std_ms, typical_errors_ms = np.full((4, after.model.paths), np.nan)
    measured_ms[slot.paths] = slot.measured_ms
    if not was_fitted_to:
        errors_ms[paths], std_ms[paths] = probes.errors_ms, probes.precision.diagonal() ** -0.5
        typical_errors_ms[paths] = before.uncertainty.typical.left_out_errors_ms(
            after.model, probes
        )
    # From before the slot, so that no probe widens the interval that it is held against.
    reach_ms = before.uncertainty.calibration.intervals(np.zeros(len(std_ms)), std_ms).high_95
    delays_ms = Filter(after.model).delays_ms(after.state)
    typical_ms, *_, low_ms, high_ms = after.uncertainty.rows_ms(
        after.model, delays_ms, after.state.variances_ms2()
    )
    typical_ms = typical_ms.clip(low_ms, high_ms)
    typical_errors_ms = typical_errors_ms.clip(errors_ms - reach_ms, errors_ms + reach_ms)
    # One-way delays between two clocks can be negative, but then the path's probes show it.
    floors_ms = np.where((after.uncertainty.typical.recent_ms < 0).any(axis=1), -np.inf, 0.0)
    estimates_ms = np.maximum([delays_ms, typical_ms, low_ms, high_ms], floors_ms)
    return np.array([measured_ms, *estimates_ms, errors_ms, reach_ms, typical_errors_ms])


def _alarms(paths: Paths, time: float, taken: Taken) -> list[Alarm]:
    return [
        Alarm(time, paths.culprit(jump), jump.change_ms, paths.name(jump.paths[0]))
        for jump in taken.alarms
    ]
