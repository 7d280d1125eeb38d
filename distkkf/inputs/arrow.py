"""Cells from pyarrow, which splits a large clean table many times faster than Python does."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from distkkf.support.arrays import Floats, Ints

_QUOTED = re.compile(r' *"([^"]*)"')
_PLAIN = r"^-?[0-9]{1,40}(\.[0-9]{1,40})?$"
_SAMPLE_ROWS = 1000
_BLOCK_BYTES_PER_COLUMN = 2000


@dataclass(frozen=True, eq=False)
class Texts(Sequence[str]):
    """Words, and after them plain numerals. Those are parsed already, and seldom become strings."""

    words: list[str]
    numerals: Any  # an Arrow array
    numbers: Floats

    def __len__(self) -> int:
        return len(self.words) + len(self.numbers)

    def __getitem__(self, at: Any) -> Any:
        count = len(self.words)
        return self.words[at] if at < count else self.numerals[int(at) - count].as_py()

    def __iter__(self) -> Iterator[str]:
        return chain(self.words, self.numerals.to_pylist())


def clean_body(
    text: str, start: int, separator: str, header: list[str]
) -> tuple[Texts, Ints] | None:
    """Split the text from `start` on, which has a row on each line, into texts and cells.

    Return None without pyarrow, and for anything that the forgiving reader would mend or refuse.
    """
    try:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv
    except ImportError:
        return None
    if separator == " " or "\r" in text or "\ufeff" in text or "\n" in "".join(header):
        return None
    names = list(map(str, range(len(header))))
    # Each column of each block is an array of its own, so a wide table needs large blocks.
    block_bytes = min(max(2**20, len(header) * _BLOCK_BYTES_PER_COLUMN), 2**30)
    try:
        data = memoryview(text.encode())[len(text[:start].encode()) :]
        blank_end = len(end := bytes(data[-1000:])) - len(end.rstrip(b"\n"))
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data[: len(data) - blank_end])),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=block_bytes),
            arrow_csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
        )
    except (pa.ArrowException, UnicodeError):
        return None
    texts, cells = _encoded(table)
    del table
    pa.default_memory_pool().release_unused()  # or Arrow keeps it from numpy for the whole run
    words = texts.words
    if max(map(len, words), default=0) >= csv.field_size_limit():
        return None
    for at, word in enumerate(words):
        if '"' in word:  # only around a whole cell that needs none
            if not (match := _QUOTED.fullmatch(word)):
                return None
            word = match[1]
        words[at] = word.strip()
    firsts = words[: cells[:, 0].max(initial=-1, where=cells[:, 0] < len(words)) + 1]
    if any(not word or word == header[0] or word.startswith(("#", "```")) for word in firsts):
        return None
    return None if re.match(_PLAIN, header[0]) else (texts, cells)


def _encoded(table: Any) -> tuple[Texts, Ints]:
    import pyarrow as pa
    import pyarrow.compute as pc

    words: list[str] = []
    numerals, places = [table.column(0).chunk(0)[:0]], []
    cells = np.empty((table.num_columns, table.num_rows), np.intp)
    for at, column in enumerate(table.columns):
        rows: Any = slice(None)
        # Looking for repeats does not pay among numbers that seldom repeat.
        if len(pc.unique(sample := column[:_SAMPLE_ROWS])) > len(sample) / 2:
            is_plain = pc.match_substring_regex(column, _PLAIN)
            numerals += column.filter(is_plain).chunks
            column, rows = column.filter(pc.invert(is_plain)), _numpy(is_plain, "uint8") == 0
            places.append((at, np.flatnonzero(~rows)))
        if len(column):
            encoded = column.combine_chunks().dictionary_encode()
            cells[at, rows] = _numpy(encoded.indices, "int64") + len(words)
            words += encoded.dictionary.to_pylist()
    count = len(words)
    for at, plain in places:
        cells[at, plain] = np.arange(count, count := count + len(plain))
    joined = pa.concat_arrays(numerals)
    return Texts(words, joined, _numpy(joined, "float64")), cells.T


def _numpy(column: Any, kind: str) -> Any:
    """Arrow's own `to_numpy` loads pandas, which takes as long as the rest."""
    column = column.cast(kind)
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    return np.from_dlpack(column) if len(column) else np.empty(0, kind)
