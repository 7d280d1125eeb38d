"""Delimited text as people save it: find the separator and the header, and keep line numbers.

A table stores each distinct cell text once, so the readers parse each only once.
"""

import csv
import io
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from pathlib import Path
from statistics import median_low

import numpy as np

from distkkf.inputs.arrow import clean_body
from distkkf.inputs.damage import MOST_OF_A_TABLE, Damaged, is_cut, report_damage, torn_names
from distkkf.inputs.headings import parse_heading, parse_unit
from distkkf.inputs.host_names import one_spelling
from distkkf.network.names import Pair
from distkkf.support.arrays import Ints, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import counted, listed, place, quoted, read_text

MAX_TABLE_MB = 250
MAX_TITLE_ROWS = 50
MAX_CELLS = 50_000_000  # of a table that is larger than the text that it came from
QUICK_FROM_CHARS = 1_000_000  # below this, loading pyarrow takes longer than it saves

SEPARATORS = ",;\t| "
_PADDING = "\f\f"  # reads as an empty cell, but has an index of its own
_TAIL_CHARS, _TAIL_ROWS = 2_000_000, 5000  # of the rows that the last one is compared with

# How many cells of a row are headings that the reader knows; 0 if the row cannot be the header.
HeaderScore = Callable[[list[str]], int]


class NoHeaderError(InputError):
    """No row is the header that was asked for."""


class NoRowsError(InputError):
    """A table has only its header."""


@dataclass(frozen=True)
class Text:
    """A table that is in memory, and what messages call it."""

    name: str
    text: str

    def __str__(self) -> str:
        return self.name


Source = Path | Text


