"""What a format's reader returns: a table, and what the format says of it."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from distkkf.inputs.delays.file import File, NoDelaysError
from distkkf.inputs.table import MAX_CELLS, Table, Text
from distkkf.support.arrays import Ints
from distkkf.support.errors import InputError
from distkkf.support.text import place

TABLE = "table"  # the format that says nothing of its columns
VALUE = "value"

Row = Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Reading:
    """A file as a table with a row for each measurement, and what its format says of it."""

    format: str
    table: Table
    columns: Row = field(default_factory=dict)  # headings by role, which delays.columns overrides
    unit: str | None = None  # of the delays, where the format fixes it
    lost: tuple[float, ...] = ()  # the values that mark a lost probe
    is_series: bool = False  # a path has one value at a time; a second one is another quantity
    source_by_name: str | None = None  # a guess from the file's name, where the content has none
    named_after: str = ""  # that guess, where the content gives only the source's own address


def table_of(file: File, rows: Iterable[tuple[int, Row]], counted_in: str = "line") -> Table:
    """Make a table of numbered rows, with a column for each key that any of them has."""
    index_of: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
    column_of: dict[str, int] = defaultdict(count().__next__)
    lines, widths, columns, filled = array("q"), array("q"), array("q"), array("q")
    for line, row in rows:
        lines.append(line)
        widths.append(len(row))
        columns.extend(map(column_of.__getitem__, row))
        filled.extend(map(index_of.__getitem__, row.values()))
        check_size(file.origin, len(lines), len(column_of))
    if not columns:
        raise NoDelaysError(f"{place(file.origin)}: it holds no measurement")
    cells = np.zeros((len(lines), len(column_of)), np.intp)
    cells[np.repeat(np.arange(len(lines)), widths), columns] = filled
    texts, source = list(map(str.strip, index_of)), Text(file.origin, "")
    numbers = np.asarray(lines, np.intp)
    return Table(
        source, ",", list(column_of), 0, texts, cells, numbers, file.warnings, (), counted_in
    )


def check_size(origin: object, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        cause = f"{rows:,} rows of {columns:,} fields exceed the limit of {MAX_CELLS:,} cells"
        raise InputError(f"{place(origin)}: {cause}; export less, or split the file")


def with_columns(table: Table, kinds: Sequence[Row], kind_of_row: Ints | None = None) -> Table:
    """Add columns whose cells depend only on a row's kind, such as the labels of its series."""
    header = list(dict.fromkeys(key for kind in kinds for key in kind))
    check_size(table.path, max(len(kinds), len(table.cells)), len(header))
    index_of: dict[str, int] = defaultdict(count(len(table.texts)).__next__)
    by_kind = np.array(
        [[index_of[kind.get(k, "").strip()] for k in header] for kind in kinds], np.intp
    )
    added = by_kind[np.zeros(len(table.cells), np.intp) if kind_of_row is None else kind_of_row]
    cells = np.hstack([table.cells, added])
    return replace(
        table, header=table.header + header, texts=[*table.texts, *index_of], cells=cells
    )


def melted(table: Table, kept: list[int], columns: list[int]) -> tuple[Table, Ints]:
    """Give each cell of `columns` a row of its own. Also return the index of each row's column."""
    values = table.cells[:, columns].reshape(-1, 1)
    cells = np.hstack([np.repeat(table.cells[:, kept], len(columns), axis=0), values])
    header, lines = (
        [*(table.header[at] for at in kept), VALUE],
        np.repeat(table.lines, len(columns)),
    )
    index = np.tile(np.arange(len(columns)), len(table.cells))
    return replace(table, header=header, cells=cells, lines=lines), index
