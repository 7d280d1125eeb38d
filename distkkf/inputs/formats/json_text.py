"""JSON as one value, an array, or a value on each line, read one object at a time."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from distkkf.inputs.damage import Damaged, report_damage
from distkkf.inputs.delays.file import File, NoDelaysError
from distkkf.inputs.delays.reading import Row, table_of
from distkkf.inputs.table import Table
from distkkf.support.errors import InputError
from distkkf.support.text import place, printable, quoted

MAX_NESTING = 50
MAX_CONTAINERS = 10_000_000  # objects and arrays

_START = re.compile(r"""\s*+(\{\s*+(["'][^\n"]*["']\s*:|\})|\[\s*+([{[]|\]\s*$))""")
_REMARK = re.compile(r"^(```|//|#).*", re.M)  # a code fence or a comment on a line of its own
_STRING = re.compile(r'"(?>(?:[^"\\]++|\\.)*)"?', re.S)
_SPACE = re.compile(r"\s*")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))

Object = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Objects:
    """A file's objects with their numbers. They can be gone through once."""

    file: File
    first: Object
    numbered: Iterator[tuple[int, Object]]
    counted_in: str

    def error(self, number: int, cause: str) -> InputError:
        return self.file.error(number, cause, self.counted_in)

    def table(self, kind: str, rows_of: Callable[[Object], Iterable[Row]]) -> Table:
        """`rows_of` may raise ValueError with a cause, or trip on an object of another shape."""

        def rows() -> Iterator[tuple[int, Row]]:
            for number, item in self.numbered:
                try:
                    for row in rows_of(item):
                        yield number, row
                except KeyError as error:
                    raise self.error(number, f"{kind} lacks {printable(error)[:60]}") from None
                except ValueError as error:
                    raise self.error(number, printable(error)[:200]) from None
                except (TypeError, AttributeError, IndexError, ArithmeticError) as error:
                    raise self.error(number, f"this is not shaped like {kind}: {error}") from None

        return table_of(self.file, rows(), self.counted_in)

    def named_fields(self, item: Object) -> Row:
        """The fields that delays.columns names, with dots between levels."""
        wanted = {name for _, name in self.file.settings.columns if name}
        return {k: v for k, v in flat(item).items() if k in wanted} if wanted else {}


def objects_of(file: File) -> Objects | None:
    if not _START.match(top := _REMARK.sub("", file.top)):
        return None
    if top != file.top:
        file = replace(file, content=_REMARK.sub("", file.text))
    is_array = top.lstrip().startswith("[")
    ends = [line[0] + line[-1] for line in map(str.rstrip, top.split("\n")) if line]
    if not is_array and ends.count("{}") > max(1, len(ends) / 2):
        file = replace(file, content=_without_torn_lines(file))
    _check_nesting(file)
    numbered = _objects(file, is_array)
    if (first := next(numbered, None)) is None:
        raise NoDelaysError(f"{place(file.origin)}: it holds no measurement")
    return Objects(file, first[1], chain([first], numbered), "item" if is_array else "line")


def plain_table(objects: Objects) -> Table:
    """Objects of no known format, each a row, or one that wraps a list of them."""

    def rows_of(item: Object) -> Iterable[Row]:
        lists = [v for v in item.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) != 1 or len(item) > 3:
            return [flat(item)]
        shared = flat(item)
        return [{**shared, **flat(inner)} for inner in lists[0]]

    return objects.table("a measurement", rows_of)


def flat(item: Object, prefix: str = "") -> dict[str, str]:
    """An object's fields as cells, by dotted name. Lists are left out."""
    cells: dict[str, str] = {}
    for key, value in item.items():
        if isinstance(value, dict):
            cells |= flat(value, f"{prefix[:200]}{key}.")
        elif not isinstance(value, list):
            cells[prefix[:200] + key] = cell(value)
    return cells


def cell(value: Any) -> str:
    if isinstance(value, dict | list):
        raise TypeError("a list or an object stands for a single value")
    return "" if value is None else str(value)


def _check_nesting(file: File) -> None:
    brackets = _STRING.sub("", file.text).encode("ascii", "ignore").translate(None, _NOT_BRACKETS)
    if len(brackets) > 2 * MAX_CONTAINERS:
        raise file.error(None, f"more JSON objects and arrays than the limit of {MAX_CONTAINERS:,}")
    codes, depth = np.frombuffer(brackets, np.uint8), 0
    for start in range(0, len(codes), 1 << 20):
        depths = depth + np.cumsum(np.where(codes[start : start + (1 << 20)] & 2, 1, -1))
        if depths.max() > MAX_NESTING:
            raise file.error(None, f"JSON is nested deeper than the limit of {MAX_NESTING} levels")
        depth = depths[-1]


def _without_torn_lines(file: File) -> str:
    """Blank the lines that are not whole, in a log with an object on each."""
    lines = file.text.split("\n")
    damaged: Damaged = []
    for at, line in enumerate(lines):
        if not line.strip() or (line[0] == "{" and line.count("{") == line.count("}")):
            continue
        try:
            json.loads(line)  # a string may hold a brace
        except (ValueError, RecursionError):
            damaged.append((at + 1, f"{quoted(line)} is not a whole JSON object"))
            lines[at] = ""
    total = len(damaged) + sum(map(bool, lines))
    report_damage(file.origin, damaged, total, file.warnings)
    return "\n".join(lines)


def _objects(file: File, counts_items: bool) -> Iterator[tuple[int, Object]]:
    text, decoder = file.text, json.JSONDecoder()

    def after_space(at: int) -> int:
        return match.end() if (match := _SPACE.match(text, at)) else at

    def broken(at: int, cause: str) -> InputError:
        if at >= len(text.rstrip()) or cause.startswith("Unterminated"):
            cause = "it is cut short"
        return file.error(text.count("\n", 0, at) + 1, f"not valid JSON: {cause}")

    at, in_array, number, counted_to = after_space(0), False, 0 if counts_items else 1, 0
    while at < len(text) or in_array:
        if text.startswith("]" if in_array else "[", at):
            at, in_array = after_space(at + 1), not in_array
            continue
        try:
            item, end = decoder.raw_decode(text, at)
        except ValueError as error:
            raise broken(
                getattr(error, "pos", at), getattr(error, "msg", "a number is too long")
            ) from None
        number += 1 if counts_items else text.count("\n", counted_to, at)
        if not isinstance(item, dict):
            cause = "this JSON holds something else than objects with named fields"
            raise file.error(text.count("\n", 0, at) + 1, cause)
        yield number, item
        counted_to, at = at, after_space(end)
        if in_array and text.startswith(",", at):
            at = after_space(at + 1)
        elif in_array and not text.startswith("]", at):
            raise broken(at, "expected a comma")
