"""The measured values of a model's own rows: an array, or a wide table with a column for each.

They need not be delays, so no unit is read or converted, and no size is doubted.
"""

from collections import Counter
from collections.abc import Iterable, Sequence, Set
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distkkf.inputs.frames import FRAME, as_array, as_frame
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import MAX_TABLE_MB, Table, Text, read_table
from distkkf.inputs.trace import Markers, without_markers
from distkkf.network.names import clean_name
from distkkf.scenario.arguments import wrong_type
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, listed, place, quoted, read_text

_ARRAY = "the array of values"
_LARGEST_VALUE = 1e100  # its square, which is scored, must still be finite
_UNEVEN = 1.5  # a step of time that is this much longer or shorter than the usual one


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
        source = as_frame(source)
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
    text = read_text(file, MAX_TABLE_MB, warnings)
    table = read_table(Text(str(file), text), known_headings, expected, warnings)
    headings = list(map(clean_name, table.header))
    columns = [column for column, heading in enumerate(headings) if heading in known]
    times = [column for column, heading in enumerate(headings) if _is_time(heading, known)]
    table.ignore_other_columns([*columns, *times])
    words = [marker for marker in missing if isinstance(marker, str)]
    advice = "; if it marks a lost measurement, add it to delays.missing"
    values, _ = read_numbers(table, columns, None, words, advice)
    are_numbered = [_check_one_line_a_slot(table, column) for column in times]
    if not any(are_numbered):
        values = _with_empty_slots(values, table, text)
    return [headings[column] for column in columns], values


def _is_time(heading: str, names: Set[str]) -> bool:
    return heading not in names and parse_heading(heading).role in ("time", "slot")


def _check_one_line_a_slot(table: Table, column: int) -> bool:
    """The lines are taken as the slots. Return whether numbered times bear that out."""
    try:
        line = _first_uneven(table.column(column))
    except ValueError:
        table.warn(None, f"took each line as the next slot, whatever its {table.header[column]}")
        return False
    if line is not None:
        cause = "each line must be the next slot, but the time here is out of order or skips one"
        raise table.error(line, f"{cause}; give a lost slot a line with its time and no values")
    return True


def _first_uneven(times: Any) -> int | None:
    """Return the place of the first time that does not follow at the usual step, if any."""
    steps = np.diff(np.array(times, dtype=float))
    if not len(steps):
        return None
    usual = np.quantile(steps, 0.5, method="lower")
    is_even = (steps > 0) & (steps < _UNEVEN * usual) & (steps > usual / _UNEVEN)
    return None if is_even.all() else int(is_even.argmin()) + 1


def _with_empty_slots(values: Floats, table: Table, text: str) -> Floats:
    """A table skips a line of empty cells. Here it is a slot in which nothing was measured."""
    empty, blank = [], []
    for number, line in enumerate(text.split("\n")[table.header_line :], table.header_line + 1):
        if not line.strip(" "):
            blank.append(number)
        elif not line.strip(f' "{table.separator}'):
            empty.append(number)
    if between := [number for number in blank if number < table.lines[-1]]:
        table.warnings.append(
            f"{place(table.path, between[0])}: skipped {counted(len(between), 'blank line')}; for "
            "a lost slot, write NaN in each column"
        )
    return np.insert(values, np.searchsorted(table.lines, empty), np.nan, axis=0)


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
    _check_index(frame.index, warnings)
    for column in columns:
        if (kind := frame.dtypes.iloc[column]).kind not in "fiu":
            raise InputError(
                f"{FRAME}: column {quoted(headings[column])} holds {kind}, not numbers"
            )
    values = frame.iloc[:, columns].to_numpy(dtype=float, na_value=np.nan)
    return [headings[column] for column in columns], values


def _check_index(index: Any, warnings: list[str]) -> None:
    if index.dtype.kind not in "fiuMm":
        warnings.append(f"{FRAME}: took each line as the next slot, whatever its index")
        return
    line = _first_uneven(index.astype("int64") if index.dtype.kind in "Mm" else index)
    if line is not None:
        raise InputError(
            f"{FRAME}: each line must be the next slot, but its index is out of order or skips one "
            f"at {quoted(str(index[line]))}; give a lost slot a line of NaN, as reindex does"
        )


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
