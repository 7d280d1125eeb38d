"""The hour that local clocks show twice in autumn. The order of the rows tells the two apart."""

from datetime import UTC, datetime

import numpy as np

from distkkf.support.arrays import Floats, Ints, Mask

HOUR_S = 3600
_DISORDER_S = 600  # how much later than its successor a row of an ordered log may be
_END_OF_1999_S, _END_OF_2099_S = 946_684_800, 4_102_444_800


def in_row_order(first_s: Floats, second_s: Floats, paths: Ints) -> Floats | None:
    """Give each row the time of the first or the second pass; they differ only in that hour.

    Return None if the order does not settle it.
    """
    order = _oldest_first(first_s, paths)
    first_s, second_s, paths = first_s[order], second_s[order], paths[order]
    times_s, is_twice = first_s.copy(), first_s != second_s
    repeats = _repeats(first_s, paths)
    has_repeats = repeats[~is_twice].any()  # several probes at one time are usual here
    # An hourly log never steps back: it shows one time twice.
    is_hourly = not has_repeats and (np.diff(np.unique(first_s[is_twice])) >= HOUR_S).all()
    for rows in np.split(at := np.flatnonzero(is_twice), np.flatnonzero(np.diff(at) > 1) + 1):
        previous_s = times_s[rows[0] - 1] if rows[0] else np.inf
        has_start = previous_s <= second_s[rows[0]] + _DISORDER_S
        for row in rows.tolist():
            has_passed = first_s[row] < previous_s - _DISORDER_S <= second_s[row]
            if has_passed or (is_hourly and repeats[row]):
                times_s[row] = second_s[row]
            previous_s = times_s[row]
        if not has_start and (times_s[rows] == first_s[rows]).all():
            if rows[-1] + 1 == len(times_s) or first_s[rows[-1] + 1] < previous_s:
                return None
            times_s[rows] = second_s[rows]  # the log begins in the second pass
    if (_steps_s(times_s, paths)[1] < -_DISORDER_S).any():
        return None
    return None if not has_repeats and _repeats(times_s, paths).any() else times_s[order]


def repeated_hour_s(local_s: Floats, paths: Ints) -> float | None:
    """The start of an hour that a path goes through twice, at a time when clocks are put back."""
    order = _oldest_first(local_s, paths)
    rows, steps_s = _steps_s(local_s[order], paths[order])
    hours_s = local_s[order][rows] // HOUR_S * HOUR_S
    is_back = (steps_s < -_DISORDER_S) & (steps_s > -HOUR_S)
    for start_s in np.unique(hours_s[is_back if is_back.any() else steps_s == 0]).tolist():
        if _END_OF_1999_S < start_s < _END_OF_2099_S:
            start = datetime.fromtimestamp(start_s, UTC)
            is_usual = start.month in (4, 10, 11) and start.weekday() == 6 and 1 <= start.hour <= 3
            if is_usual and (is_back.any() or np.ptp(hours_s[steps_s == 0]) == 0):
                return start_s
    return None


def _steps_s(times_s: Floats, paths: Ints) -> tuple[Ints, Floats]:
    """The rows that follow another of their path, and by how long."""
    order = np.argsort(paths, kind="stable")
    follows = np.diff(paths[order]) == 0
    return order[1:][follows], np.diff(times_s[order])[follows]


def _repeats(times_s: Floats, paths: Ints) -> Mask:
    rows, steps_s = _steps_s(times_s, paths)
    return np.isin(np.arange(len(paths)), rows[steps_s == 0])


def _oldest_first(times_s: Floats, paths: Ints) -> slice:
    return slice(None, None, -1 if np.sign(_steps_s(times_s, paths)[1]).sum() < 0 else 1)
