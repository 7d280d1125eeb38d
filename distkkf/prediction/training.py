"""When the model is trained, and on what.

It is trained after fixed numbers of slots, on the slots before. So it does not matter how the
slots are divided among calls, and a state that began with a short history grows out of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.lone_steps import lone_in_trace
from distkkf.estimation.monitoring.monitor import Monitor, ProbedSlot
from distkkf.estimation.monitoring.wild import wild_in_trace
from distkkf.estimation.training import fit_auto, fit_bytes, is_structured
from distkkf.estimation.training.measurements import LEAST_SLOTS, MOST_DENSE_PATHS
from distkkf.estimation.training.progress import Progress
from distkkf.estimation.training.schedule import FitSchedule
from distkkf.estimation.training.shared_links import shared_links
from distkkf.estimation.training.untrained import untrained_model
from distkkf.prediction.routes import Paths
from distkkf.runtime.free_memory import free_in_process_bytes, free_on_host_bytes
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError
from distkkf.support.text import size

MOST_SLOTS = 1000
NEVER = -1
_GROWTH_SLOTS = (60, 125, 250, 500, 1000)  # a fit is due when the history has grown to these
_SLOTS_TO_LEARN_NEW_PATHS = 125
_LONGEST_GAP = 10  # a fit takes time for each empty slot, and learns next to nothing from it


@dataclass(frozen=True)
class Training:
    """What the model was fitted to, and when the next fit is due.

    Slots are counted here only if they hold a measurement.
    """

    most_slots: int  # that a fit takes, and that the history keeps
    slots: int = 0  # that the model was fitted to; 0 if it is untrained
    last_slot: int = 0  # the number of the last of those
    due_slots: int = NEVER  # until the next fit
    refit_slots: int = 0  # from one fit to the next; 0 for no refits

    def was_fitted_to(self, slot: ProbedSlot) -> bool:
        return self.slots > 0 and slot.number <= self.last_slot

    def refitting(self, refit_slots: int) -> "Training":
        """Return it with another period of refits. The next is due within one such period."""
        due_slots = self.due_slots
        is_due_in_time = due_slots != NEVER and due_slots <= refit_slots
        if self.slots and refit_slots and not is_due_in_time:
            due_slots = refit_slots
        return replace(self, refit_slots=refit_slots, due_slots=due_slots)

    def a_slot_later(self) -> "Training":
        if self.due_slots == NEVER:
            return self
        return replace(self, due_slots=self.due_slots - 1)


def train(
    paths: Paths,
    history: Sequence[ProbedSlot],
    coming: Sequence[ProbedSlot],
    schedule: FitSchedule,
    has_changed: bool,
    progress: Progress | None,
) -> tuple[Monitor, Training]:
    """Fit a model, and return its filter as it stands before the first of the `coming` slots.

    The fit takes the history. If that is too short, the coming slots make up for it.
    `has_changed` says that the paths, their routes or the length of a fit are new.
    """
    lacking = max(LEAST_SLOTS - len(history), 0)
    borrowed = [slot for slot in coming if slot.is_filled][:lacking]
    slots = [*history, *borrowed]
    training = Training(schedule.window_slots, refit_slots=schedule.refit_slots)
    if len(slots) >= LEAST_SLOTS:
        training_ms = _training_ms(paths, slots)
        model = fit_auto(training_ms, paths.routing.matrix, paths.suspects.ends, progress)
        due_slots = _slots_until_next_fit(schedule, len(slots), len(borrowed), has_changed)
        training = replace(
            training, slots=len(slots), last_slot=slots[-1].number, due_slots=due_slots
        )
    else:
        model = _untrained_model(paths, slots)

    monitor = Monitor.start(model, paths.suspects)
    for slot, following in pairwise([*history, coming[0]]):
        monitor = monitor.watched(slot).monitor
        monitor = monitor.skip(following.number - slot.number - 1)
    return monitor, training


def _slots_until_next_fit(
    schedule: FitSchedule, fitted_slots: int, borrowed_slots: int, has_changed: bool
) -> int:
    """Count from the end of the history, so the slots that this fit borrowed are still to come."""
    wait = schedule._replace(early_slots=_GROWTH_SLOTS).wait(fitted_slots)
    if not wait:
        return _SLOTS_TO_LEARN_NEW_PATHS if has_changed else NEVER
    is_window_full = fitted_slots >= schedule.window_slots
    if has_changed and is_window_full and wait > _SLOTS_TO_LEARN_NEW_PATHS:
        return _SLOTS_TO_LEARN_NEW_PATHS
    return wait + borrowed_slots


def _untrained_model(paths: Paths, slots: Sequence[ProbedSlot]) -> Model:
    if len(paths.pairs) > MOST_DENSE_PATHS:
        raise InputError(
            f"more than {MOST_DENSE_PATHS:,} paths need at least {LEAST_SLOTS} slots with a "
            f"measurement, and there are {len(slots)}; give more at once, as a folder of files"
        )
    probed = np.concatenate([slot.paths for slot in slots])
    measured_ms = np.concatenate([slot.measured_ms for slot in slots])
    return untrained_model(probed, measured_ms, paths.routing.matrix)


def _training_ms(paths: Paths, slots: Sequence[ProbedSlot]) -> Floats:
    """Return slots × paths, with long gaps shortened and without the values that spoil a fit."""
    steps = np.diff([slot.number for slot in slots]).clip(max=_LONGEST_GAP + 1)
    rows = np.append(0, steps.cumsum())
    most_probes = max(len(slot.paths) for slot in slots)
    _check_memory(paths, rows[-1] + 1, most_probes)
    training_ms = np.full((rows[-1] + 1, len(paths.pairs)), np.nan)
    for row, slot in zip(rows, slots, strict=True):
        training_ms[row, slot.paths] = slot.measured_ms
    training_ms[wild_in_trace(training_ms)] = np.nan
    training_ms[lone_in_trace(training_ms, paths.routing.matrix)] = np.nan
    return training_ms


def _check_memory(paths: Paths, slots: int, probes: int) -> None:
    count, links = paths.routing.matrix.shape
    if is_structured("auto", count):
        links = shared_links(paths.routing.matrix, paths.suspects.ends).shape[1]
    # The alarms hold Σ⁻¹ of three slots, and forming one takes as many again.
    precisions_bytes = 8.0 * 6 * probes**2
    needed = max(fit_bytes("auto", count, links, slots, probes), precisions_bytes)
    free = min(free_on_host_bytes(), free_in_process_bytes())
    if needed > free:
        raise InputError(
            f"this needs about {size(needed)} of memory and {size(free)} are free; lower "
            "model.training_slots, or use fewer paths, through network.routes"
        )
