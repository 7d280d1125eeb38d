"""What pandas writes for columns of several levels: a header row for each, and for the index."""

import csv
import io
from collections.abc import Sequence
from itertools import islice, pairwise

from distkkf.inputs.delays.file import File
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.table import MAX_TITLE_ROWS, Text, rows_of
from distkkf.support.errors import InputError

_ENDS = (["source", "target"], ["target", "source"])


def heading_of(levels: Sequence[object], names: Sequence[object]) -> str:
    """One heading for a column whose last two levels are a path's ends, in either order."""
    *above, source, target = map(str, levels)
    if _roles(names[-2:]) == _ENDS[1]:
        source, target = target, source
    return str((" ".join(above), source, target) if above else (source, target))


def with_one_header(file: File) -> Text | None:
    """Rewrite the header rows as one. Blank lines stand for the others, to keep the numbering."""
    for separator in ",;\t":
        try:
            top = list(islice(rows_of(file.source, file.top, separator), MAX_TITLE_ROWS))
        except InputError:
            continue
        lines, rows = [line for line, _ in top], [list(map(str.strip, row)) for _, row in top]
        for at, (upper, lower) in enumerate(pairwise(rows[:-1])):
            names = [upper[0], lower[0]]
            if len(upper) == len(lower) > 1 and _roles(names) in _ENDS and not _is_header(upper):
                has_quantities = at > 0 and len(rows[at - 1]) == len(upper) and not rows[at - 1][0]
                has_quantities = has_quantities and bool(rows[at - 1][1])
                index = rows[at + 2]
                has_index = not any(index[1:]) and not index[0][:1].isdigit()
                first, last = at - has_quantities, at + 1 + has_index
                header = [index[0] if has_index else "", *_headings(rows[first : at + 2])]
                return _rewritten(file, range(lines[first], lines[last] + 1), header, separator)
            if upper[0] and sum(map(bool, upper)) > max(2, len(lower) / 2):
                break  # a header of one row, below which hosts may be named like ends
    return None


def _roles(names: Sequence[object]) -> list[str | None]:
    return [parse_heading(str(name)).role for name in names]


def _is_header(row: list[str]) -> bool:
    """Whether a row that begins with an end is a long table's header, or one of its rows."""
    roles = set(_roles(row[1:])) & {"delay", "rtt", "time", "date", "slot"}
    return len(row[0]) == 1 or len(roles) > 1


def _headings(levels: list[list[str]]) -> list[str]:
    # In a workbook, a label that spans several columns stands only in the first.
    for row in levels[:-1]:
        for at in range(2, len(row)):
            row[at] = row[at] or row[at - 1]
    names, *columns = zip(*levels, strict=True)
    return [heading_of(column, names) if column[-1] else "" for column in columns]


def _rewritten(file: File, lines: range, header: list[str], separator: str) -> Text:
    *before, rest = file.text.split("\n", lines[-1])
    if len(before) < lines[-1]:
        rest = ""
    row = io.StringIO()
    csv.writer(row, delimiter=separator, lineterminator="\n" * len(lines)).writerow(header)
    return Text(file.origin, "\n".join([*before[: lines[0] - 1], row.getvalue() + rest]))
