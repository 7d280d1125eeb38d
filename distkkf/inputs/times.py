"""The time column of a delay file, as seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from distkkf.inputs.clock_change import HOUR_S, in_row_order, repeated_hour_s
from distkkf.inputs.damage import MOST_OF_A_TABLE, report_damage
from distkkf.inputs.headings import CLOCK_MS_PER_UNIT, parse_heading
from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import Table, in_order_of_appearance
from distkkf.inputs.zones import offsets_s, without_zone, zone_in
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import quoted

_DAY_S = 86_400
_SPREADSHEET_EPOCH_DAYS = 25_569  # 1 January 1970
_NUMERIC = re.compile(r"[+\-−]?\d[\d\s,]*(\.\d*)?([eE][+-]?\d+)?|\d{1,3}(\.\d{3})+(,\d+)?")
_COMPACT_DATE = re.compile(
    r"(?P<date>(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01]))"
    r"(?P<clock>([01]\d|2[0-3])([0-5]\d([0-5]\d(\.?\d{3}|\.\d+)?)?)?)?(\.0)?"
)
_CLOCK = re.compile(
    r"T?(?<!\d)(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(:(?P<second>[0-6]\d([.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT)?\s*(?P<offset>[+-]\d\d(:?\d\d)?|(?<=[CT])[+-]\d(:\d\d)?)?"
)
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+(09|1\d)")
_MOMENT = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d($|[T ])|.{6,30}[T ]\d\d?:\d\d(?!\w)|1\d{9}(\d{3}){0,3}([.,]\d+)?$"
)
_WEEKDAY = re.compile(r"\b(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*")
_DATE_FORMATS = (
    *("", "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d"),
)
_USE_ISO = "write times as in 2024-03-01T10:00:00Z"


class Times(NamedTuple):
    """The time of each row of a table, in seconds."""

    seconds: Floats  # NaN for a row whose time is torn
    doubt: str = ""  # why the date may be another, although the times are rightly spaced


def is_moment(text: str) -> bool:
    """Whether a cell looks like a date or an epoch time, and not like a name or a count."""
    return bool(_MOMENT.match(text))


def read_times(table: Table, columns: list[int], paths: Ints, is_alone: bool = True) -> Times:
    """Read each row's time from one column, or from a date and a time column.

    `is_alone` says that no other file's times must agree with these.
    """
    middle = table.texts[table.cells[len(table.cells) // 2, columns[0]]]
    is_numeric = len(columns) == 1 and _NUMERIC.fullmatch(middle)
    if is_numeric and not _COMPACT_DATE.fullmatch(middle) and not _ROUNDED.fullmatch(middle):
        return Times(_numeric_times_s(table, columns[0]))
    texts, rows = table.distinct(columns[0])
    if len(columns) > 1:
        clocks, clock_rows = table.distinct(columns[1])
        codes, rows = np.unique(rows * len(clocks) + clock_rows, return_inverse=True)
        order, rows = in_order_of_appearance(rows, len(codes))
        texts = [f"{texts[c // len(clocks)]} {clocks[c % len(clocks)]}" for c in codes[order]]
    first_rows = dict(zip(texts, np.unique(rows, return_index=True)[1].tolist(), strict=True))
    for blank in {"", " "} & first_rows.keys():
        raise table.error(first_rows[blank], f"no time under {quoted(table.header[columns[0]])}")
    if all(map(_ROUNDED.fullmatch, texts)):
        cause = f"a spreadsheet has rounded the times, as in {quoted(texts[0])}; export them again"
        raise table.error(0, cause)
    if is_numeric and not all(map(_COMPACT_DATE.fullmatch, texts)):
        return Times(_numeric_times_s(table, columns[0]))
    passes_s, doubt, is_zoned = _calendar_times(
        table, first_rows, zone_in(table.header[columns[-1]])
    )
    times_s, second_s = passes_s[rows].T
    is_whole = ~np.isnan(times_s)
    _report_torn(table, columns[0], ~is_whole)
    whole = table.only(is_whole), times_s[is_whole], paths[is_whole]
    if (times_s < second_s).any():
        times_s[is_whole] = _settled(*whole, second_s[is_whole])
    elif not is_zoned:
        times_s[is_whole] = _past_clock_change(*whole, is_alone)
    backwards = np.diff(times_s) < -_DAY_S / 2
    if times_s.min() >= 0 and times_s.max() < _DAY_S and backwards.any():
        cause = f"the clock seems to pass midnight, but there is no date; {_USE_ISO}"
        raise table.error(int(backwards.argmax()) + 1, cause)
    return Times(times_s, doubt)


def _report_torn(table: Table, column: int, is_torn: Mask) -> None:
    texts, lines = table.texts_of(table.cells[is_torn, column]), table.lines[is_torn].tolist()
    cause = f"is not a time, or not written like the others; {_USE_ISO}"
    damaged = [(line, f"{quoted(text)} {cause}") for line, text in zip(lines, texts, strict=True)]
    report_damage(table.path, damaged, len(is_torn), table.warnings, MOST_OF_A_TABLE)


def _settled(table: Table, first_s: Floats, paths: Ints, second_s: Floats) -> Floats:
    if (times_s := in_row_order(first_s, second_s, paths)) is None:
        cause = "the clocks show this hour twice, and the order of the rows does not tell which"
        raise table.error(int((first_s < second_s).argmax()), f"{cause}; {_USE_ISO}")
    return times_s


def _past_clock_change(table: Table, local_s: Floats, paths: Ints, is_alone: bool) -> Floats:
    """Keep times with no zone running on, where their clock is put back."""
    if (start_s := repeated_hour_s(local_s, paths)) is None:
        return local_s
    first_s, second_s = (local_s + HOUR_S * (local_s >= at) for at in (start_s + HOUR_S, start_s))
    if (times_s := in_row_order(first_s, second_s, paths)) is None:
        return local_s
    what = (
        "so an hour was added to the times after it" if is_alone else "so two hours fall into one"
    )
    table.warn(
        int(((times_s > local_s) & (first_s < second_s)).argmax()),
        f"the clock is put back an hour here, {what}; name the zone, as in 'time (Europe/Berlin)'",
    )
    return times_s if is_alone else local_s


def _numeric_times_s(table: Table, column: int) -> Floats:
    times = read_numbers(table, [column])[0][:, 0]
    if (bad := ~(np.abs(times) < 1e20)).any():
        row = int(bad.argmax())
        text, heading = table.texts[table.cells[row, column]], quoted(table.header[column])
        raise table.error(
            row, f"{quoted(text)} is not a time" if text else f"no time under {heading}"
        )
    role, unit = parse_heading(table.header[column])
    typical = np.median(times)
    is_torn = (times < typical / 2) | (times > typical * 2)  # it has lost or gained a digit
    if is_moment(f"{typical:.0f}") and is_torn.mean() <= MOST_OF_A_TABLE:
        _report_torn(table, column, is_torn)
        times[is_torn] = np.nan
    if unit in CLOCK_MS_PER_UNIT:
        return times * CLOCK_MS_PER_UNIT[unit] / 1e3
    steps = np.diff(np.unique(times))
    # Spreadsheets count days since 1900; seconds of that size would be probed far less densely.
    if role != "slot" and 30_000 < typical < 60_000 and len(steps) and np.median(steps) < 0.05:
        table.warn(0, "read the times as spreadsheet dates; head the column 'time_s' for seconds")
        return np.round((times - _SPREADSHEET_EPOCH_DAYS) * _DAY_S)
    # Since 1973, epoch seconds, milliseconds, microseconds and nanoseconds have not overlapped.
    return times / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], typical)


def _calendar_times(
    table: Table, first_rows: dict[str, int], heading_zone: str
) -> tuple[Floats, str, bool]:
    """Return the seconds at which a clock first and last shows each text, as texts × 2.

    Also return any doubt, and whether a zone is given. A time without one is taken as it stands.
    """
    texts = list(first_rows)
    zones = [""] * len(texts)
    try:
        parts = list(map(_split_iso, texts))
    except ValueError:
        zones, bare = list(map(zone_in, texts)), list(map(without_zone, texts))
        try:
            parts = [_split_iso(text.strip()) for text in bare]
        except ValueError:
            parts = list(map(_split_clock, bare))
    dates: dict[str, tuple[str, int]] = {}
    for text, (date, _, _) in zip(texts, parts, strict=True):
        if date not in dates:
            dates[date] = text, first_rows[text]
    midnights_s, doubt = _midnights_s(table, dates)
    times_s, zoned = [], parts[0][2] or bool(zones[0])
    for text, (date, seconds, has_offset), zone in zip(texts, parts, zones, strict=True):
        time_s, offsets = midnights_s.get(date, np.nan) + seconds, (0.0, 0.0)
        if date in midnights_s and (has_offset or bool(zone)) != zoned:
            cause = f"only some times have a time zone, see {quoted(text)}; {_USE_ISO}"
            raise table.error(first_rows[text], cause)
        if date in midnights_s and not has_offset and (zone or heading_zone):
            try:
                offsets = offsets_s(zone or heading_zone, time_s)
            except ValueError as error:
                cause = f"{quoted(text)}: {error}; {_USE_ISO}"
                if zone:
                    raise table.error(first_rows[text], cause) from None
                doubt = doubt or f"{table.place(first_rows[text])}: {cause}"
        times_s.append((time_s - offsets[0], time_s - offsets[1]))
    return np.array(times_s), doubt, zoned or bool(heading_zone)


def _split_iso(text: str) -> tuple[str, float, bool]:
    """As `_split_clock`, for ISO 8601: the seconds then hold the date too."""
    if compact := _COMPACT_DATE.fullmatch(text):
        clock = (compact["clock"] or "").replace(".", "").ljust(7, "0")
        text = f"{compact['date']}T{clock[:6]}.{clock[6:]}"
    time = datetime.fromisoformat(text)
    return "", time.replace(tzinfo=time.tzinfo or UTC).timestamp(), time.tzinfo is not None


def _split_clock(text: str) -> tuple[str, float, bool]:
    """Return the date's text, the seconds since its midnight, and whether a zone is given."""
    text = _WEEKDAY.sub("", text.upper())
    clock = _CLOCK.search(text)
    if clock is None:
        return text, 0.0, False
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "PM")
    minutes = 60 * hour + int(clock["minute"])
    if offset := re.sub(r"^(.)(\d)\b", r"\g<1>0\2", clock["offset"] or "").replace(":", ""):
        minutes -= int(offset[0] + "1") * (60 * int(offset[1:3]) + int(offset[3:] or 0))
    seconds = 60 * minutes + float((clock["second"] or "0").replace(",", "."))
    return f"{text[: clock.start()]} {text[clock.end() :]}", seconds, bool(offset or clock["zone"])


