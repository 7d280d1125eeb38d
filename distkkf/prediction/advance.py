"""The one step of `predict`: from a stream and a call's measurements to the next stream.

The step is pure, so a call that fails leaves the stream as it was.
"""

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.estimation.training.measurements import LEAST_SLOTS
from distkkf.estimation.training.schedule import FitSchedule
from distkkf.inputs.records import Records
from distkkf.prediction import remarks
from distkkf.prediction.intake import Intake, take_in
from distkkf.prediction.output import Output
from distkkf.prediction.stream import Call, Stream
from distkkf.prediction.training import MOST_SLOTS, train
from distkkf.results.estimates import Estimates
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError

# A stream keeps the latest estimates for reports: at most so many slots, and slots × paths.
_RECENT_SLOTS, _RECENT_VALUES = 240, 100_000


def advance(stream: Stream | None, records: Records, call: Call) -> tuple[Stream, Estimates]:
    """Return the stream after these measurements, and the estimates of the slots that are new."""
    if records.date_doubt:  # the times are part of the answer
        raise InputError(records.date_doubt)
    schedule = _schedule(stream, call.scenario)
    intake = take_in(stream, records, call)
    new_numbers = [slot.number for slot in intake.slots if slot.number >= intake.first_new]
    output = Output(intake.paths, intake.latest.grid.starts(np.array(new_numbers, dtype=float)))

    filtering = _Filtering(stream, intake, schedule, call)
    for slot, following in zip(intake.slots, [*intake.slots[1:], None], strict=True):
        filtering.open(slot, output)
        if following:
            filtering.close(slot, following)

    if not filtering.training.slots:
        call.warnings.append(remarks.UNTRAINED)
    call.warnings.extend(remarks.on_wild(output.wild, intake.latest))
    call.warnings.extend(remarks.on_lone_steps(output.lone_steps, intake.latest))
    after = Stream(
        paths=intake.paths,
        training=filtering.training,
        history=filtering.history,
        closed=filtering.closed,
        current=filtering.current,
        latest=intake.latest,
        recent=_recent(stream, output.estimates),
        late_times=intake.late_times,
    )
    return after, output.estimates


def _schedule(stream: Stream | None, scenario: Scenario) -> FitSchedule:
    """Return when to fit. What the scenario leaves out stays as the stream has it."""
    most_slots = scenario.model.training_slots
    if most_slots is None:
        most_slots = stream.training.most_slots if stream else MOST_SLOTS
    elif most_slots < LEAST_SLOTS:
        raise InputError(
            f"model.training_slots: a fit needs at least {LEAST_SLOTS}, not {most_slots}"
        )
    refit_slots = scenario.model.refit_slots
    if refit_slots is None:
        refit_slots = stream.training.refit_slots if stream else 0
    return FitSchedule(most_slots, refit_slots)


def _recent(stream: Stream | None, new: Estimates) -> Estimates:
    earlier = stream.recent if stream else Estimates.none(new.pairs)
    slots = min(_RECENT_SLOTS, max(1, _RECENT_VALUES // len(new.pairs)))
    return earlier.followed_by(new.last(slots)).last(slots)


class _Filtering:
    """Takes a call's slots through the filter one by one, and fits the model when that is due."""

    def __init__(
        self, stream: Stream | None, intake: Intake, schedule: FitSchedule, call: Call
    ) -> None:
        self._earlier = stream
        self._intake = intake
        self._schedule = schedule
        self._progress = call.progress
        self.history = intake.history[-schedule.window_slots :]
        has_changed = stream is not None and (
            intake.paths.routes != stream.paths.routes
            or schedule.window_slots != stream.training.most_slots
        )
        if stream is None or has_changed or len(self.history) < LEAST_SLOTS:
            self._train(intake.slots, has_changed)
        else:
            self.closed = stream.closed
            self.training = stream.training.refitting(schedule.refit_slots)
        self.current = self.closed

    def open(self, slot: ProbedSlot, output: Output) -> None:
        """Take in a slot's measurements, and write its estimates if it has anything new."""
        if self.training.due_slots == 0:
            self._train([slot], has_changed=False)
        if slot.number >= self._intake.first_new:
            outcome = self.closed.watched(slot)
            self.current = outcome.monitor
            output.add(slot, self.closed, outcome, self.training)
        elif self._earlier and self._is_as_before(self._earlier, slot):
            self.current = self._earlier.current
        else:
            self.current = self.closed.watched(slot).monitor

    def close(self, slot: ProbedSlot, following: ProbedSlot) -> None:
        """Make the open slot final, and pass over any gap up to the following one."""
        self.closed = self.current.skip(following.number - slot.number - 1)
        if slot.is_filled:
            self.history = [*self.history, slot][-self._schedule.window_slots :]
            self.training = self.training.a_slot_later()

    def _is_as_before(self, earlier: Stream, slot: ProbedSlot) -> bool:
        """Whether the last call took this very slot through this very filter."""
        is_same_filter = self.closed is earlier.closed
        return is_same_filter and earlier.latest.equals(slot, self._intake.paths.pairs)

    def _train(self, coming: list[ProbedSlot], has_changed: bool) -> None:
        self.closed, self.training = train(
            self._intake.paths, self.history, coming, self._schedule, has_changed, self._progress
        )
