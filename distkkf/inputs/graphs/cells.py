"""A topology file as rows of cells, before it is known whether one of them is a header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distkkf.inputs.table import Table, Text, rows_of, top_of
from distkkf.support.errors import InputError
from distkkf.support.text import listed, place

_NO_ROW = ("#", "%", "//", "sep=", "```")
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*+(e[+-]?\d+)?( ?[^\W\d][^\d]{0,11})?", re.I)
ATTRIBUTES = re.compile(r"\{.*\}")  # as networkx writes them behind a link


class Row(NamedTuple):
    """A line's cells, without the empty ones at its end."""

    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's text and its separator, for the readers of matrices, tables and edge lists."""

    source: Text
    separator: str

    @cached_property
    def top(self) -> list[Row]:
        """The first rows, which show the format."""
        return _top_rows(self.source, self.separator)

    @cached_property
    def rows(self) -> list[Row]:
        return list(_rows(self.source, self.source.text, self.separator))

    def error(self, row: Row, cause: str) -> InputError:
        return InputError(f"{place(self.source, row.line)}: {cause}")

    def skip(self, rows: list[Row], warnings: list[str]) -> None:
        """Say that titles or counts above the links are not read."""
        if rows:
            texts = listed(self.separator.join(row.cells) for row in rows)
            warnings.append(f"{place(self.source)}: skipped above the links: {texts}")

    def table(self, header: list[str], rows: list[Row], warnings: list[str]) -> Table:
        """Put rows under a header that the file lacks."""
        index_of: dict[str, int] = {"": 0}
        cells = np.zeros((len(rows), len(header)), np.intp)
        for at, row in enumerate(rows):
            cells[at, : len(row.cells)] = [index_of.setdefault(c, len(index_of)) for c in row.cells]
        lines = np.array([row.line for row in rows], np.intp)
        return Table(self.source, self.separator, header, 0, list(index_of), cells, lines, warnings)


def split_cells(path: Path, text: str) -> Cells:
    """Take the separator that splits most rows. Spaces separate only where nothing else does."""
    if not text.strip():
        raise InputError(f"{place(path)}: the file is empty")
    sample = Text(str(path), ATTRIBUTES.sub("", top_of(text)))

    def rows_split(separator: str) -> float:
        count = sum(len(row.cells) > 1 for row in _top_rows(sample, separator))
        return count / 2 if separator == " " else count

    # A comma comes last among equals, since it may be a decimal mark.
    separator = max(";\t|, ", key=rows_split)
    return Cells(Text(str(path), text), separator)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return bool(_NUMBER.fullmatch(cell))


def _top_rows(source: Text, separator: str) -> list[Row]:
    try:
        return list(_rows(source, top_of(source.text), separator))
    except InputError:  # quotes do not pair up under this separator
        return []


def _rows(source: Text, text: str, separator: str) -> Iterator[Row]:
    for line, cells in rows_of(source, text, separator):
        cells = [cell.strip() for cell in cells]
        while not cells[-1]:
            cells.pop()
        if not cells[0].startswith(_NO_ROW):
            yield Row(line, cells)
