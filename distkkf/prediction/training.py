"""When the model is trained, and on what.

It is trained after fixed numbers of slots, on the slots before. So it does not matter how the
slots are divided among calls, and a state that began with a short history grows out of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distkkf.arrays import Floats
from distkkf.errors import InputError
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
from distkkf.text import size

MOST_SLOTS = 1000
NEVER = -1
_GROWTH_SLOTS = (60, 125, 250, 500, 1000)
_SLOTS_TO_LEARN_NEW_PATHS = 125
_LONGEST_GAP = 10  # a fit takes time for each empty slot, and learns next to nothing from it


@dataclass(frozen=True)
class Training:
    """Slots are counted here only if they hold a measurement."""

    most_slots: int  # that a fit takes, and that the history keeps
    slots: int = 0  # that the model was fitted to; 0 if it is untrained
    last_slot: int = 0  # the number of the last of those
    due_slots: int = NEVER  # until the next fit
    refit_slots: int = 0

    def refitting(self, refit_slots: int) -> "Training":
        """Return it with another period of refits, which counts from now at the latest."""
        is_later = self.slots and refit_slots and not 0 <= self.due_slots <= refit_slots
        due_slots = refit_slots if is_later else self.due_slots
        return replace(self, refit_slots=refit_slots, due_slots=due_slots)

    def a_slot_later(self) -> "Training":
        return self if self.due_slots == NEVER else replace(self, due_slots=self.due_slots - 1)


def train(
    paths: Paths,
    history: Sequence[ProbedSlot],
    coming: Sequence[ProbedSlot],
    schedule: FitSchedule,
    has_changed: bool,
    progress: Progress | None,
) -> tuple[Monitor, Training]:
    """Return a tracker that has taken in the history, and stands before the first of `coming`.

    Only a history that is too short for a fit is made up from the coming slots.
    """
    lacking = max(LEAST_SLOTS - len(history), 0)
    slots = [*history, *[slot for slot in coming if slot.is_filled][:lacking]]
    suspects, routing, (most_slots, refit_slots, _) = paths.suspects, paths.routing.matrix, schedule
    if len(slots) >= LEAST_SLOTS:
        model = fit_auto(_training_ms(paths, slots), routing, suspects.ends, progress)
        due_slots = _SLOTS_TO_LEARN_NEW_PATHS if has_changed else NEVER
        if wait := schedule._replace(early_slots=_GROWTH_SLOTS).wait(len(slots)):
            is_sooner = has_changed and len(slots) >= most_slots and due_slots < wait
            due_slots = due_slots if is_sooner else wait + len(slots) - len(history)
        training = Training(most_slots, len(slots), slots[-1].number, due_slots, refit_slots)
    elif len(paths.pairs) <= MOST_DENSE_PATHS:
        probed = np.concatenate([slot.paths for slot in slots])
        measured_ms = np.concatenate([slot.measured_ms for slot in slots])
        model = untrained_model(probed, measured_ms, routing)
        training = Training(most_slots, refit_slots=refit_slots)
    else:
        raise InputError(
            f"more than {MOST_DENSE_PATHS:,} paths need at least {LEAST_SLOTS} slots with a "
            f"measurement, and there are {len(slots)}; give more at once, as a folder of files"
        )
    tracker = Monitor.start(model, suspects)
    for slot, following in zip(history, [*history[1:], coming[0]], strict=False):
        tracker = tracker.watched(slot).tracker.skip(following.number - slot.number - 1)
    return tracker, training


def _training_ms(paths: Paths, slots: Sequence[ProbedSlot]) -> Floats:
    steps = np.diff([slot.number for slot in slots]).clip(max=_LONGEST_GAP + 1)
    rows = np.append(0, steps.cumsum())
    _check_memory(paths, rows[-1] + 1, max(len(slot.paths) for slot in slots))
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
    needed = max(fit_bytes("auto", count, links, slots, probes), 8.0 * 6 * probes**2)
    if needed > (free := min(free_on_host_bytes(), free_in_process_bytes())):
        raise InputError(
            f"this needs about {size(needed)} of memory and {size(free)} are free; lower "
            "model.training_slots, or use fewer paths, through network.routes"
        )
