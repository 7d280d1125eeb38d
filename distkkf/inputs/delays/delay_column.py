"""Which column of a long table holds the delays, and which rows, where quantities are stacked."""

import re

import numpy as np

from distkkf.inputs.delays.choice import doubt, index_of, lacking, not_found, same_name
from distkkf.inputs.delays.end_columns import may_be_end
from distkkf.inputs.delays.legends import parse_legend
from distkkf.inputs.delays.quantities import (
    Preference,
    is_other,
    is_quantity_word,
    likeliest,
    rank_of,
)
from distkkf.inputs.headings import parse_heading, parse_unit, words_of
from distkkf.inputs.table import Table
from distkkf.inputs.times import is_moment
from distkkf.support.text import counted, listed, quoted

# Where a probe's own metric is among the series, it is the one.
PROBES_OWN = ("average_response_ms", "probe_icmp_duration_seconds")

_QUANTITY_COLUMNS = ("_field", "__name__", "metric")
_MAYBE_QUANTITY_COLUMNS = ("field", "variable", "_measurement", "measurement", "name", "type")
_LONGITUDES = {"lon", "lng", "long", "longitude"}


def find_delay(table: Table, wanted: str | None, taken: set[int]) -> tuple[Table, int, str]:
    """Return the rows that hold delays, their column, and the name of their quantity.

    `wanted` names the column or the quantity, and `taken` has the columns that mean other things.
    """
    if wanted is not None and (column := index_of(wanted, table.header)) is not None:
        table, quantity = _rows_of_named_column(table, column, taken)
        return table, column, quantity
    if wanted is not None and Preference.VALUE in (ranks := list(map(rank_of, table.header))):
        column = ranks.index(Preference.VALUE)
    elif wanted is not None and not _stacking_columns(table, taken):
        raise not_found(table, "delay", wanted, table.header)
    else:
        column = _likeliest_column(table, taken)
    table, quantity = _rows_of_quantity(table, column, wanted, {*taken, column})
    return table, column, quantity


def _rows_of_named_column(table: Table, values: int, taken: set[int]) -> tuple[Table, str]:
    """Keep every row, unless a `value` has a column such as `metric` that says what it is."""
    heading = table.header[values]
    if rank_of(heading) == Preference.VALUE:
        for column in _columns_headed(table, _QUANTITY_COLUMNS, taken):
            names = table.distinct(column)[0]
            quantity = _likeliest_quantity(table, names) if len(names) > 1 else names[0]
            if quantity not in ("", "value"):
                return only_quantity(table, column, quantity), quantity
    return table, heading


def unstacked(table: Table, values: int, keys: list[int]) -> Table:
    """Keep the delays of a named column in which each path and time has a row for each quantity.

    `keys` are the columns of the path and the time. The words in another column are no reason to
    drop a row, unless the rows repeat in this way.
    """
    for column in _stacking_columns(table, {values, *keys}):
        names = table.distinct(column)[0]
        rows = len(table.cells)
        repeats = rows >= 1.5 * _count_distinct(table, keys)
        is_stacked = repeats and _count_distinct(table, [*keys, column]) >= 0.9 * rows
        best = likeliest(names)
        if is_stacked and len(best) == 1:
            table = only_quantity(table, column, best[0])
        else:
            risk = f"{quoted(table.header[column])} may name several quantities: {listed(names)}"
            table.warn(None, f"took every row of {quoted(table.header[values])}, though {risk}")
    return table


def _count_distinct(table: Table, columns: list[int]) -> int:
    """How many different rows these columns hold."""
    codes = np.column_stack([table.distinct(column)[1] for column in columns])
    return len(np.unique(codes, axis=0))


def only_quantity(table: Table, column: int, quantity: str) -> Table:
    """Keep the rows that have this name in a column of quantities, and say what that leaves out."""
    names, rows = table.distinct(column)
    if others := [name for name in names if name != quantity]:
        table.warn(None, f"ignored {counted(len(others), 'other metric')}: {listed(others)}")
    return table.only(rows == names.index(quantity))


def _columns_headed(table: Table, headings: tuple[str, ...], taken: set[int]) -> list[int]:
    columns = (index_of(heading, table.header) for heading in headings)
    return [column for column in columns if column is not None and column not in taken]


def _likeliest_column(table: Table, taken: set[int]) -> int:
    free = {
        at: text
        for at, text in enumerate(table.header)
        if at not in taken
        and rank_of(text)
        and (rank_of(text) == Preference.NAMED or not is_moment(table.first(at)))
    }
    has_longitude = any(_LONGITUDES & set(words_of(text)) for text in table.header)
    for at, text in list(free.items()):
        if has_longitude and words_of(text) == ["lat"]:
            del free[at]
    best = likeliest(list(free.values())) or _durations(table, taken)
    if not best:
        raise lacking(table, "delay")
    column = table.header.index(best[0])
    if _may_mean_otherwise(table, column):
        best = [text for text in free.values() if rank_of(text) >= Preference.VALUE]
    if len(best) > 1:
        raise doubt(table, "delay", best)
    return column


