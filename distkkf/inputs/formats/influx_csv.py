"""InfluxDB's answer to a Flux query: blocks of CSV, each with a header and maybe annotations."""

import re
from collections.abc import Iterator
from dataclasses import replace

from distkkf.inputs.damage import MOST_OF_A_TABLE, Damaged, report_damage
from distkkf.inputs.delays.delay_column import PROBES_OWN
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading, Row, table_of, with_columns
from distkkf.inputs.formats.labels import telegraf_ends
from distkkf.inputs.table import Table, rows_of
from distkkf.support.text import quoted

_ANNOTATIONS = ("#group", "#datatype", "#default")
_UNUSED = ("", "_start", "_stop")  # the annotations' column, and the bounds of the query


def read(file: File) -> Reading | None:
    for line in file.top.split("\n"):
        for separator in ",;\t":
            cells = {cell.strip(' "') for cell in line.split(separator)}
            if {"result", "table", "_time"} <= cells or {"#datatype", "string"} <= cells:
                table = replace(table_of(file, _rows(file, separator)), separator=separator)
                return influx_reading(table)
    return None


def influx_reading(table: Table) -> Reading:
    columns = {"time": "_time"} | {"delay": name for name in PROBES_OWN if name in table.header}  # noqa: B035
    return Reading("InfluxDB", table, columns | telegraf_ends(table), is_series=True)


def read_table(table: Table, file: File) -> Reading | None:
    """The CSV of an InfluxQL query with GROUP BY, which has all tags in one cell."""
    if table.header[:3] != ["name", "tags", "time"]:
        return None
    texts, series = table.distinct(1)
    tags = [dict(re.findall(r"([^,=]++)=((?>(?:\\.|[^,])*))", text)) for text in texts]
    table = replace(table, header=["_measurement", "", "_time", *table.header[3:]])
    return influx_reading(with_columns(table, tags, series))


def _rows(file: File, separator: str) -> Iterator[tuple[int, Row]]:
    header: list[str] = []
    defaults: list[str] = []
    annotated, total = False, 0
    damaged: Damaged = []
    for line, row in rows_of(file.source, file.text, separator):
        total += 1
        row = list(map(str.strip, row))
        if row[0] in _ANNOTATIONS:
            defaults = row if row[0] == "#default" else defaults if annotated else []
            annotated = True
        elif row[0].startswith(("#", "```")):
            continue
        elif annotated or "_time" in row or {"error", "reference"} <= set(row):
            header, defaults, annotated = row, defaults if annotated else [], False
            while not header[-1]:
                header.pop()
            defaults += [""] * (len(header) - len(defaults))
            if len(set(filter(None, header))) < len(list(filter(None, header))):
                raise file.error(line, "the header names a column twice")
        elif not header:
            if not row[0].startswith("sep="):
                file.warn(line, f"skipped above the header: {quoted(separator.join(row))}")
        elif len(row) < len(header) or any(row[len(header) :]):
            damaged.append((line, f"{len(row)} cells, but the header has {len(header)}"))
        elif "error" in header and "_time" not in header:
            raise file.error(line, f"the query failed: {quoted(row[header.index('error')])}")
        else:
            cells = zip(header, row, defaults, strict=False)
            yield line, {key: text or default for key, text, default in cells if key not in _UNUSED}
    report_damage(file.origin, damaged, total, file.warnings, MOST_OF_A_TABLE)
