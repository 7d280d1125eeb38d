"""A table with a row for each measurement: what every format but the wide one comes down to."""

from dataclasses import replace

import numpy as np

from distkkf.inputs.delays.choice import index_of, lacking, named_column
from distkkf.inputs.delays.clashes import check_not_pooled, check_one_series
from distkkf.inputs.delays.delay_column import check_not_latitude, find_delay, unstacked
from distkkf.inputs.delays.end_columns import ENDS, find_ends, may_be_end
from distkkf.inputs.delays.file import File, NoDelaysError
from distkkf.inputs.delays.legends import delay_legends, parse_legend, path_column
from distkkf.inputs.delays.part import Part, records_of
from distkkf.inputs.delays.pattern import moment_in
from distkkf.inputs.delays.quantities import Preference, rank_of, unit_of
from distkkf.inputs.delays.reading import TABLE, Reading, with_columns
from distkkf.inputs.delays.time_column import (
    TimeColumns,
    find_times,
    settle,
    unnamed_time,
    without_summary_rows,
)
from distkkf.inputs.delays.values import agree, ms_per, read_delays, unit_unless_overruled
from distkkf.inputs.headings import parse_heading, parse_unit
from distkkf.inputs.table import Table
from distkkf.network.names import Pair, split_port
from distkkf.support.arrays import Floats, Ints
from distkkf.support.text import quoted


def read_long(reading: Reading, file: File) -> Part:
    settings, wanted = file.settings, file.settings.columns.delay
    table, known = _given_columns(reading, file)
    width, legends = len(reading.table.header), _legend_column(table, known)
    in_legends = legends is not None and index_of(wanted or "", table.header) is None
    delay_name = (None if in_legends else wanted) or reading.columns.get("delay")
    table, delay, quantity = find_delay(table, delay_name, {*known.values()})
    if reading.is_series:
        texts, rows = table.distinct(delay)
        if texts == [""]:
            raise NoDelaysError(f"{table.place()}: every delay is missing")
        table = _without_foreign_rows(table, np.array(list(map(bool, texts)))[rows])

    free = [at for at in range(width) if at not in {*known.values(), delay, legends}]
    found = TimeColumns([known["time"]], None) if "time" in known else find_times(table, free)
    if not found.clock:
        found = found._replace(clock=unnamed_time(table, free) if found.slot is None else [])
    timing = [at for at in (*found.clock, found.slot) if at is not None]
    table = without_summary_rows(table, timing[0] if timing else 0)

    given = {end: known[end] for end in ENDS if end in known}
    ends = list(find_ends(table, given, {delay, *timing})) if legends is None else [legends]
    table = table.without_torn_rows([*timing, *ends, delay], ends)
    if delay_name and index_of(delay_name, table.header) == delay:
        table = unstacked(table, delay, [*timing, *ends])

    factors = np.full((1, 1), np.nan)
    if legends is None:
        pairs, paths = table.paths(*ends)
        if not wanted:
            check_not_latitude(table, delay, ends)
    else:
        table, pairs, paths, factors, named = _by_legend(
            table, legends, wanted if in_legends else None
        )
        quantity = named or quantity
    if not (times := settle(table, found, paths, settings.bin_s is not None)):
        raise lacking(table, "time")

    unit_column = _unit_column(table, {*times, *ends, delay}, settings.unit)
    stated = _stated_factors(table, delay, unit_column, settings.unit)
    factors = agree(table, stated, factors, "the header")
    implied = reading.unit
    if not implied and quantity != table.header[delay]:
        implied = unit_unless_overruled(table, quantity, unit_of(quantity), settings.unit)
    delays = read_delays(table, [delay], settings, factors, implied, reading.lost)
    if reading.format == TABLE:
        table.ignore_other_columns([*times, *ends, delay, unit_column])

    def shown(columns: list[int]) -> str:
        headings = (quoted(table.header[at]) if at < width else "by file name" for at in columns)
        return " and ".join(headings)

    roles = zip(ENDS if legends is None else ["path"], ends, strict=True)
    description = (
        f"{'long' if reading.format == TABLE else reading.format}: time {shown(times)}, "
        f"{', '.join(f'{role} {shown([at])}' for role, at in roles)}, delay {quoted(quantity)}"
    )
    records, table = records_of(table, times, pairs, paths[:, None], delays, description, file)
    is_bare_value = rank_of(table.header[delay]) == Preference.VALUE
    is_all_named = all(name or role in file.from_name for role, name in settings.columns)
    if reading.is_series or (is_bare_value and not is_all_named):
        check_one_series(table, records, {delay, *times})
    elif reading.format == TABLE:
        check_not_pooled(table, records, {delay, *timing, *ends}, only_warn=is_all_named)
    if "source" in file.from_name or settings.columns.source:
        return Part(reading.format, records, delays.units)
    return Part(reading.format, records, delays.units, reading.source_by_name, reading.named_after)


