"""From delays in any form to records.

Each file goes to the first reader in formats/ that knows its content, which makes a table of it.
delays/ then picks that table's columns, settles units and times, and merges the files.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from distkkf.inputs.compressed import unpacked
from distkkf.inputs.delays.file import File, FileSet, NoDelaysError
from distkkf.inputs.delays.long import read_long
from distkkf.inputs.delays.merge import merge
from distkkf.inputs.delays.part import Part
from distkkf.inputs.delays.pattern import match_names
from distkkf.inputs.delays.reading import TABLE, Reading
from distkkf.inputs.delays.wide import read_wide
from distkkf.inputs.formats import (
    atlas,
    delimited,
    esmond,
    fping,
    grafana,
    influx_csv,
    json_text,
    line_protocol,
    matrix,
    mtr,
    pandas_csv,
    parquet,
    ping,
    prometheus,
    pscheduler,
    telegraf,
    unread,
    workbook,
)
from distkkf.inputs.frames import FRAME, frame_text, in_order_of
from distkkf.inputs.records import Records
from distkkf.inputs.table import NoRowsError, Table
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError
from distkkf.support.file_sets import files_of, is_set
from distkkf.support.text import counted, listed, place, quoted

_JSON_READERS = (
    atlas.read_json,
    prometheus.read_json,
    pscheduler.read_json,
    esmond.read_json,
    telegraf.read_json,
)
_CSV_READERS = (influx_csv.read, mtr.read)
_LOG_READERS = (ping.read, fping.read, line_protocol.read)
_TABLE_READERS = (atlas.read_table, grafana.read_table, influx_csv.read_table)
_MOST_WARNINGS = 50


def read_records(source: Any, settings: DelaySettings, warnings: list[str]) -> Records:
    """Read a file, a folder, a glob or a DataFrame.

    Paths come out sorted by name, except that a wide DataFrame keeps its order.
    """
    if isinstance(source, str | Path):
        return merge(place(source), _read_files(Path(source), settings, warnings), warnings)
    file = File(FRAME, "", frame_text(source), {}, FileSet(FRAME, {}), settings, warnings)
    return in_order_of(source, merge(FRAME, [_read(file)], warnings))


def _read_files(source: Path, settings: DelaySettings, warnings: list[str]) -> list[Part]:
    paths, is_one = files_of(source), not is_set(source)
    from_names: dict[str, dict[str, str]] = {}
    if settings.file_pattern:
        from_names = match_names(settings.file_pattern, paths)
        if others := [name for name in paths if name not in from_names]:
            what = f"skipped {counted(len(others), 'file')} that delays.file_pattern does not match"
            warnings.append(f"{place(source)}: {what}: {listed(others)}")
        paths = {name: paths[name] for name in from_names}
    files, parts = FileSet(place(source), paths), []
    said: dict[str, list[str]] = {}
    for name, path in paths.items():
        content, own = unpacked(path), said.setdefault(place(path), [])
        files.count(len(content))
        try:
            parts.append(
                _read(
                    File(str(path), name, content, from_names.get(name, {}), files, settings, own)
                )
            )
        except (NoDelaysError, NoRowsError) as error:
            if is_one:
                raise
            own += [] if getattr(error, "expected", False) else [f"{error}, so it was skipped"]
    if not parts:
        why = next((f"; {own[-1]}" for own in said.values() if own), "")
        raise InputError(f"{place(source)}: none of {listed(paths)} holds delays{why}")
    warnings += _once_each(said)
    return parts


def _once_each(said: dict[str, list[str]]) -> list[str]:
    """Give a warning once, however many files it is about."""
    first: dict[str, str] = {}
    repeats: Counter[str] = Counter()
    for origin, warnings in said.items():
        for warning in warnings:
            kind = (
                re.sub(r"\d[\d,]*|s\b", "", warning.removeprefix(origin))
                if len(said) > 1
                else warning
            )
            first.setdefault(kind, warning)
            repeats[kind] += 1
    kept = [
        warning
        + (f" (likewise {counted(repeats[kind] - 1, 'more time')})" if repeats[kind] > 1 else "")
        for kind, warning in first.items()
    ]
    more = len(kept) - _MOST_WARNINGS
    return kept[:_MOST_WARNINGS] + [f"and {counted(more, 'more warning')} on these files"] * (
        more > 0
    )


def _read(file: File) -> Part:
    if (sheets := workbook.sheets_of(file)) is not None:
        return _read_sheets(file, sheets)
    if table := parquet.read_table(file):
        return _read_table(table, file)
    if not file.text or file.text.isspace():
        raise NoDelaysError(f"{place(file.origin)}: the file is empty")
    try:
        return _read_text(file)
    except InputError:
        unread.refuse_if_known(file)
        raise


def _read_text(file: File) -> Part:
    if objects := json_text.objects_of(file):
        known = next(filter(None, (read(objects) for read in _JSON_READERS)), None)
        return (
            read_long(known, file) if known else _read_table(json_text.plain_table(objects), file)
        )
    if reading := next(filter(None, (read(file) for read in _CSV_READERS)), None):
        return read_long(reading, file)
    if table := delimited.read_named(file):
        return _read_table(table, file)
    if reading := next(filter(None, (read(file) for read in _LOG_READERS)), None):
        return read_long(reading, file)
    if table := delimited.read_sure(pandas_csv.with_one_header(file) or file.source, file):
        return _read_table(table, file)
    if reading := matrix.read(file):
        return read_long(reading, file)
    return _read_table(delimited.read_likely(file), file)


def _read_table(table: Table, file: File) -> Part:
    if delimited.is_wide(table.header, file.settings.columns):
        return read_wide(table, file)
    known = next(filter(None, (read(table, file) for read in _TABLE_READERS)), None)
    return read_long(known or Reading(TABLE, table), file)


def _likely_sheets(file: File, sheets: dict[str, str]) -> dict[str, str]:
    """Those that hold every name in delays.columns, if any does."""
    names = [name.casefold() for _, name in file.settings.columns if name]
    likely = {
        sheet: text
        for sheet, text in sheets.items()
        if all(name in text.casefold() for name in names)
    }
    return likely or sheets


def _read_sheets(file: File, sheets: dict[str, str]) -> Part:
    """Read the one sheet that holds delays."""
    read, errors = {}, []
    for name, text in _likely_sheets(file, sheets).items():
        sheet = replace(
            file, origin=f"{file.origin}, sheet {quoted(name)}", content=text, warnings=[]
        )
        try:
            read[name] = _read(sheet), sheet.warnings
        except InputError as error:
            errors.append((len(text), error))
    if len(read) > 1:
        raise file.error(None, f"the sheets {listed(read)} could each hold the delays; keep one")
    if not read and not errors:
        raise NoDelaysError(f"{place(file.origin)}: the workbook is empty")
    # A sheet that is refused may be the one that was meant, if it is the largest.
    if errors and max(size for size, _ in errors) > max(
        map(len, map(sheets.__getitem__, read)), default=0
    ):
        raise max(errors, key=lambda failure: failure[0])[1]
    [(name, (part, warnings))] = read.items()
    file.warnings.extend(warnings)
    if len(sheets) > 1:
        file.warn(
            None, f"read the sheet {quoted(name)}, and not {listed(sorted(sheets.keys() - {name}))}"
        )
    return part
