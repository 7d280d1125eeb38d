"""The warnings of a call, on the measurements that it did not take as they came."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.estimation.training.measurements import LEAST_SLOTS
from distkkf.inputs.records import Records
from distkkf.inputs.trace import TimeGrid
from distkkf.prediction.slots import OpenSlot
from distkkf.prediction.training import Training
from distkkf.text import counted, listed, quoted

_MOST_NAMED = 4


class Wild(NamedTuple):
    time: float
    path: str
    measured_ms: float


def on_wild(wild: Sequence[Wild], latest: OpenSlot) -> Iterator[str]:
    if wild:
        yield (
            f"set aside {counted(len(wild), 'wild value')}, far from the prediction and from the "
            f"path's last probe: {_largest(wild, latest)}"
        )


def on_lone_steps(steps: Sequence[Wild], latest: OpenSlot) -> Iterator[str]:
    if steps:
        yield (
            f"found {counted(len(steps), 'huge step')} that one path alone shows, and moved only "
            f"that path: to {_largest(steps, latest)}"
        )


def _largest(probes: Sequence[Wild], latest: OpenSlot) -> str:
    largest = sorted(probes, key=lambda probe: -abs(probe.measured_ms))[:_MOST_NAMED]
    text = ", ".join(
        f"{probe.measured_ms:g} ms on {quoted(probe.path)} at {latest.when(probe.time)}"
        for probe in largest
    )
    if len(probes) > len(largest):
        text += f" and {len(probes) - len(largest):,} more"
    return text


def on_codes(codes: Records) -> Iterator[str]:
    if count := len(codes.path):
        values = listed(f"{code:g} ms" for code in np.unique(codes.delay_ms))
        yield f"{codes.place(0)}: set aside {counted(count, 'error code')} as lost: {values}"


def on_early(early: Records, grid: TimeGrid, last_slot: float) -> Iterator[str]:
    if count := len(early.path):
        hosts = listed(dict.fromkeys(early.pairs[path][0] for path in early.path))
        lead = counted(int(grid.slots(early.time).max() - last_slot), "slot")
        yield (
            f"{early.place(int(early.time.argmax()))}: held back {counted(count, 'measurement')} "
            f"from {hosts}, dated up to {lead} ahead of the rest; check the time and the clock"
        )


def on_late(late: Records, latest: OpenSlot) -> Iterator[str]:
    if count := len(late.path):
        start = latest.when(float(latest.grid.starts(np.array(latest.number))))
        advice = "; if each file counts its slots from the start, give it times instead"
        yield (
            f"{late.place(0)}: skipped {counted(count, 'measurement')} that came too late, as the "
            f"state has reached {start}{advice * late.numbered}"
        )


def on_slots(slots: Sequence[ProbedSlot], training: Training, longest_gap: int) -> Iterator[str]:
    if unestimated := slots[-1].number - slots[0].number + 1 - len(slots):
        yield (
            f"{counted(unestimated, 'empty slot')} got no estimates, as they lie in a gap of more "
            f"than {longest_gap:,}"
        )
    if not training.slots:
        yield (
            f"fewer than {LEAST_SLOTS} slots hold a measurement, so the model is untrained: "
            "estimates and intervals are rough, and there are no alarms"
        )