def _durations(table: Table, taken: set[int]) -> list[str]:
    """Headings such as `time_ms`, as ping calls the delay, where another column has the times."""
    if not any(is_moment(table.first(at)) for at in range(len(table.header))):
        return []
    return [
        text
        for at, text in enumerate(table.header)
        if at not in taken
        and parse_heading(text) == ("time", "ms")
        # The time since a start soon grows beyond any delay.
        and not any(re.match(r"\d{5}", table.texts[cell]) for cell in table.cells[[0, -1], at])
    ]


def _may_mean_otherwise(table: Table, column: int) -> bool:
    """`lat` may be a latitude, and `ping` a probe's number or its outcome."""
    words = words_of(table.header[column])
    if words == ["ping"]:
        return not any(re.search(r"\d[.,]\d", text) for text in table.distinct(column)[0])
    return words == ["lat"]


def check_not_latitude(table: Table, column: int, ends: list[int]) -> None:
    """Refuse a `lat` that never changes for a host."""
    if words_of(table.header[column]) != ["lat"] or parse_heading(table.header[column]).unit:
        return
    texts, values = table.distinct(column)
    for end in ends:
        names, hosts = table.distinct(end)
        if len(np.unique(hosts * len(texts) + values)) == len(names) <= len(hosts) / 2:
            cause = f"{quoted(table.header[column])} looks like the latitude of each host"
            raise table.error(None, f"{cause}; name the delays with delays.columns.delay")


def _rows_of_quantity(
    table: Table, values: int, wanted: str | None, taken: set[int]
) -> tuple[Table, str]:
    """Narrow the rows by each column that names quantities, such as a metric and its statistic."""
    columns = _stacking_columns(table, taken)
    heading = table.header[values]
    metric = next(iter(_columns_headed(table, ("metric",), taken)), None)
    if rank_of(heading) == Preference.VALUE:
        columns = list(dict.fromkeys([*_metric_column(table, wanted, taken), *columns]))
    elif parse_unit(heading) and metric is not None and is_other(table.first(metric)):
        columns = columns or [metric]  # "ms" alone does not make jitter a delay
    known = [name for column in columns for name in table.distinct(column)[0]]
    if wanted is not None and all(not same_name(wanted, name) for name in known):
        raise not_found(table, "delay", wanted, known or table.header)
    quantity = heading
    for column in columns:
        names = table.distinct(column)[0]
        if (chosen := None if wanted is None else index_of(wanted, names)) is None:
            if column != columns[0] and len(names) == 1:
                continue
            chosen = names.index(_likeliest_quantity(table, names))
        table = only_quantity(table, column, names[chosen])
        quantity = names[chosen] if column == columns[0] else quantity
    return table, quantity


def _metric_column(table: Table, wanted: str | None, taken: set[int]) -> list[int]:
    """The column that says what a `value` is, if there is one."""
    for column in _columns_headed(table, _QUANTITY_COLUMNS + _MAYBE_QUANTITY_COLUMNS, taken):
        heading = table.header[column].lower()
        names = table.distinct(column)[0]
        if wanted is None:
            tells = any(rank_of(name) > Preference.VALUE or is_other(name) for name in names)
        else:
            tells = index_of(wanted, names) is not None
        if tells or (heading in _QUANTITY_COLUMNS and not set(names) <= {"", "value"}):
            return [column]
    return []


def _stacking_columns(table: Table, taken: set[int]) -> list[int]:
    """The columns, under any heading, that hold the names of a delay and of other quantities."""
    found = []
    for at, heading in enumerate(table.header):
        is_metric, first = heading.lower() in _QUANTITY_COLUMNS, table.first(at)
        is_unit = parse_heading(heading).role == "unit"
        is_free = not (at in taken or is_unit or may_be_end(heading) or parse_legend(first))
        if is_free and (is_metric or is_quantity_word(first)):
            names = table.distinct(at)[0]
            is_mixed = len(names) > 1 and any(map(rank_of, names))
            if is_mixed and (is_metric or all(map(is_quantity_word, filter(None, names)))):
                found.append(at)
    return found


def _likeliest_quantity(table: Table, names: list[str]) -> str:
    best = [name for name in names if name in PROBES_OWN] or likeliest(names)
    if len(best) > 1:
        raise doubt(table, "delay", best)
    if not best:
        advice = "export one, or name it with delays.columns.delay"
        if any(name.endswith(("_sum", "_count", "_bucket")) for name in names):
            advice = "these are counters, so query rate(..._sum[1m]) / rate(..._count[1m])"
        raise table.error(None, f"none of {listed(names)} is known as a delay; {advice}")
    return best[0]