@dataclass(frozen=True, eq=False)
class Table:
    """A header and its rows of cells, each row with its place in the file for messages."""

    path: Source
    separator: str
    header: list[str]
    header_line: int
    texts: Sequence[str]  # the cells, trimmed; few occur twice
    cells: Ints  # rows × columns, as indices into `texts`
    lines: Ints  # where each row starts
    warnings: list[str]
    titles: Sequence[str] = ()  # the rows above the header
    counted_in: str = "line"  # what `lines` numbers, where the file is not made of lines
    padding: int = -1  # what `cells` holds where a row was too short

    def place(self, row: int | None = None) -> str:
        """Name the line of a row, or of the header."""
        line = self.header_line if row is None else int(self.lines[row])
        return place(self.path, line, self.counted_in)

    def error(self, row: int | None, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def warn(self, row: int | None, what: str) -> None:
        self.warnings.append(f"{self.place(row)}: {what}")

    def only(self, rows: Mask | Ints) -> "Table":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def without_torn_rows(self, needed: list[int], ends: Sequence[int] = ()) -> "Table":
        """Skip rows that stop before a needed column, or begin with the stump of a host's name.

        With the `ends` of the paths, the last of `needed` is the delay.
        """
        is_torn = (self.cells[:, needed] == self.padding).any(axis=1)
        if 0 in ends:
            torn = torn_names(_uses(map(self.distinct, ends)))
            names, rows = self.distinct(0)
            is_torn |= np.array([name in torn for name in names])[rows]
        if not is_torn.any():
            return self
        if ends:  # a known path that lacks only its delay is a lost probe
            is_lost = (self.cells[:, needed[:-1]] != self.padding).all(axis=1)
            for _, rows in map(self.distinct, ends):
                is_lost &= np.isin(rows, rows[~is_torn])
            is_torn &= ~is_lost
        damaged = [(line, "the row is not whole") for line in self.lines[is_torn].tolist()]
        report_damage(self.path, damaged, len(is_torn), self.warnings)
        return self.only(~is_torn)

    def find(self, *roles: str) -> int | None:
        """The column with one of these roles. Among several, only the standard name decides."""
        found = [at for at, text in enumerate(self.header) if parse_heading(text).role in roles]
        return self.one_of(found, roles[0])

    def one_of(self, found: list[int], role: str) -> int | None:
        """The column to read, among those that were found to have a role."""
        standard = self.standard(found, role)
        if len(found) > 1 and len(standard) != 1:
            rivals = listed(self.header[at] for at in found)
            raise self.error(None, f"{rivals} could each be the {role} column; keep one")
        return next(iter(standard or found), None)

    def standard(self, columns: list[int], name: str) -> list[int]:
        """Those of the columns that are headed `name`, or else whose heading begins with it."""
        exact = [at for at in columns if self.header[at].lower() == name]
        return exact or [at for at in columns if self.header[at].lower().startswith(name)]

    def require(self, *roles: str) -> int:
        column = self.find(*roles)
        if column is None:
            raise self.error(None, f"no {roles[0]} column among {listed(self.header)}")
        return column

    def ignore_other_columns(self, used: Sequence[int | None]) -> None:
        taken = set(used)
        if others := [text for at, text in enumerate(self.header) if text and at not in taken]:
            self.warn(None, f"ignored {counted(len(others), 'column')}: {listed(others)}")

    def column(self, column: int) -> list[str]:
        return self.texts_of(self.cells[:, column])

    def texts_of(self, cells: Ints) -> list[str]:
        texts = list(self.texts) if 20 * len(cells) > len(self.texts) else self.texts
        return [texts[cell] for cell in cells.tolist()]

    def first(self, column: int) -> str:
        """The first cell that is not empty, near the top."""
        return next(filter(None, map(self.texts.__getitem__, self.cells[:1000, column])), "")

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """A column's texts in order of appearance, and each row's index among them."""
        cells, rows = in_order_of_appearance(self.cells[:, column], len(self.texts))
        index_of: dict[str, int] = defaultdict(count().__next__)
        merged = np.array([index_of[text] for text in self.texts_of(cells)], np.intp)
        return list(index_of), merged[rows]

    def paths(self, first: int, second: int) -> tuple[list[Pair], Ints]:
        """As `distinct`, for two columns of names, with one spelling for each name."""
        ends = self.distinct(first), self.distinct(second)
        names = one_spelling(_uses(ends), place(self.path), self.warnings)
        hosts = {name: at for at, name in enumerate(dict.fromkeys(names.values()))}
        ones, others = (np.array([hosts[names[t]] for t in texts])[rows] for texts, rows in ends)
        if "" in hosts:
            row = int(((ones == hosts[""]) | (others == hosts[""])).argmax())
            heading = self.header[first if ones[row] == hosts[""] else second]
            raise self.error(row, f"no name under {quoted(heading)}")
        codes, rows = np.unique(ones * len(hosts) + others, return_inverse=True)
        order, rows = in_order_of_appearance(rows, len(codes))
        spelt = list(hosts)
        return [
            (spelt[c // len(spelt)], spelt[c % len(spelt)]) for c in codes[order].tolist()
        ], rows

    def pairs(self, first: int, second: int) -> list[Pair]:
        """Each row's path."""
        pairs, rows = self.paths(first, second)
        return [pairs[at] for at in rows.tolist()]


def _uses(columns: Iterable[tuple[list[str], Ints]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for texts, rows in columns:
        counts.update(dict(zip(texts, np.bincount(rows).tolist(), strict=True)))
    return counts


def in_order_of_appearance(values: Ints, bound: int) -> tuple[Ints, Ints]:
    """The distinct ones of some whole numbers below `bound`, and each one's index among them."""
    firsts = np.full(bound, len(values))
    np.minimum.at(firsts, values, np.arange(len(values)))
    distinct = values[np.sort(firsts[firsts < len(values)])]
    firsts[distinct] = np.arange(len(distinct))
    return distinct, firsts[values]


def having(*roles: str) -> HeaderScore:
    """Score a row as the header of a table that needs all these columns."""

    def score(row: list[str]) -> int:
        found = [parse_heading(cell).role for cell in row]
        return sum(role is not None for role in found) if set(roles) <= set(found) else 0

    return score


def read_table(
    path: Source,
    score: HeaderScore,
    expected: str,
    warnings: list[str],
    is_log: bool = False,
    separators: str = SEPARATORS,
) -> Table:
    """Read the table under the first row that `score` accepts; `expected` describes that row.

    A log may still be growing, and can spare a few damaged rows.
    """
    text = path.text if isinstance(path, Text) else read_text(path, MAX_TABLE_MB, warnings)
    if not text or text.isspace():
        raise InputError(f"{place(path)}: the file is empty")
    separator, header_line = _find_header(path, text, score, expected, separators)
    titles = []
    for line, header in rows_of(path, top_of(text), separator):
        if line == header_line:
            break
        titles.append(separator.join(header).strip(SEPARATORS))
    if titles := [title for title in titles if not re.match("sep=|```", title)]:
        warnings.append(f"{place(path)}: skipped above the header: {listed(titles)}")
    header = [cell.strip() for cell in header]
    while not header[-1]:
        header.pop()
    start = _end_of_line(text, header_line)
    if is_log and (cut := _half_written(text, start, separator, header)):
        what = f"skipped the last line, which is half written: {quoted(cut)}"
        warnings.append(f"{place(path, text.count(chr(10)) + 1)}: {what}")
        text = text.removesuffix(cut)
    texts: Sequence[str]
    padding = -1
    if len(text) >= QUICK_FROM_CHARS and (body := clean_body(text, start, separator, header)):
        texts, cells = body
        lines = np.arange(len(cells)) + header_line + 1
    else:
        rows = (row for row in rows_of(path, text, separator) if row[0] > header_line)
        texts, cells, lines, padding = _read_body(path, rows, header, warnings, is_log)
    table = Table(path, separator, header, header_line, texts, cells, lines, warnings, titles)
    table = _absorb_unit_row(replace(table, padding=padding)) if len(lines) else table
    if not len(table.lines):
        raise NoRowsError(f"{table.place()}: no rows below the header")
    return table


def rows_of(path: Source, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallowed_rows(cell, separator) for cell in row):
                raise InputError(f"{place(path, line)}: a quotation mark is not closed")
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        cause = "a cell is too long; is a quotation mark not closed?"
        raise InputError(f"{place(path, line)}: {cause}") from None


def _swallowed_rows(cell: str, separator: str) -> bool:
    """Tell a runaway quotation from a name with a line break in it."""
    return "\n" in cell and (cell.count("\n") > 1 or cell.endswith("\n") or separator in cell)


def _find_header(
    path: Source, text: str, score: HeaderScore, expected: str, separators: str
) -> tuple[str, int]:
    """Return the separator and the line under which most headings are recognised."""
    candidates = []
    top = top_of(text)
    for separator in separators:
        try:
            for line, row in islice(rows_of(path, top, separator), MAX_TITLE_ROWS + 1):
                if separator == " " and re.search("[,;\t|]", "".join(row)):
                    continue  # spaces separate only where nothing else does
                if known := score(row):
                    rank = (known, separator != " ", len(row), -line)
                    candidates.append((rank, separator, line))
                if known > 1:  # a title may hold one such word by chance
                    break
        except InputError:
            continue  # quotes do not pair up under this separator
    if not candidates:
        start = len(text) - len(text.lstrip())
        line, first = text.count("\n", 0, start) + 1, text[start : start + 100].partition("\n")[0]
        raise NoHeaderError(f"{place(path, line)}: expected {expected}, but found {quoted(first)}")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def top_of(text: str) -> str:
    """The lines among which a header may be."""
    return text[: _end_of_line(text, 4 * MAX_TITLE_ROWS)]


def _end_of_line(text: str, line: int) -> int:
    last = next(islice(re.finditer("\n", text), line - 1, None), None)
    return last.end() if last else len(text)


def _half_written(text: str, start: int, separator: str, header: list[str]) -> str:
    """The last line, if it has no line end and stops short of what the rows above it hold."""
    last = text[max(start, text.rfind("\n") + 1) :]
    if not last.strip() or last[0] in "#`":
        return ""
    tail = text[max(start, text.rfind("\n", 0, -_TAIL_CHARS) + 1) :].split("\n")[-_TAIL_ROWS:]
    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    try:  # line by line, so that an open quotation swallows nothing
        rows = [next(split([line])) for line in tail if line.strip() and line[0] not in "#`"]
    except csv.Error:
        return ""
    *above, row = ([cell.strip() for cell in cells] for cells in rows)
    above = [other for other in above if other[: len(header)] != header]
    width = min(len(header), median_low(map(len, above or [header])))
    is_open = last.count('"') % 2 and re.search(f'(^|[{separator}])"[^"]*$', last)
    if len(row) < width or is_open:
        return last
    column = [other[len(row) - 1] for other in above if len(other) >= len(row)]
    # A host that has so far been only a source is no stump of another name.
    is_known = row[-1][:1].isalpha() and any(row[-1] in other for other in above)
    return last if not is_known and is_cut(row[-1], column) else ""


def _read_body(
    path: Source,
    rows: Iterator[tuple[int, list[str]]],
    header: list[str],
    warnings: list[str],
    is_log: bool,
) -> tuple[list[str], Ints, Ints, int]:
    width = len(header)
    index_of: dict[str, int] = defaultdict(count().__next__)
    cells, lines = array("q"), array("q")
    skipped, short, padding = [], [], 0
    damaged: Damaged = []
    for line, row in rows:
        first = row[0].strip()
        if first.startswith("```"):
            continue
        is_comment = first.startswith("#") and (len(row) < width or first[1:2] in ("", " "))
        if is_comment or (first == header[0] and [cell.strip() for cell in row[:width]] == header):
            skipped.append(line)
            continue
        if len(row) < width:
            short.append(line)
            if (padding := padding + width - len(row)) > MAX_CELLS // 10:
                cause = f"the rows up to here lack {padding:,} cells that the header calls for"
                raise InputError(f"{place(path, line)}: {cause}")
            row += [_PADDING] * (width - len(row))
        elif any(map(str.strip, row[width:])):
            advice = (
                "a cell that holds the separator, such as a decimal comma, needs quotation marks"
            )
            damaged.append((line, f"{len(row)} cells, but the header has {width}; {advice}"))
            continue
        cells.extend(map(index_of.__getitem__, row[:width]))
        lines.append(line)
    report_damage(path, damaged, len(lines) + len(damaged), warnings, MOST_OF_A_TABLE * is_log)
    if skipped:
        what = f"skipped {counted(len(skipped), 'row')} with a comment or a repeated header"
        warnings.append(f"{place(path, skipped[0])}: {what}")
    if short:
        what = (
            f"{counted(len(short), 'row')} shorter than the header; the last cells count as empty"
        )
        warnings.append(f"{place(path, short[0])}: {what}")
    texts, body = [text.strip() for text in index_of], np.asarray(cells, np.intp)
    return texts, body.reshape(-1, width), np.asarray(lines, np.intp), index_of.get(_PADDING, -1)


def _absorb_unit_row(table: Table) -> Table:
    """Move a row of units, or of dashes for none, from below the header into it."""
    row = [table.texts[cell] for cell in table.cells[0]]
    if any(re.search(r"\d", cell) for cell in row):
        return table
    free_text = ("source", "target", "path", "links", "unit")
    units = [
        parse_unit(cell) if parse_heading(heading).role not in free_text else None
        for heading, cell in zip(table.header, row, strict=True)
    ]
    if not any(units) and not all(re.fullmatch("[-:=–—]*", cell) for cell in row):
        return table
    header = list(table.header)
    for column, unit in enumerate(units):
        stated = parse_heading(header[column]).unit
        if unit and stated and unit != stated:
            raise table.error(0, f"the unit {unit!r} contradicts {quoted(header[column])}")
        if unit and not stated:
            header[column] += f" ({unit})"
    table.warn(0, "read this row as the columns' units")
    return replace(table, header=header, cells=table.cells[1:], lines=table.lines[1:])
