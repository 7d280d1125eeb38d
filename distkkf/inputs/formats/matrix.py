"""A square matrix of delays from each row's host to each column's, dated by the file's name."""

import re
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from distkkf.inputs.delays.file import File, FileSet, stem_of
from distkkf.inputs.delays.pattern import moment_in
from distkkf.inputs.delays.quantities import is_other, unit_of
from distkkf.inputs.delays.reading import VALUE, Reading, check_size, melted, table_of, with_columns
from distkkf.inputs.delays.time_column import SUMMARY, without_summary_rows
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.table import MAX_TITLE_ROWS, Table, read_table, rows_of
from distkkf.network.names import loose_name
from distkkf.support.errors import InputError
from distkkf.support.text import listed, quoted

_NO_ROW = ("#", "sep=", "```")
_NUMBER = re.compile(r"[+-]?[\d.,]++(e[+-]?\d+)?|nan|na|inf|null|[*-]?", re.I)


def read(file: File) -> Reading | None:
    for separator in "\t;,| ":
        try:
            top = list(islice(rows_of(file.source, file.top, separator), MAX_TITLE_ROWS))
        except InputError:
            continue
        rows = [_trimmed(row) for _, row in top if not row[0].startswith(_NO_ROW)]
        for at, header in enumerate(rows):
            if _heads_matrix(header, rows[at + 1 :]):
                return _reading(file, *_labelled(file, header))
        if rows and len(rows[0]) > 1 and all(map(_NUMBER.fullmatch, rows[0])):
            return _reading(file, *_numbered(file, separator, len(rows[0])))
    return None


def _heads_matrix(header: list[str], below: list[list[str]]) -> bool:
    """Whether the rows below begin with the names in this one."""
    if not below or not below[0][0] or re.fullmatch(r"[+-]?[\d.,]+", header[0]):
        return False
    names = set(map(loose_name, header[1:]))
    firsts = [loose_name(row[0]) for row in below[: len(names)]]
    return len(names & set(firsts)) > max(1, len(firsts) / 2)


def _trimmed(row: list[str]) -> list[str]:
    row = list(map(str.strip, row))
    while not row[-1]:
        row.pop()
    return row


def _labelled(file: File, header: list[str]) -> tuple[Table, list[str]]:
    table = read_table(file.source, lambda row: 2 * (_trimmed(row) == header), "", file.warnings)
    corner = table.header[0]
    if parse_heading(re.split(r"[\\/]", corner)[0]).role == "target":
        cause = f"{quoted(corner)} may say that the rows are the targets"
        raise table.error(None, f"{cause}; make the rows the sources, and head them 'source'")
    if is_other(corner):
        raise table.error(None, f"{quoted(corner)} says that this matrix is not of delays")
    table = without_summary_rows(table, 0)
    if SUMMARY.fullmatch(table.header[-1]):
        table.warn(None, f"ignored the column {quoted(table.header[-1])}")
        table = replace(table, header=table.header[:-1], cells=table.cells[:, :-1])
    targets, sources = table.header[1:], table.column(0)
    for names in targets, sources:
        if twice := [name for name, other in pairwise(sorted(names)) if name == other]:
            raise table.error(None, f"the matrix has two rows or two columns for {listed(twice)}")
    if odd := set(map(loose_name, targets)) ^ set(map(loose_name, sources)):
        table.warn(None, f"took {listed(sorted(odd))} for hosts, with only a row or only a column")
    return table, targets


def _numbered(file: File, separator: str, width: int) -> tuple[Table, list[str]]:
    """Hosts with no names are numbered from 0."""
    check_size(file.origin, width, width)
    rows = (
        row
        for row in rows_of(file.source, file.text, separator)
        if not row[1][0].startswith(_NO_ROW)
    )
    rows_of_numbers = list(islice(rows, 2 * width))  # more than a square has
    names = list(map(str, range(len(rows_of_numbers))))
    for line, row in rows_of_numbers:
        if len(row) < len(names) or len(_trimmed(row)) > len(names):
            cause = "expected a header such as 'time,source,target,delay', or a square matrix"
            raise file.error(line, f"{cause}, but found rows of {len(_trimmed(row)):,} numbers")
    numbered = (
        (line, {"": name} | dict(zip(names, row, strict=False)))
        for name, (line, row) in zip(names, rows_of_numbers, strict=True)
    )
    table = replace(table_of(file, numbered), separator=separator)
    # What tells a matrix from a table that lacks its header: a host is nearest to itself.
    texts = np.char.replace(np.array(table.texts, "U40"), ",", ".")
    sizes = np.array([float(t) if re.fullmatch(r"\d+\.?\d*(e[+-]?\d+)?", t) else 0 for t in texts])
    sizes = sizes[table.cells[:, 1:]]
    if np.median(sizes.diagonal()) > np.median(sizes[~np.eye(len(names), dtype=bool)]) / 2:
        raise file.error(None, "expected a header, or a matrix whose diagonal is near 0")
    return table, names


def _reading(file: File, table: Table, targets: list[str]) -> Reading:
    unit = unit_of(table.header[0])
    table, columns = melted(table, [0], list(range(1, len(table.header))))
    time = {} if "time" in file.from_name else _time_by_name(file)
    table = replace(table, header=["row", VALUE])
    table = with_columns(table, [{"column": target} | time for target in targets], columns)
    roles = {"source": "row", "target": "column", "delay": VALUE} | {"time": key for key in time}  # noqa: B035
    return Reading("matrix", table, roles, unit, lost=(0,))


def _time_by_name(file: File) -> dict[str, str]:
    if moment := moment_in(file.name):
        return {"date in the file's name": moment}
    is_alone = len(file.among.paths) < 2
    if is_alone and len(_numbers(file.name)) != 1:
        return {"slot": "0"}
    if (at := 0 if is_alone else file.among.fact(_changing_number)) is None:
        cause = "a matrix needs a date or one running number in its file's name"
        raise file.error(None, f'{cause}; or set delays.file_pattern, as in "rtt-{{time}}.txt"')
    number = _numbers(file.name)[at]
    return {"slot" if len(number.lstrip("0")) < 9 else "time in the file's name": number}


def _numbers(name: str) -> list[str]:
    return re.findall(r"[0-9]+", f"{name.rpartition('/')[0]}/{stem_of(name)}")


def _changing_number(files: FileSet) -> int | None:
    """Which of the numbers in a name is the only one that differs from file to file."""
    numbers = list(map(_numbers, files.paths))
    if len(set(map(len, numbers))) > 1:
        return None
    changing = [at for at, each in enumerate(zip(*numbers, strict=True)) if len(set(each)) > 1]
    return changing[0] if len(changing) == 1 else None
