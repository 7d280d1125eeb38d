"""The measured values of a model's own rows: an array, or a wide table with a column for each.

They need not be delays, so no unit is read or converted, and no size is doubted.
"""

from collections import Counter
from collections.abc import Iterable, Sequence, Set
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distkkf.inputs.frames import FRAME, as_array
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import Table, read_table
from distkkf.inputs.trace import Markers, without_markers
from distkkf.network.names import clean_name
from distkkf.scenario.arguments import wrong_type
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, listed, place, quoted

_ARRAY = "the array of values"
_LARGEST_VALUE = 1e100  # its square, which is scored, must still be finite


class RowValues(NamedTuple):
    """Every row's value in every slot."""

    origin: str  # where they came from, for messages
    values: Floats  # slots × rows, NaN where missing


def read_row_values(
    source: Any, names: Sequence[str], paths: Any, missing: Markers, warnings: list[str]
) -> RowValues:
    """Return the values in the order of `names`. `paths` names an array's columns otherwise."""
    if isinstance(source, str | Path):
        origin = place(source)
        headings, values = _of_file(Path(source), names, missing, warnings)
    else:
        origin = FRAME if hasattr(source, "columns") else _ARRAY
        headings, values = _of_object(source, names, paths, origin, warnings)
    if repeated := [heading for heading, uses in Counter(headings).items() if uses > 1]:
        raise InputError(f"{origin}: more than one column for {listed(repeated)}; keep one")

    row_of = {name: row for row, name in enumerate(names)}
    by_row = np.full((len(values), len(names)), np.nan)
    by_row[:, [row_of[heading] for heading in headings]] = without_markers(values, missing)
    if (is_absurd := np.abs(by_row) > _LARGEST_VALUE).any():
        slot, row = np.argwhere(is_absurd)[0].tolist()
        raise InputError(
            f"{origin}: {quoted(names[row])} is {by_row[slot, row]:g} in slot {slot}; if that "
            "marks a lost measurement, add it to delays.missing"
        )
    empty = [names[row] for row in np.flatnonzero(np.isnan(by_row).all(axis=0)).tolist()]
    if len(empty) == len(names):
        raise InputError(f"{origin}: every value is missing")
    if empty:
        warnings.append(
            f"{origin}: no values for {counted(len(empty), 'row')}, which can be predicted but "
            f"not measured or scored: {listed(empty)}"
        )
    return RowValues(origin, by_row)


def _of_file(
    file: Path, names: Sequence[str], missing: Markers, warnings: list[str]
) -> tuple[list[str], Floats]:
    known = set(names)

    def known_headings(row: list[str]) -> int:
        return sum(clean_name(cell) in known for cell in row)

    expected = f"a header that names the model's rows, such as {quoted(names[0])}"
    table = read_table(file, known_headings, expected, warnings)
    headings = list(map(clean_name, table.header))
    columns = [column for column, heading in enumerate(headings) if heading in known]
    times = [column for column, heading in enumerate(headings) if _is_time(heading, known)]
    table.ignore_other_columns([*columns, *times])
    for column in times:
        _check_one_line_a_slot(table, column)
    words = [marker for marker in missing if isinstance(marker, str)]
    advice = "; if it marks a lost measurement, add it to delays.missing"
    values, _ = read_numbers(table, columns, None, words, advice)
    return [headings[column] for column in columns], values


def _is_time(heading: str, names: Set[str]) -> bool:
    return heading not in names and parse_heading(heading).role in ("time", "slot")


def _check_one_line_a_slot(table: Table, column: int) -> None:
    """The lines are taken as the slots, so say if numbered times tell otherwise."""
    try:
        steps = np.diff(np.array(table.column(column), dtype=float))
    except ValueError:
        table.warn(None, f"took each line as the next slot, whatever its {table.header[column]}")
        return
    if len(steps) and (is_uneven := (steps <= 0) | (steps > 1.5 * np.median(steps))).any():
        cause = "each line must be the next slot, but the time here is out of order or skips one"
        raise table.error(int(is_uneven.argmax()) + 1, f"{cause}; give a lost slot an empty line")


def _of_object(
    source: Any, names: Sequence[str], paths: Any, origin: str, warnings: list[str]
) -> tuple[list[str], Floats]:
    labels = list(getattr(source, "columns", ()))
    headings = [clean_name(str(label)) for label in labels]
    is_numbered = labels == list(range(len(labels)))
    # Numbered columns are names only if they are just the rows' names, in some order.
    if labels and (not is_numbered or set(headings) == set(names)):
        if paths is not None:
            raise InputError("paths: leave it out, as a DataFrame is read by its columns' names")
        return _of_frame(source, headings, names, warnings)

    values = as_array(source)
    if values.dtype.kind not in "fiu" or values.ndim != 2 or not values.size:
        raise InputError(
            f"{origin}: expected numbers as slots × rows, but got {values.dtype} of shape "
            f"{values.shape}"
        )
    headings = list(names) if paths is None else _named_columns(paths, names)
    if values.shape[1] != len(headings):
        raise InputError(
            f"{origin}: it has {counted(values.shape[1], 'column')} for "
            f"{counted(len(headings), 'row')} of the model; its first axis must be the slots"
        )
    return headings, np.asarray(np.ma.filled(values.astype(float), np.nan))


def _of_frame(
    frame: Any, headings: list[str], names: Sequence[str], warnings: list[str]
) -> tuple[list[str], Floats]:
    known = set(names)
    columns = [column for column, heading in enumerate(headings) if heading in known]
    if not columns:
        raise InputError(
            f"{FRAME}: none of its columns ({listed(headings)}) names a row of the model "
            f"({listed(names)})"
        )
    if others := [heading for heading in headings if heading not in known]:
        warnings.append(f"{FRAME}: ignored {counted(len(others), 'column')}: {listed(others)}")
    if not len(frame):
        raise InputError(f"{FRAME}: it has no slot")
    if not frame.index.is_monotonic_increasing:
        warnings.append(f"{FRAME}: took its lines as the slots, although its index is out of order")
    for column in columns:
        if (kind := frame.dtypes.iloc[column]).kind not in "fiu":
            raise InputError(
                f"{FRAME}: column {quoted(headings[column])} holds {kind}, not numbers"
            )
    values = frame.iloc[:, columns].to_numpy(dtype=float, na_value=np.nan)
    return [headings[column] for column in columns], values


def _named_columns(paths: Any, names: Sequence[str]) -> list[str]:
    if isinstance(paths, str | Set) or not isinstance(paths, Iterable):
        raise wrong_type("paths", paths, "a list with a name for each column")
    headings = [clean_name(str(path)) for path in paths]
    known = set(names)
    for heading in headings:
        if heading not in known:
            hint = suggest(heading, names)
            raise InputError(f"paths: the model has no row {quoted(heading)}{hint}")
    return headings
