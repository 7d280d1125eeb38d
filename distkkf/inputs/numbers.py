"""Numbers in table cells: decimal points or commas, thousands marks, units and missing values."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from itertools import compress

import numpy as np

from distkkf.inputs.arrow import Texts
from distkkf.inputs.headings import MS_PER_UNIT, parse_unit
from distkkf.inputs.table import Table
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError
from distkkf.support.text import listed, quoted

_MISSING = re.compile(r"|\*+|#?n/?a|[+-]?(nan|inf|infinity|∞)|null|none|nat|<na>")
_PROBABLY_MISSING = re.compile(r"[-?.—]+|time ?out|lost|unreachable|#[a-z/0]+[!?]")
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"(e[+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_SURE_DECIMAL = re.compile(r"-?\d+([.,])(\d{1,2}|\d{4,})")
_DURATIONS = (  # as pandas and Python write them; and in ISO 8601
    re.compile(r"(?:(-?\d{1,9}) days?,? \+?)?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)"),
    re.compile(r"p(?=.)(?:(\d{1,9})d)?(?:t(?:(\d{1,9})h)?(?:(\d{1,9})m)?(?:(\d+(?:\.\d+)?)s)?)?"),
)
_UNIT_SUFFIX = re.compile(r"(.*\d) ?([^\W\d][^\d]*|%)")


def read_numbers(
    table: Table,
    columns: Sequence[int],
    units: Mapping[str, float] | None = None,
    missing: Collection[str] = (),
    advice: str = "",
) -> tuple[Floats, Floats]:
    """Parse columns that share one decimal mark. Both results are rows × columns.

    Return the values, NaN where missing, and the factor that `units` gives for the unit written in
    each cell, NaN where there is none.
    """
    cells = table.cells[:, columns]
    factors = np.full(len(table.texts), np.nan)
    markers = {_normalise(marker) for marker in missing}
    values = np.full(len(table.texts), np.nan)
    used = np.flatnonzero(np.bincount(cells.ravel()))
    parsed = used[:0]
    if isinstance(table.texts, Texts):
        values[(words := len(table.texts.words)) :] = table.texts.numbers
        used, parsed = used[used < words], used[used >= words]
    numerals = table.texts_of(used)
    is_numeral = np.fromiter(map(bool, map(_PLAIN.fullmatch, numerals)), bool, len(used))
    odd, doubtful = np.flatnonzero(~is_numeral), []
    values[used[is_numeral]] = list(map(float, compress(numerals, is_numeral.tolist())))
    for at, cell in zip(odd.tolist(), used[odd].tolist(), strict=True):
        text = _normalise(numerals[at])
        if text in markers or _MISSING.fullmatch(text):
            continue
        if _PROBABLY_MISSING.fullmatch(text):
            doubtful.append(cell)
        elif units is MS_PER_UNIT and (duration_ms := _duration_ms(text)) is not None:
            values[cell], factors[cell] = duration_ms, 1.0
        else:
            suffixed = _UNIT_SUFFIX.fullmatch(_normalise(numerals[at], keep_case=True))
            if units and suffixed and (unit := parse_unit(suffixed[2]) or suffixed[2]) in units:
                text, factors[cell] = suffixed[1].lower(), units[unit]
            numerals[at], is_numeral[at], values[cell] = text, True, _parse(text, ".")
    if doubtful:
        texts = listed(sorted({table.texts[cell] for cell in doubtful}))
        table.warn(_locate(table, columns, doubtful)[0], f"took {texts} as missing, here and below")
    used, numerals = used[is_numeral], list(compress(numerals, is_numeral.tolist()))
    if table.separator == ";" or "," in "".join(numerals) or not np.isfinite(values[used]).all():
        used, numerals = np.append(used, parsed), numerals + table.texts_of(parsed)
        values[used] = _with_one_mark(table, columns, used, numerals, values[used], advice)
    return values[cells], factors[cells]


def _duration_ms(text: str) -> float | None:
    for form in _DURATIONS:
        if len(text) < 60 and (match := form.fullmatch(text)):
            days, hours, minutes, seconds = map(Decimal, match.groups("0"))
            return float((((days * 24 + hours) * 60 + minutes) * 60 + seconds) * 1000)
    return None


def _normalise(text: str, keep_case: bool = False) -> str:
    text = unicodedata.normalize("NFKC", text).strip(" \x00").replace("−", "-")
    return text if keep_case else text.lower()


def _parse(numeral: str, decimal: str) -> float:
    """The value of a numeral under one decimal mark, or NaN if it has none."""
    if decimal == "." and _PLAIN.fullmatch(numeral):
        return float(numeral)
    if not _NUMBER[decimal].fullmatch(numeral):
        return math.nan
    return float(re.sub(rf"[^\de+\-{decimal}]", "", numeral).replace(",", "."))


def _with_one_mark(
    table: Table,
    columns: Sequence[int],
    cells: Ints,
    numerals: list[str],
    point: Floats,
    advice: str,
) -> Floats:
    """Parse with the one decimal mark that fits every numeral. `point` is how a point reads."""

    def error(among: np.ndarray, cause: str) -> InputError:
        row, shown = _locate(table, columns, cells[among].tolist())
        return table.error(row, f"{shown} {cause}")

    if np.isinf(point).any():
        raise error(np.isinf(point), "is too large")
    has_commas = "," in "".join(numerals)
    comma = np.array([_parse(numeral, ",") for numeral in numerals])
    not_point, not_comma = np.isnan(point), ~np.isfinite(comma)
    if (not_point & not_comma).any():
        raise error(not_point & not_comma, f"is not a number{advice}")
    if not_point.any() and not_comma.any():
        rarer = min(not_point, not_comma, key=np.count_nonzero)
        raise error(rarer, "has another decimal mark than other cells; use one mark throughout")
    if not_point.any() or not_comma.any() or (point == comma).all():
        return comma if not_point.any() else point
    # Nothing in these columns decides it, but the numbers in other columns may.
    marks = {match[1] for text in table.texts if (match := _SURE_DECIMAL.fullmatch(text))}
    if len(marks) == 1:
        mark = "comma" if marks == {","} else "point"
    elif table.separator == ";":
        mark = "comma" if has_commas else "point"
    else:
        raise error(
            point != comma,
            "may hold a decimal comma or a thousands mark; write decimal points and no such marks",
        )
    row, shown = _locate(table, columns, cells[point != comma].tolist())
    table.warn(row, f"{shown} can be read two ways; took the {mark} as the decimal mark")
    return comma if mark == "comma" else point


def _locate(table: Table, columns: Sequence[int], cells: list[int]) -> tuple[int, str]:
    """The first row that holds one of these cells, and words that point to it."""
    row, at = divmod(int(np.isin(table.cells[:, columns], cells).argmax()), len(columns))
    text = table.texts[table.cells[row, columns[at]]]
    return row, f"{quoted(text)} under {quoted(table.header[columns[at]])}"