def _midnights_s(table: Table, dates: dict[str, tuple[str, int]]) -> tuple[dict[str, float], str]:
    """Read all dates in one format. `dates` gives the first cell and row in which each occurs.

    Dates that do not fit it are left out. Also return any doubt on that format.
    """

    def error(date: str, cause: str) -> InputError:
        text, row = dates[date]
        return table.error(row, f"{quoted(text)} {cause}; {_USE_ISO}")

    readings: dict[str, dict[str, float]] = {form: {} for form in _DATE_FORMATS}
    for date in dates:
        fields, fits = " ".join(re.findall(r"[^\W_]+", date)), {}
        for form in readings:
            with suppress(ValueError):
                if "." not in date or not form.startswith("%m"):  # dots never put the month first
                    fits[form] = datetime.strptime(fields, form).replace(tzinfo=UTC).timestamp()
        for form, midnight_s in fits.items():
            readings[form][date] = midnight_s
        readings = {form: readings[form] for form in fits} or readings
    first, *others = readings.values()
    if "" in readings and first:
        return dict.fromkeys(first, 0.0), ""
    # A run needs only the spacing, so a trace within one day can be run either way.
    doubt = ""
    for other in others if first else ():
        shifts_s = {date: other[date] - first[date] for date in first}
        for date, shift_s in shifts_s.items():
            if shift_s != next(iter(shifts_s.values())):
                raise error(date, "may have the day or the month first")
            if shift_s and not doubt:
                doubt = str(error(date, "may have the day or the month first"))
    return first, doubt
