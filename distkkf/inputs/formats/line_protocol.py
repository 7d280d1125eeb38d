"""InfluxDB's line protocol: `measurement,tag=text field=value time`."""

import re
from collections.abc import Iterator
from itertools import islice

from distkkf.inputs.damage import Damaged, report_damage
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading, Row, table_of
from distkkf.inputs.formats.influx_csv import influx_reading
from distkkf.support.text import quoted

_WORD = r"(?>(?:[^\\ ,=]++|\\.)+)"
_VALUE = r'"(?>(?:[^"\\]++|\\.)*)"|[\w.+-]++'
_FIELD = re.compile(rf"({_WORD})=({_VALUE})")
_TAG = re.compile(rf",({_WORD})=({_WORD})")
_POINT = re.compile(
    rf"(?:> )?(?P<name>(?>(?:[^\\ ,]++|\\.)+))(?P<tags>(?>(?:,{_WORD}={_WORD})*)) ++"
    rf"(?P<fields>(?>(?:{_WORD}=(?:{_VALUE}),?)+))(?: ++(?P<time>-?\d++))?"
)
_ESCAPE = re.compile(r"\\([ ,=])")
_INTEGER = re.compile(r"-?\d+[iu]")


def read(file: File) -> Reading | None:
    points = (_POINT.fullmatch(line.strip()) for line in islice(file.top.split("\n"), 20))
    if not any(point and (point["time"] or point["tags"]) for point in points):
        return None
    return influx_reading(table_of(file, _rows(file)))


def _rows(file: File) -> Iterator[tuple[int, Row]]:
    digits, total = None, 0
    damaged: Damaged = []
    for number, line in file.lines():
        if line.startswith("CREATE DATABASE"):  # the head of an export
            continue
        total += 1
        if not (point := _POINT.fullmatch(line)):
            damaged.append((number, f"{quoted(line)} is not InfluxDB line protocol"))
        elif not point["time"]:
            damaged.append((number, "this point has no time; export the points with theirs"))
        elif len(point["time"]) != (digits := digits or len(point["time"])):
            damaged.append(
                (number, "this time is cut short, or has another precision than the first")
            )
        else:
            yield number, _row(point)
    report_damage(file.origin, damaged, total, file.warnings)


def _row(point: re.Match[str]) -> Row:
    row = {_plain(key): _plain(text) for key, text in _TAG.findall(point["tags"])}
    for key, value in _FIELD.findall(point["fields"]):
        row[_plain(key)] = value[:-1] if _INTEGER.fullmatch(value) else value.strip('"')
    return row | {"_measurement": _plain(point["name"]), "_time": point["time"]}


def _plain(word: str) -> str:
    return _ESCAPE.sub(r"\1", word) if "\\" in word else word
