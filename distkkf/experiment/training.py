"""What is measured before the agents start. The filter and every baseline get all of it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from distkkf.estimation.filter.model import Training
from distkkf.estimation.probing.plan import training_probes
from distkkf.estimation.training.overlap import find_training
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.text import counted


@dataclass(frozen=True, eq=False)
class TrainingData:
    """All measurements for training: slots × paths, with NaN where nothing was measured."""

    earlier_ms: Floats  # what a model file holds from before the trace's first slot
    probed_ms: Floats  # the trace's own training slots
    follows_on: bool = True  # False: an unknown time passed between the two

    @property
    def all_ms(self) -> Floats:
        return np.vstack([self.earlier_ms, self.probed_ms])

    def typical_ms(self) -> Floats:
        """Return each path's median, but at least 0; NaN for a path that was never measured."""
        all_ms = self.all_ms
        typical_ms = np.full(all_ms.shape[1], np.nan)
        measured = ~np.isnan(all_ms).all(axis=0)
        typical_ms[measured] = np.nanmedian(all_ms[:, measured], axis=0)
        return np.maximum(typical_ms, 0.0)


@dataclass(frozen=True, eq=False)
class Overlap:
    """Where a stored model's training lies in a trace."""

    training: Training
    mean_ms: Floats  # the model's
    first_slot: int | None  # negative if the trace begins within training; None if it has none

    @property
    def slots(self) -> int:
        """The trace's slots up to the end of training."""
        return 0 if self.first_slot is None else self.first_slot + self.training.slots

    def remarks(self, file: object) -> tuple[list[str], list[str]]:
        """Return notes and warnings."""
        if self.first_slot is not None:
            first = max(self.first_slot, 0)
            slots = counted(self.slots, "slot")
            span = f"slots {first:,} to {self.slots - 1:,}" if first else f"the first {slots}"
            return [f"The model was trained on {span}, so scoring starts after those"], []
        if self.training.values_ms is not None:
            return ["The baselines and the trend start from the model's training measurements"], []
        return [], [
            f"{file}: it lacks its training measurements, so the baselines start from the model's "
            "means, and if these delays hold a part of its training slots, those are scored; "
            "fit it again for a fair comparison"
        ]


def trace_digest(delays_ms: Floats) -> str:
    """Identify these slots, whatever the last digits of their values."""
    return hashlib.sha256(np.nan_to_num(delays_ms).astype("<f4").tobytes()).hexdigest()


def first_trained_slot(
    training: Training, delays_ms: Floats, in_file_order_ms: Floats
) -> int | None:
    """`in_file_order_ms` has the same delays, with the paths ordered as the model file has them."""
    if trace_digest(in_file_order_ms[: training.slots]) == training.trace_digest:
        return 0
    if training.values_ms is None:
        return None
    return find_training(training.values_ms, delays_ms)


def gather_training(
    delays_ms: Floats, measurable: Ints, count: int, seed: int, overlap: Overlap | None
) -> TrainingData:
    """Probe `count` random paths in each of these slots. A stored model's own probes are kept."""
    slots, paths = delays_ms.shape
    if overlap and overlap.first_slot is not None:
        seed = overlap.training.seed
    probed: Mask = np.zeros((slots, paths), dtype=bool)
    probed[:, measurable] = training_probes(seed, slots, len(measurable), count)
    earlier_ms = np.empty((0, paths))
    follows_on = True
    if overlap and (stored_ms := overlap.training.values_ms) is not None:
        first = -len(stored_ms) if overlap.first_slot is None else overlap.first_slot
        earlier_ms, within_ms = np.split(stored_ms, [max(-first, 0)])
        follows_on = overlap.first_slot is not None
        if count == min(overlap.training.paths, paths):
            rows = probed[max(first, 0) : overlap.slots]
            rows[:] = ~np.isnan(within_ms[: len(rows)])
    elif overlap and overlap.first_slot is None and overlap.mean_ms.any():
        earlier_ms = overlap.mean_ms[None]
        follows_on = False
    return TrainingData(earlier_ms, np.where(probed, delays_ms, np.nan), follows_on)
