"""Finds values that are no delay of their path: error codes, and wild values.

The filter is linear, so one of them moves every estimate in proportion, and a fit for good. A wild
value that repeats is a step: lone_steps.py says whether other paths share it.
"""

import numpy as np

from distkkf.estimation.filter.left_out import LeftOut
from distkkf.support.arrays import Floats, Ints, Mask

MOST_Z = 30.0
REPEAT_SHARE = 0.3  # of its error: a probe this near to the path's last one repeats it
_NEIGHBOURS = 2  # on either side
# With no model, a gap is wild beyond 200 times what 95 % of gaps stay below, or in a rough mesh
# beyond 5 times what 99 % of delays do. It must also be large in ms, and for its own path.
_MOST_GAPS, _MOST_DELAYS = 200.0, 5.0
_LEAST_GAP_MS, _LEAST_GAP_SHARE = 5.0, 0.25


def is_error_code(delays_ms: Floats) -> Mask:
    """A one-way delay between two clocks can be negative too, but is seldom a whole number."""
    return (delays_ms < 0) & (delays_ms == np.round(delays_ms))


def wild_in_slot(probes: LeftOut, last_ms: Floats) -> Ints:
    """Return the paths whose probe lies far from both its prediction and `last_ms`, which is P.

    A wild probe also spoils the predictions of the others, so they are left out one by one.
    """
    precision, errors_ms = probes.precision, probes.errors_ms
    changes_ms = np.abs(probes.measured_ms - last_ms[probes.paths])
    kept = np.arange(len(errors_ms))
    while len(kept):
        repeats = changes_ms[kept] <= REPEAT_SHARE * np.abs(errors_ms)
        scores = np.where(repeats, 0, np.abs(errors_ms) * np.sqrt(precision.diagonal()))
        if scores[worst := scores.argmax()] <= MOST_Z:
            break
        others, column = np.arange(len(kept)) != worst, precision[worst]
        pulls = errors_ms * precision.diagonal() - errors_ms[worst] * column
        precision = (precision - np.outer(column, column / column[worst]))[np.ix_(others, others)]
        kept, errors_ms = kept[others], pulls[others] / precision.diagonal()
    return np.delete(probes.paths, kept)


def wild_in_trace(delays_ms: Floats) -> Mask:
    """Return slots × paths: the values that lie far from all those just before and after them.

    This needs no model, so it can keep such values out of a fit.
    """
    return is_huge(_gaps_ms(delays_ms), np.abs(delays_ms), widest_usual_gap_ms(delays_ms))


def widest_usual_gap_ms(delays_ms: Floats) -> float:
    """Return how far apart two nearby values of a path can be, in a trace as rough as this."""
    gaps_ms = _gaps_ms(delays_ms)
    if np.isnan(gaps_ms).all():
        return np.inf
    by_gaps_ms = _MOST_GAPS * np.nanquantile(gaps_ms, 0.95, method="lower")
    by_delays_ms = _MOST_DELAYS * np.nanquantile(np.abs(delays_ms), 0.99, method="lower")
    return float(min(by_gaps_ms, by_delays_ms))


def is_huge(gaps_ms: Floats, sizes_ms: Floats, limit_ms: float) -> Mask:
    """Whether each gap exceeds the limit, and is large for a delay of that size."""
    return gaps_ms > np.maximum(_LEAST_GAP_SHARE * sizes_ms, max(_LEAST_GAP_MS, limit_ms))


def _gaps_ms(delays_ms: Floats) -> Floats:
    """Return how far each value is from the nearest of its path's values just before and after."""
    paths, slots = np.nonzero(~np.isnan(delays_ms.T))
    values_ms = delays_ms[slots, paths]
    nearest_ms = np.full(len(paths), np.nan)
    for lag in range(1, _NEIGHBOURS + 1):
        apart_ms = np.abs(values_ms[lag:] - values_ms[:-lag])
        apart_ms[paths[lag:] != paths[:-lag]] = np.nan
        for side_ms in nearest_ms[lag:], nearest_ms[:-lag]:
            np.fmin(side_ms, apart_ms, out=side_ms)
    gaps_ms = np.full(delays_ms.shape, np.nan)
    gaps_ms[slots, paths] = nearest_ms
    return gaps_ms
