"""Finds huge steps in delay that one path alone shows, such as a timeout that is logged as a delay.

The filter takes any change for partly that of the path's links, and so passes it on to other paths.
That is right for a change of the size that it was trained on. For a huge one, the other paths
across those links must show it too. If they do not, the step is the path's own.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.left_out import LeftOut
from distkkf.estimation.monitoring.alarms import Suspects, Watch
from distkkf.estimation.monitoring.wild import MOST_Z, REPEAT_SHARE, is_huge, widest_usual_gap_ms
from distkkf.support.arrays import Floats, Ints, Mask

# Two paths show the same step if neither's is less than this share of the other's.
_SAME_STEP_SHARE = 0.5
# A stuck value repeats to within this share, and is so many times its usual delay, or a fraction.
_STUCK_TOLERANCE, _STUCK_RATIO = 1e-3, 3.0


def lone_in_slot(
    probes: LeftOut, expected_ms: Floats, believed_ms: Floats, watch: Watch, suspects: Suspects
) -> Ints:
    """Return the paths whose probe must move that path alone.

    The rest is from before this slot. `expected_ms` is the filter's prediction for every path,
    and `believed_ms` each path's last probe that was not set aside.
    """
    paths = probes.paths
    latest_ms = watch.recent_ms[:, 0].copy()
    latest_ms[paths] = probes.measured_ms
    ages = watch.ages[:, 0].copy()
    ages[paths] = 0
    lone = set()
    for path in paths[_confirms_step(probes, expected_ms, watch)]:
        is_fresh = ages <= watch.ages[path, 0]  # probed since the step first showed
        if not _is_shared(path, np.where(is_fresh, latest_ms - expected_ms, np.nan), suspects):
            lone.add(path)
    for path in paths[_is_stuck(probes, believed_ms)]:
        if not _is_shared(path, latest_ms - probes.step.model.mean_ms, suspects):
            lone.add(path)
    return np.array(sorted(lone), dtype=np.intp)


def _confirms_step(probes: LeftOut, expected_ms: Floats, watch: Watch) -> Mask:
    """Whether each probe is wild, but repeats the path's last one or is back at its old level."""
    is_far = np.abs(probes.z) > MOST_Z
    if not is_far.any():
        return is_far
    paths, measured_ms = probes.paths, probes.measured_ms
    errors_ms = np.abs(probes.errors_ms)
    steps_ms = np.abs(measured_ms - expected_ms[paths])
    # A huge value puts the other probes far from their predictions too, but they have not moved.
    has_moved = steps_ms >= _SAME_STEP_SHARE * errors_ms
    from_last_ms = np.abs(measured_ms - watch.recent_ms[paths, 0])
    from_level_ms = np.abs(measured_ms - watch.levels_ms(paths))
    margins_ms = REPEAT_SHARE * np.maximum(errors_ms, steps_ms)
    return is_far & has_moved & (np.fmin(from_last_ms, from_level_ms) <= margins_ms)


def _is_stuck(probes: LeftOut, believed_ms: Floats) -> Mask:
    """Whether each probe repeats a value that is nothing like its path's usual delay.

    A timeout stays the same whatever its links do. Taken for a delay, it would hold them back.
    """
    measured_ms = probes.measured_ms
    usual_ms = probes.step.model.mean_ms[probes.paths]
    repeats = np.isclose(measured_ms, believed_ms[probes.paths], rtol=_STUCK_TOLERANCE)
    is_unlike = np.maximum(measured_ms, usual_ms) > _STUCK_RATIO * np.minimum(measured_ms, usual_ms)
    return repeats & is_unlike & are_far_apart(measured_ms, usual_ms)


def _is_shared(path: int, moves_ms: Floats, suspects: Suspects) -> bool:
    """Whether, on some link or host of this path, most other paths have moved as it has.

    `moves_ms` is P, and NaN where a path has no probe that could tell.
    """
    for suspect in suspects.of_path(path):
        paths, signs = suspects.column(suspect)
        signed_ms = signs * moves_ms[paths]
        shares = signed_ms[paths != path] / signed_ms[paths == path]
        if np.count_nonzero(_is_same_step(shares)) > np.count_nonzero(shares < _SAME_STEP_SHARE):
            return True
    return False


def _is_same_step(shares: Floats) -> Mask:
    return (shares >= _SAME_STEP_SHARE) & (shares <= 1 / _SAME_STEP_SHARE)


def lone_in_trace(delays_ms: Floats, routing: csr_array) -> Mask:
    """Return slots × paths: the values that a huge step of their path alone cuts off from the rest.

    This needs no model, so it can keep such values out of a fit.
    """
    is_lone = np.zeros(delays_ms.shape, dtype=bool)
    limit_ms = widest_usual_gap_ms(delays_ms)
    for path, series_ms in enumerate(delays_ms.T):
        slots = np.flatnonzero(~np.isnan(series_ms))
        values_ms = series_ms[slots]
        steps = np.flatnonzero(are_far_apart(values_ms[1:], values_ms[:-1], limit_ms))
        borders = []
        for step in steps:
            if _was_shared(delays_ms, routing, path, slots[step], slots[step + 1]):
                values_ms[step + 1 :] -= values_ms[step + 1] - values_ms[step]  # take it out
            else:
                borders.append(step + 1)
        if not borders:
            continue
        usual_ms = np.quantile(values_ms, 0.5, method="lower")
        for first, end in pairwise([0, *borders, len(slots)]):
            if are_far_apart(values_ms[first:end], usual_ms, limit_ms).all():
                is_lone[slots[first:end], path] = True
    return is_lone


def are_far_apart(one_ms: Floats, other_ms: Floats, limit_ms: float = 0.0) -> Mask:
    """Whether the gap between two delays is large in ms, for their size, and beyond the limit."""
    return is_huge(np.abs(one_ms - other_ms), np.maximum(abs(one_ms), abs(other_ms)), limit_ms)


def _was_shared(delays_ms: Floats, routing: csr_array, path: int, before: int, after: int) -> bool:
    """Whether most other paths on some link of this one moved as it did between these slots."""
    step_ms = delays_ms[after, path] - delays_ms[before, path]
    links = routing[[path]].indices
    crossings = routing[:, links].toarray() > 0  # paths × this path's links
    crossings[path] = False
    others = np.flatnonzero(crossings.any(axis=1))
    earlier_ms = _first_values_ms(delays_ms[before::-1], others)
    later_ms = _first_values_ms(delays_ms[after:], others)
    shares = (later_ms - earlier_ms) / step_ms
    showing = np.count_nonzero(crossings[others][_is_same_step(shares)], axis=0)
    unmoved = np.count_nonzero(crossings[others][shares < _SAME_STEP_SHARE], axis=0)
    return bool((showing > unmoved).any())


def _first_values_ms(delays_ms: Floats, paths: Ints) -> Floats:
    """Return the first value of each of these paths, or NaN if it has none."""
    series_ms = delays_ms[:, paths]
    return series_ms[np.isnan(series_ms).argmin(axis=0), np.arange(len(paths))]
