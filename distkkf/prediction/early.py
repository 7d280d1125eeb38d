"""Holds back measurements that are dated ahead of the rest, until the rest have caught up.

Taking in a slot closes all before it. So one wrong date, or one host whose clock is fast, would
make the true measurements that follow come too late.
"""

from collections.abc import Sequence

import numpy as np

from distkkf.estimation.monitoring.monitor import ProbedSlot
from distkkf.support.arrays import Floats, Ints, Mask

_USUAL_SLOTS = 20  # the latest so many tell what is usual
_LEAP_SPACINGS = 10  # a leap is so many times the usual spacing of the slots with a row
_SLOTS_TO_BELIEVE_A_LEAP = 3
_LEAST_LEAD_SLOTS = 2  # a call that comes amid a round of probes finds some hosts one slot ahead
_MOST_LONE_SLOTS = 10  # after so many, hosts that report nothing are not waited for


def last_due_slot(
    numbers: Floats, sources: Ints, is_new: Mask, history: Sequence[ProbedSlot], source_of: Ints
) -> float:
    """Return the number of the last slot to take in now.

    The first three describe the measurements from the open slot on: each one's slot and source
    host, and whether this call brought it. `source_of` gives each path's source host.
    """
    slots, slot_index = np.unique(numbers, return_inverse=True)
    slots_and_sources = np.unique(np.column_stack([slot_index, sources]), axis=0)
    source_counts = np.bincount(slots_and_sources[:, 0])

    closed = history[-_USUAL_SLOTS:]
    usual_counts = [len(np.unique(source_of[slot.paths])) for slot in closed] or source_counts
    quorum = int(np.median(usual_counts)) // 2 + 1  # most of the sources that a slot usually has
    slots = _before_doubtful_leaps(slots, source_counts, quorum, _usual_spacing(closed, slots))

    # Find the slot that each host has reached, and the last one that a quorum of them has.
    is_due = numbers <= slots[-1]
    reached = np.full(source_of.max() + 1, slots[0])
    np.maximum.at(reached, sources[is_due], numbers[is_due])
    present = float(np.sort(reached)[-quorum])
    if slots[-1] - present < _LEAST_LEAD_SLOTS:
        return slots[-1]

    # Some hosts are ahead. Wait for the others, unless those seem to have stopped for good.
    reached_by_reporting = reached[sources[is_new & is_due]]
    only_leaders_report = len(reached_by_reporting) > 0 and (reached_by_reporting > present).all()
    if only_leaders_report and np.count_nonzero(slots > present) > _MOST_LONE_SLOTS:
        return slots[-1]
    return present


def _usual_spacing(closed: Sequence[ProbedSlot], slots: Floats) -> float:
    """Return the median distance from one slot with a row to the next."""
    spacings = np.diff([*(slot.number for slot in closed), *slots])
    if len(spacings) < 2:
        return 1
    return float(np.quantile(spacings, 0.5, method="lower"))


def _before_doubtful_leaps(
    slots: Floats, source_counts: Ints, quorum: int, spacing: float
) -> Floats:
    """Drop the slots after a leap in time, unless they go on or enough sources agree on one."""
    leap_ends = np.flatnonzero(np.diff(slots) > _LEAP_SPACINGS * spacing) + 1
    for first in reversed(leap_ends):
        goes_on = len(slots) - first >= _SLOTS_TO_BELIEVE_A_LEAP
        is_agreed = source_counts[first : len(slots)].max() >= max(quorum, 2)
        if goes_on or is_agreed:
            break
        slots = slots[:first]
    return slots
