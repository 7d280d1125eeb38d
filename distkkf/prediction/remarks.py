"""The warnings of a call. Each function yields one, or none if there is nothing to warn of."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.estimation.training.measurements import LEAST_SLOTS
from distkkf.inputs.records import Records
from distkkf.inputs.trace import TimeGrid
from distkkf.prediction.slots import OpenSlot
from distkkf.support.text import counted, listed, quoted

UNTRAINED = (
    f"fewer than {LEAST_SLOTS} slots hold a measurement, so the model is untrained: "
    "estimates and intervals are rough, and there are no alarms"
)
_MOST_NAMED = 4


class Measurement(NamedTuple):
    """One path's value in one slot, as a warning names it."""

    time: float
    path: str
    delay_ms: float


def on_wild(wild: Sequence[Measurement], latest: OpenSlot) -> Iterator[str]:
    if wild:
        yield (
            f"set aside {counted(len(wild), 'wild value')}, far from the prediction and from the "
            f"path's last probe: {_name_largest(wild, latest)}"
        )


def on_lone_steps(steps: Sequence[Measurement], latest: OpenSlot) -> Iterator[str]:
    if steps:
        yield (
            f"found {counted(len(steps), 'huge step')} that one path alone shows, and moved only "
            f"that path: to {_name_largest(steps, latest)}"
        )


def _name_largest(measurements: Sequence[Measurement], latest: OpenSlot) -> str:
    largest = sorted(measurements, key=lambda each: -abs(each.delay_ms))[:_MOST_NAMED]
    text = ", ".join(
        f"{each.delay_ms:g} ms on {quoted(each.path)} at {latest.when(each.time)}"
        for each in largest
    )
    if len(measurements) > len(largest):
        text += f" and {len(measurements) - len(largest):,} more"
    return text


def on_codes(codes: Records) -> Iterator[str]:
    count = len(codes.path)
    if count:
        values = listed(f"{code:g} ms" for code in np.unique(codes.delay_ms))
        yield f"{codes.place(0)}: set aside {counted(count, 'error code')} as lost: {values}"


def on_early(early: Records, grid: TimeGrid, last_slot: float) -> Iterator[str]:
    count = len(early.path)
    if count:
        furthest = int(early.time.argmax())
        sources = dict.fromkeys(early.pairs[path][0] for path in early.path)
        lead_slots = int(grid.slots(early.time).max() - last_slot)
        yield (
            f"{early.place(furthest)}: held back {counted(count, 'measurement')} "
            f"from {listed(sources)}, dated up to {counted(lead_slots, 'slot')} ahead of the rest; "
            "check the time and the clock"
        )


def on_late(late: Records, latest: OpenSlot) -> Iterator[str]:
    count = len(late.path)
    if count:
        start = float(latest.grid.starts(np.array(latest.number)))
        text = (
            f"{late.place(0)}: skipped {counted(count, 'measurement')} that came too late, as the "
            f"state has reached {latest.when(start)}"
        )
        if late.numbered:
            text += "; if each file counts its slots from the start, give it times instead"
        yield text


def on_gaps(slots: Sequence[ProbedSlot], longest_gap: int) -> Iterator[str]:
    spanned = slots[-1].number - slots[0].number + 1
    unestimated = spanned - len(slots)
    if unestimated:
        yield (
            f"{counted(unestimated, 'empty slot')} got no estimates, as they lie in a gap of more "
            f"than {longest_gap:,}"
        )
