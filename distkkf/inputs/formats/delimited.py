"""Delimited text that no tool's format claims: finding the header of a wide or a long table."""

import re
from functools import partial

from distkkf.inputs.delays.choice import index_of, same_name
from distkkf.inputs.delays.end_columns import may_be_end
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.legends import parse_legend
from distkkf.inputs.delays.quantities import Preference, rank_of
from distkkf.inputs.delays.time_column import may_be_time
from distkkf.inputs.formats.grafana import labels_of
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.table import NoHeaderError, Table, Text, read_table
from distkkf.inputs.times import is_moment
from distkkf.scenario.schema import DelayColumns

_EXPECTED = (
    "a header such as 'time,a->b,b->a' or 'time,source,target,delay', one with the names in "
    "delays.columns, or a tool's output that distkkf knows"
)
_MOST_LONG_COLUMNS = 1000
_MEASURED = re.compile(r'(^|[,;\t|])"?-?\d[\d.]*+( ?[mµun]?s)?"?($|[,;\t|])|\d[T ]\d\d?:\d\d:\d\d')


def is_wide(header: list[str], named: DelayColumns) -> bool:
    """Whether a table has a column for each path. The columns that the user names rule that out."""
    if _has_named_columns(header, named):
        return False
    return any(map(parse_legend, header)) and not _is_long(header, Preference.NAMED)


def read_named(file: File) -> Table | None:
    """Read the table under the row that has the headings in delays.columns, if there is one."""
    named = file.settings.columns
    if not (named.source or named.target or named.delay):
        return None

    def score(row: list[str]) -> int:
        is_data = any(is_moment(cell) or _MEASURED.search(cell) for cell in row)
        return 2 if _has_named_columns(row, named) and not is_data else 0

    try:  # split at spaces, any title that mentions a name would pass for the header
        return read_table(file.source, score, "", file.warnings, is_log=True, separators=",;\t|")
    except NoHeaderError:
        return None


def _has_named_columns(row: list[str], named: DelayColumns) -> bool:
    """Whether a row has the ends that the user names, or else the delay beside a time or an end."""
    if ends := [name for name in (named.source, named.target) if name]:
        return len(row) > 1 and all(index_of(name, row) is not None for name in ends)
    if not named.delay or index_of(named.delay, row) is None:
        return False
    if parse_legend(named.delay):
        return any(map(may_be_end, row))
    return any(may_be_end(cell) or may_be_time(cell) for cell in row)


def read_sure(text: Text, file: File) -> Table | None:
    """Read the table under a header that names paths, or their ends and a delay."""
    try:
        return read_table(text, _sure_score, _EXPECTED, file.warnings, is_log=True)
    except NoHeaderError:
        return None


def read_likely(file: File) -> Table:
    """Read the table under the row that is most like a header. What it lacks is said later."""
    names = [name for _, name in file.settings.columns if name]
    score = partial(_likely_score, names)
    return read_table(file.source, score, _EXPECTED, file.warnings, is_log=True)


def _is_long(header: list[str], least: Preference) -> bool:
    if len(header) > _MOST_LONG_COLUMNS:
        return False
    headings = [text for text in header if not parse_legend(text)]
    roles = {parse_heading(text).role for text in headings}
    has_ends = "path" in roles or {"source", "target"} <= roles
    return has_ends and any(rank_of(text) >= least for text in headings)


def _sure_score(row: list[str]) -> int:
    marked = (cell.strip() for cell in row if re.search("[>→({]", cell))
    paths = sum(bool(parse_legend(cell) or labels_of(cell)) for cell in marked)
    if paths == 1 and any(is_moment(cell) or _MEASURED.search(cell) for cell in row):
        return 0  # a row of a long table, under the right separator or another
    if not paths and (not _is_long(row, Preference.VALUE) or any(map(is_moment, row))):
        return 0
    return paths + len({parse_heading(cell).role for cell in row[:_MOST_LONG_COLUMNS]} - {None})


def _likely_score(names: list[str], row: list[str]) -> int:
    known = 0
    for cell in row[:_MOST_LONG_COLUMNS]:
        if any(same_name(cell, name) for name in names):
            known += 3
        elif len(cell) < 100 and not cell[:1].isdigit():
            known += bool(may_be_end(cell) or may_be_time(cell) or rank_of(cell))
    return known if known > 2 else min(known, len(row) - 1, 1)
