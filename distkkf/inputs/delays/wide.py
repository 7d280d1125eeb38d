"""A table with a column for each path."""

from collections import Counter

import numpy as np

from distkkf.inputs.delays.choice import named_column
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.legends import delay_legends, parse_legend
from distkkf.inputs.delays.part import Part, records_of
from distkkf.inputs.delays.reading import TABLE
from distkkf.inputs.delays.time_column import find_times, settle, unnamed_time, without_summary_rows
from distkkf.inputs.delays.values import ms_per, read_delays
from distkkf.inputs.table import Table
from distkkf.network.names import listed_paths
from distkkf.support.text import quoted


def read_wide(table: Table, file: File) -> Part:
    settings = file.settings
    if settings.columns.source or settings.columns.target or file.from_name:
        cause = "the headings here name the paths, so delays.file_pattern and the source and target"
        raise table.error(None, f"{cause} of delays.columns do not apply")
    found = {at: legend for at, text in enumerate(table.header) if (legend := parse_legend(text))}
    times = time_columns(table, [at for at in range(len(table.header)) if at not in found], file)
    table = without_summary_rows(table, times[0] if times else 0)
    for at, text in enumerate(table.header):
        if at and not text and any(table.column(at)):
            table.warn(None, f"ignored column {at + 1}, which has no heading")
    kept, quantity = delay_legends(table, list(found.values()), settings.columns.delay)
    pairs = [pair for pair, _ in kept.values()]
    if repeated := [pair for pair, uses in Counter(pairs).items() if uses > 1]:
        raise table.error(None, f"more than one column for {listed_paths(repeated)}; keep one")
    table.ignore_other_columns([*times, *found])
    factors = np.array([[ms_per(table, None, unit) for _, unit in kept.values()]])
    columns = np.array(list(found))[list(kept)].tolist()
    delays = read_delays(table, columns, settings, factors)
    time = " and ".join(quoted(table.header[at]) for at in times)
    description = f"wide: {f'time {time}' if time else 'a slot for each row'}, "
    description += (
        f"delay {quoted(quantity)} of each path" if quantity else "a column for each path"
    )
    paths = np.arange(len(pairs))[None, :]
    records, _ = records_of(table, times, pairs, paths, delays, description, file)
    return Part(TABLE, records, delays.units)


def time_columns(table: Table, free: list[int], file: File) -> list[int]:
    """Find the times among the columns that are no path's."""
    if name := file.settings.columns.time:
        return [named_column(table, "time", name)]
    one_path = np.zeros(len(table.cells), np.intp)
    if times := settle(table, find_times(table, free), one_path, file.settings.bin_s is not None):
        return times
    times = free[:1] if free[:1] == [0] else unnamed_time(table, free)
    if times and table.header[times[0]]:  # a blank heading is the usual mark of an index
        table.warn(None, f"took {quoted(table.header[times[0]])} as the time column")
    return times
