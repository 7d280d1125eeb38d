"""From the times of measurements to evenly spaced slots."""

import numpy as np

from distkkf.inputs.records import Records
from distkkf.inputs.trace import TimeGrid, Trace
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError
from distkkf.support.text import counted

MAX_SLOTS = 10_000_000
MAX_TRACE_VALUES = 100_000_000

_TIME_RESOLUTION_S = 1e-6  # what a float64 keeps of an epoch time


def to_trace(
    records: Records, bin_s: float | None, warnings: list[str], grid: TimeGrid | None = None
) -> Trace:
    """Put each measurement in its slot, from the first slot that has one to the last.

    The slots are those of `grid`, such as an earlier trace's; else `bin_s` long; else inferred.
    """
    if grid is None and bin_s is not None:
        if records.numbered:
            cause = "delays.bin_s needs a time column, and this file has none"
            raise InputError(f"{records.origin}: {cause}")
        grid = TimeGrid(0.0, bin_s, min(_TIME_RESOLUTION_S / bin_s, 1e-3))
    grid = grid or _inferred_grid(records, warnings)
    slots = grid.slots(records.time) if grid else np.zeros(len(records.time))
    first = slots.min()
    delays_ms = _gather(records, _checked(records, slots - first, warnings), warnings)
    times = grid.starts(first + np.arange(len(delays_ms))) if grid else records.time[:1]
    slot_s = grid.step if grid and not records.numbered else None
    description = records.description + (f", a slot every {slot_s:g} s" if slot_s else "")
    return Trace(
        records.origin, records.pairs, delays_ms, description, times, slot_s, records.numbered, grid
    )


def _checked(records: Records, slots: Floats, warnings: list[str]) -> Ints:
    """Refuse too many slots, and point out the empty ones."""
    total, paths = slots.max() + 1, len(records.pairs)
    filled = np.unique(slots)
    after_gap = None
    if total > len(filled):
        after_gap = int(np.argmax(slots == filled[np.diff(filled).argmax() + 1]))
    if not (total <= MAX_SLOTS and total * paths <= MAX_TRACE_VALUES):
        advice = "the longest gap ends here; correct the time, or " if after_gap is not None else ""
        raise InputError(
            f"{records.place(after_gap)}: {total:,.0f} slots of {counted(paths, 'path')} exceed "
            f"the limit of {MAX_SLOTS:,} slots or {MAX_TRACE_VALUES:,} values; {advice}set a "
            "longer delays.bin_s"
        )
    if after_gap is not None:
        empty = counted(int(total) - len(filled), "slot")
        is_sparse = not records.numbered and total > 2 * len(filled)
        warnings.append(
            f"{records.place(after_gap)}: {empty} without a row kept as missing; the longest gap "
            "ends here" + ("; delays.bin_s sets longer slots" if is_sparse else "")
        )
    return slots.astype(np.intp)


def _gather(records: Records, slots: Ints, warnings: list[str]) -> Floats:
    """Return slots × paths, averaging the measurements that share both."""
    shape = (int(slots.max()) + 1, len(records.pairs))
    present = ~np.isnan(records.delay_ms)
    places = slots * shape[1] + records.path
    counts = np.bincount(places[present], minlength=shape[0] * shape[1])
    sums = np.bincount(places[present], records.delay_ms[present], len(counts)).astype(np.float64)
    if (shared := present & (counts > 1)[places]).any():
        what = f"averaged {shared.sum():,} measurements that share a slot and path with another"
        warnings.append(f"{records.place(int(shared.argmax()))}: {what}")
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN of a missing value
        sums /= counts
    return sums.reshape(shape)


def _inferred_grid(records: Records, warnings: list[str]) -> TimeGrid | None:
    """Take the usual interval between two measurements of a path as the slot's length."""
    start = float(records.time.min())
    elapsed_s = np.unique(records.time) - start
    if len(elapsed_s) == 1:
        return TimeGrid(start, 1.0, 0.5) if records.numbered else None
    if records.numbered and (elapsed_s % 1 == 0).all() and elapsed_s[-1] < 2**53:
        return TimeGrid(start, float(np.gcd.reduce(elapsed_s.astype(np.int64))), 0.5)
    order = np.lexsort((records.time, records.path))
    intervals_s = np.diff(records.time[order])[np.diff(records.path[order]) == 0]
    intervals_s = intervals_s[intervals_s > 0]
    if not len(intervals_s):  # no path is measured twice
        intervals_s = np.diff(elapsed_s)
    usual_s = np.quantile(intervals_s, 0.5, method="lower")
    # The mean over the whole trace, unlike the median, does not drift against jittered times.
    steps = np.rint(intervals_s / usual_s)
    mean_s = float(intervals_s[steps > 0].sum() / steps.sum())
    shortest_s = float(intervals_s.min())
    # Sparse probing leaves most intervals several slots long, but on a grid finer than them.
    finest = [shortest_s] if (intervals_s < 1.01 * shortest_s).mean() >= 0.05 else []
    for measured_s in mean_s, *finest:
        for step_s in float(f"{measured_s:.3g}"), measured_s:
            if step_s > 0 and np.abs(elapsed_s / step_s - np.rint(elapsed_s / step_s)).max() < 0.01:
                return TimeGrid(start, step_s, 0.5)
    round_s = float(f"{mean_s:.2g}")
    stays_in_step = abs(round_s - mean_s) * elapsed_s[-1] / mean_s < 0.25 * mean_s
    step_s = round_s if stays_in_step else mean_s
    warnings.append(
        f"{records.origin}: irregular times were binned into slots of {step_s:g} s; "
        "delays.bin_s sets the length"
    )
    return TimeGrid(start + (_quiet_phase(elapsed_s / step_s) - 1) * step_s, step_s)


def _quiet_phase(times_in_slots: Floats) -> float:
    """Where within a slot fewest probes are sent: a border there splits no round of probes."""
    phases = np.append(np.unique(times_in_slots % 1), 1.0)
    gaps = np.diff(phases)
    widest = len(gaps) - 1 if gaps[-1] >= gaps.max() / 2 else int(gaps.argmax())
    return float(phases[widest] + gaps[widest] / 2)
