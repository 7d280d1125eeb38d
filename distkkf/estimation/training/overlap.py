"""Finds a model's training slots in a trace, so that they are never scored.

The trace may have been saved again with fewer digits, or have lost or gained rows. Coarse values
also repeat by chance, so a match counts only by the changes in training that it reproduces.
"""

import numpy as np

from distkkf.support.arrays import Floats, Ints

_SINGLE_PRECISION = 1e-6
_MOST_DIGITS = 6
_VALUES_SAMPLED = 10_000
_CHANGES_FOR_EACH_MISMATCH = 10
_LEAST_CHANGES = 3
# A piece can match in many more ways than the whole, so it must show more.
_SLOTS_IN_A_PIECE, _LEAST_CHANGES_IN_A_PIECE = 10, 20


def find_training(training_ms: Floats, delays_ms: Floats) -> int | None:
    """Return the slot of `delays_ms` at which training begins, or None if they share no stretch.

    It is negative if the trace begins within training. Where pieces of training lie differently, it
    goes by the last. Both arrays are slots × paths, NaN where missing.
    """
    training_slots, slots = len(training_ms), len(delays_ms)
    by_path_ms, margins_ms = np.ascontiguousarray(delays_ms.T), _margins_ms(training_ms, delays_ms)
    changed = _changes(training_ms, margins_ms)
    # Column k is for training that begins at slot k - (training_slots - 1).
    whole, piece = np.zeros((2, 2, training_slots + slots - 1), dtype=np.intp)
    by_pieces = None
    for slot, values_ms in enumerate(training_ms):
        paths = np.flatnonzero(~np.isnan(values_ms))
        beyond_ms = (
            np.abs(by_path_ms[paths] - values_ms[paths, None]) - margins_ms[slot, paths, None]
        )
        window = slice(training_slots - 1 - slot, training_slots - 1 - slot + slots)
        piece[0, window] += np.count_nonzero(beyond_ms[changed[slot, paths]] <= 0, axis=0)
        piece[1, window] += np.count_nonzero(beyond_ms > 0, axis=0)
        if (training_slots - 1 - slot) % _SLOTS_IN_A_PIECE == 0:
            found = _best_match(piece, _LEAST_CHANGES_IN_A_PIECE)
            by_pieces = by_pieces if found is None else found
            whole += piece
            piece[:] = 0
    matches = [k for k in (_best_match(whole, _LEAST_CHANGES), by_pieces) if k is not None]
    return max(matches) - (training_slots - 1) if matches else None


def _best_match(counts: Ints, least_changes: int) -> int | None:
    changes, mismatches = counts
    found = changes >= np.maximum(least_changes, _CHANGES_FOR_EACH_MISMATCH * mismatches)
    return int(np.argmax(found * changes)) if found.any() else None


def _changes(training_ms: Floats, margins_ms: Floats) -> np.ndarray:
    """Return where a measurement differs from the one before it on its path."""
    changed = np.zeros(training_ms.shape, dtype=bool)
    for path, values_ms in enumerate(training_ms.T):
        slots = np.flatnonzero(~np.isnan(values_ms))
        steps_ms = np.abs(np.diff(values_ms[slots]))
        changed[slots[1:], path] = steps_ms > 1.5 * margins_ms[slots[1:], path]
    return changed


def _margins_ms(training_ms: Floats, delays_ms: Floats) -> Floats:
    """Return how far each training value moves if it is written as coarsely as the trace is."""
    sample_ms = delays_ms[np.isfinite(delays_ms) & (delays_ms != 0)]
    sample_ms = sample_ms[:: max(1, len(sample_ms) // _VALUES_SAMPLED)]
    sizes_ms = np.maximum(np.abs(np.nan_to_num(training_ms)), 1e-30)

    def last_place(scaled: Floats) -> float:
        """Return the largest power of ten, up to 1, that all these are multiples of."""
        places = 10.0 ** -np.arange(_MOST_DIGITS)
        return next((p for p in places if np.allclose(scaled / p, np.rint(scaled / p), 0, 1e-6)), 0)

    def decade(values: Floats) -> Floats:
        return 10.0 ** np.floor(np.log10(np.abs(values)))

    by_digits_ms = last_place(sample_ms / decade(sample_ms)) * decade(sizes_ms)
    return np.maximum(last_place(sample_ms), by_digits_ms) / 2 + _SINGLE_PRECISION * sizes_ms
