"""Delay traces, from wide or long files or from arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distkkf.inputs.headings import MS_PER_UNIT
from distkkf.network.names import Pair, clean_name, listed_paths, split_path
from distkkf.support.arrays import Floats, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import counted, figure, quoted

Markers = Sequence[float | str]

_USUAL_MARKERS = (0, -1, -99, -999, -9999, 999, 9999, 99999, 999999, 65535, 2**31 - 1, 2**32 - 1)
_IMPLAUSIBLE_MS = 60_000.0
_USUAL_MS, _PLAUSIBLE_MS = (1.0, 1000.0), (0.05, 5000.0)  # for the median
_IMPOSSIBLE = 1e15  # in any unit


@dataclass(frozen=True)
class TimeGrid:
    """Slot k starts at origin + k × step, in epoch seconds or else slot numbers."""

    origin: float
    step: float
    early: float = 0.0  # the share of a step by which a measurement may precede its slot's start

    def slots(self, times: Floats) -> Floats:
        return np.floor((times - self.origin) / self.step + self.early)

    def starts(self, slots: Floats) -> Floats:
        return self.origin + slots * self.step


@dataclass(frozen=True, eq=False)
class Trace:
    """The delay of each path in each slot, after measurements are put into slots."""

    origin: str  # where it came from, for messages
    pairs: list[Pair]  # P
    delays_ms: Floats  # T × P, NaN where missing
    description: str  # how it was read
    times: Floats  # T: each slot's start in epoch seconds, or else its number
    slot_s: float | None  # None where the slots are numbered, or there is only one time
    numbered: bool
    grid: TimeGrid | None  # puts later measurements in the same slots; None if one time gives none


def without_markers(values: Floats, missing: Markers) -> Floats:
    """Replace infinities and the numeric markers with NaN."""
    numbers = [np.inf, -np.inf]
    for marker in missing:
        try:
            numbers.append(float(marker))
        except ValueError:
            continue  # a word, which no number can equal
    return np.where(np.isin(values, numbers), np.nan, values)


def checked_ms(
    values: Floats, ms_per_unit: Floats | float, where: Callable[[int], str], warnings: list[str]
) -> Floats:
    """Convert to ms, pointing out values that are probably not delays. `where` names a row."""

    def first(found: Mask) -> str:
        return where(int(found.any(axis=1).argmax()))

    if (absurd := np.abs(values) > _IMPOSSIBLE).any():
        cause = (
            f"{values[absurd][0]} is no delay; if it marks a lost probe, add it to delays.missing"
        )
        raise InputError(f"{first(absurd)}: {cause}")
    is_marker = np.isin(values, _USUAL_MARKERS)
    for marker in np.unique(values[is_marker]):
        found = values == marker
        # A round number among its neighbours is a delay; 0 and -1 are suspect anywhere.
        if abs(marker) > 1 and (~found & (np.abs(values - marker) < 0.1 * abs(marker))).any():
            continue
        warnings.append(
            f"{first(found)}: {marker:.0f} occurs {counted(int(found.sum()), 'time')} and may be "
            f"no delay; if it marks a lost probe, set delays.missing = [{marker:.0f}]"
        )
    delays_ms = values * ms_per_unit
    if (huge := (np.abs(delays_ms) > _IMPLAUSIBLE_MS) & ~is_marker).any():
        doubt = f"{counted(int(huge.sum()), 'delay')} of over a minute; check delays.unit"
        warnings.append(f"{first(huge)}: {doubt}")
    return delays_ms


def doubt_on_size(delays_ms: Floats, has_unit: bool) -> str | None:
    """Say so if the typical delay suggests another unit. A unit that is stated counts for more."""
    sizes_ms = delays_ms[delays_ms > 0]
    if not len(sizes_ms):
        return None
    typical_ms = float(np.median(sizes_ms))
    least_ms, most_ms = _PLAUSIBLE_MS if has_unit else _USUAL_MS
    if least_ms <= typical_ms <= most_ms:
        return None
    doubt = f"the typical delay is {figure(typical_ms)} ms, which is "
    doubt += "very short" if typical_ms < least_ms else "very long"
    if has_unit:
        return f"{doubt}; check the unit that the file or delays.unit states"
    words, unit = ("seconds", "s") if typical_ms < least_ms else ("microseconds", "us")
    return f'{doubt}; if these are {words}, set delays.unit = "{unit}", and if not, "ms"'


def array_trace(
    array: np.ndarray, pairs: list[Pair], unit: str | None, missing: Markers, warnings: list[str]
) -> Trace:
    """Take a slots × paths array as a trace, without changing the caller's copy."""
    origin = "the delay array"
    if array.dtype.kind not in "fiu" or array.ndim != 2 or not array.size:
        raise InputError(
            f"{origin}: expected numbers as slots × paths, but got {array.dtype} of shape "
            f"{array.shape}"
        )
    if array.shape[1] != len(pairs):
        raise InputError(
            f"{origin}: {counted(array.shape[1], 'column')} for {counted(len(pairs), 'path')}; "
            "it needs a row for each slot, and paths can name its columns"
        )
    values = without_markers(np.asarray(np.ma.filled(array.astype(np.float64), np.nan)), missing)
    delays_ms = checked_ms(
        values, MS_PER_UNIT[unit or "ms"], lambda row: f"{origin}, row {row}", warnings
    )
    if doubt := doubt_on_size(delays_ms, has_unit=True):  # an array is documented to be in ms
        warnings.append(f"{origin}: {doubt}")
    numbers, grid = np.arange(len(array), dtype=float), TimeGrid(0.0, 1.0, 0.5)
    return Trace(origin, pairs, delays_ms, f"in {unit or 'ms'}", numbers, None, True, grid)


def named_pairs(path_names: Sequence[str]) -> list[Pair]:
    """Split the names that a caller gives to an array's columns."""
    pairs: dict[Pair, None] = {}
    for name in path_names:
        pair = split_path(clean_name(str(name)))
        if pair is None:
            raise InputError(f"paths: {quoted(name)} is not of the form 'source->target'")
        if pair in pairs:
            raise InputError(f"paths: {listed_paths([pair])} occurs twice")
        pairs[pair] = None
    return list(pairs)