def _given_columns(reading: Reading, file: File) -> tuple[Table, dict[str, int]]:
    """The columns that the settings, the file's name or the format settle, in that order."""
    table, known = reading.table, {}
    guessed = {"source": reading.source_by_name} if reading.source_by_name else {}
    for role in "time", *ENDS:
        name, text = getattr(file.settings.columns, role), {**guessed, **file.from_name}.get(role)
        if text is not None and not name:
            is_slot = role == "time" and text.isdecimal() and len(text) < 8
            heading = "slot" if is_slot else role
            known[role] = len(table.header)
            table = with_columns(
                table, [{heading: moment_in(text) or text if role == "time" else text}]
            )
        elif name:
            known[role] = named_column(reading.table, role, name)
    for role, heading in reading.columns.items():
        column = index_of(heading, reading.table.header)
        if (
            role != "delay"
            and role not in known
            and column is not None
            and column not in known.values()
        ):
            known[role] = column
    if len(set(known.values())) < len(known):
        raise table.error(None, "delays.columns names one column for two things")
    return table, known


def _legend_column(table: Table, known: dict[str, int]) -> int | None:
    """The column that names whole paths, unless the ends have columns of their own."""
    roles = [parse_heading(text).role for text in table.header]
    if set(ENDS) <= {*roles, *known} or set(ENDS) & set(known):
        return None
    if "path" in roles:
        column = table.find("path")
    else:
        found = [at for at in range(len(roles)) if parse_legend(table.first(at))]
        column = found[0] if len(found) == 1 else None
    if column is None or _has_other_ends(table, column):
        return None
    return column


def _has_other_ends(table: Table, column: int) -> bool:
    """Whether two columns such as `host` and `url` name hosts that this one does not mention."""
    others = [at for at, text in enumerate(table.header) if at != column and may_be_end(text)]
    legend = parse_legend(table.first(column))
    is_headed_path = parse_heading(table.header[column]).role == "path"
    if len(others) < 2 or (legend and is_headed_path):
        return False
    hosts = [split_port(table.first(at))[0] for at in others]
    return not legend or not any(host in end for host in hosts for end in legend.ends)


def _by_legend(
    table: Table, column: int, wanted: str | None
) -> tuple[Table, list[Pair], Ints, Floats, str]:
    legends, rows = path_column(table, column)
    kept, quantity = delay_legends(table, legends, wanted, np.bincount(rows).tolist())
    index = {pair: at for at, pair in enumerate(dict.fromkeys(pair for pair, _ in kept.values()))}
    paths, factors = np.full(len(legends), -1), np.full(len(legends), np.nan)
    for at, (pair, unit) in kept.items():
        paths[at], factors[at] = index[pair], ms_per(table, None, unit)
    keep = paths[rows] >= 0
    return table.only(keep), list(index), paths[rows[keep]], factors[rows[keep], None], quantity


def _without_foreign_rows(table: Table, has_delay: np.ndarray) -> Table:
    """Drop the rows of measurements that hold no delay, and the labels that only they have."""
    if (column := index_of("_measurement", table.header)) is not None:
        rows = table.distinct(column)[1]
        table = table.only(np.isin(rows, rows[has_delay]))
    is_filled = np.array(list(map(bool, table.texts)))[table.cells].sum(axis=0) > 0
    return replace(
        table, header=[h * bool(f) for h, f in zip(table.header, is_filled, strict=True)]
    )


def _unit_column(table: Table, taken: set[int], named_unit: str | None) -> int | None:
    """The column that gives each row's unit. A `unit` may also be a device or a department."""
    header = ["" if at in taken else text for at, text in enumerate(table.header)]
    for at, text in enumerate(header):
        if named_unit and parse_heading(text).role == "unit":
            holds_units = any(map(parse_unit, table.distinct(at)[0]))
            header[at] = text if holds_units else ""
    return replace(table, header=header).find("unit")


def _stated_factors(
    table: Table, delay: int, unit_column: int | None, named_unit: str | None
) -> Floats:
    heading = table.header[delay]
    unit = parse_heading(heading).unit or unit_of(heading)
    unit = unit_unless_overruled(table, heading, unit, named_unit)
    factors = np.full((1, 1), ms_per(table, None, unit))
    if unit_column is None:
        return factors
    units, rows = table.distinct(unit_column)
    firsts = np.unique(rows, return_index=True)[1].tolist()
    by_unit = np.array([ms_per(table, row, unit) for row, unit in zip(firsts, units, strict=True)])
    return agree(table, factors, by_unit[rows, None], "the header")
