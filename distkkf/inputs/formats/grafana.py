"""Grafana's exports of series that have no legend, so that their labels name them.

With a legend such as "a -> b", an export is an ordinary table.
"""

import re

from distkkf.inputs.delays.choice import index_of
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading, Row, melted, with_columns
from distkkf.inputs.delays.time_column import without_summary_rows
from distkkf.inputs.delays.wide import time_columns
from distkkf.inputs.formats.labels import NAME, series_reading
from distkkf.inputs.table import Table
from distkkf.support.text import quoted

_LABEL = r'([\w.-]++)(?:="((?>(?:[^"\\]|\\.)*))"|: ([^,{}]*+))'
_SERIES = re.compile(rf"([^{{}}]*+)\{{ ?((?>(?:{_LABEL},? ?)+))\}}")


def labels_of(text: str) -> Row | None:
    """Read 'name{a="b", c="d"}', or 'name {a: b, c: d}'."""
    if not text.endswith("}") or not (match := _SERIES.fullmatch(text)):
        return None
    labels = {key: text or bare for key, text, bare in re.findall(_LABEL, match[2])}
    name = match[1].strip()
    return {NAME: "" if name == "Value" else name} | labels


def read_table(table: Table, file: File) -> Reading | None:
    found = {at: labels for at, text in enumerate(table.header) if (labels := labels_of(text))}
    if found:  # joined by time
        times = time_columns(
            table, [at for at in range(len(table.header)) if at not in found], file
        )
        table.ignore_other_columns([*times, *found])
        table = without_summary_rows(table, times[0] if times else 0)
        table, series = melted(table, times, list(found))
        time = table.header[0] if len(times) == 1 else None
        return series_reading(
            "Grafana", with_columns(table, list(found.values()), series), file, time
        )
    ends = file.settings.columns.source, file.settings.columns.target
    has_named_ends = all(name and index_of(name, table.header) is not None for name in ends)
    for column in range(len(table.header)):  # series as rows
        if labels_of(table.first(column)) and not has_named_ends:
            texts, series = table.distinct(column)
            kinds = [labels_of(text) or {} for text in texts]
            if {} in kinds:
                at = kinds.index({})
                raise table.error(
                    int((series == at).argmax()), f"{quoted(texts[at])} has no labels"
                )
            table = with_columns(table, kinds, series)
            table.header[column] = ""
            return series_reading("Grafana", table, file)
    if {"instance", "Value"} <= set(table.header) or NAME in table.header:  # labels as fields
        return series_reading("Grafana", table, file)
    return None
