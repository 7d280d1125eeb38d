"""Several values for one path and time: probes that may be averaged, or different things."""

import re

import numpy as np

from distkkf.inputs.delays.quantities import is_quantity_word
from distkkf.inputs.delays.time_column import may_be_time
from distkkf.inputs.headings import words_of
from distkkf.inputs.records import Records
from distkkf.inputs.table import Table
from distkkf.network.names import listed_paths
from distkkf.support.text import listed

_COUNTER = re.compile(
    r"|.*seq(uence)?( \w+)?|(probe|ping|packet|sample|reply) (n|no|nr|num|number|index|idx)|"
    r"n|i|k|no|nr|id|idx|index|row|probe|ping|sample|attempt|try|trial|run|rep(eat|etition)?|"
    r"iter(ation)?|unnamed \d+"
)
_SETTINGS = {"hop", "hops", "ttl", "size", "bytes"}  # quantities that change what is measured
_MOST_KINDS = 64  # a column with more, and few repeats, identifies rows


def check_one_series(table: Table, records: Records, used: set[int]) -> None:
    """Refuse two series of one path, which would be averaged although they measure two things."""
    if len(clashes := records.clashes()):
        labels = [at for at, text in enumerate(table.header) if text not in ("", "table")]
        apart = [at for at in labels if at not in used and _differs(table, at, clashes[:1])]
        row = int(clashes[0, 1])
        cause = _clash(table, records, row, apart)
        raise table.error(row, f"{cause}; export one series for each path, or set delays.columns")


def check_not_pooled(table: Table, records: Records, used: set[int], only_warn: bool) -> None:
    """Refuse a table in which another column, such as a hop, regularly tells such rows apart.

    A user who has named every column has said what a measurement is, and is only warned.
    """
    labels = [at for at, text in enumerate(table.header) if at not in used and _is_label(text)]
    if labels and len(clashes := records.clashes()) > len(records.time) / 10:
        most = max(_MOST_KINDS, len(records.time) / 2)
        apart = [at for at in labels if _differs(table, at, clashes)]
        if apart := [at for at in apart if len(table.distinct(at)[0]) <= most]:
            row = int(clashes[0, 1])
            cause = _clash(table, records, row, apart)
            if not only_warn:
                advice = "or to average them name all four of delays.columns"
                raise table.error(row, f"{cause}; export one series for each path, {advice}")
            table.warn(row, f"{cause}; such values are averaged")


def _is_label(heading: str) -> bool:
    words = words_of(heading)
    if _COUNTER.fullmatch(" ".join(words)) or may_be_time(heading):
        return False
    return bool(_SETTINGS & set(words)) or not is_quantity_word(heading)


def _differs(table: Table, column: int, clashes: np.ndarray) -> bool:
    ones, others = table.distinct(column)[1][clashes.T]
    return bool((ones != others).mean() > 0.2)


def _clash(table: Table, records: Records, row: int, apart: list[int]) -> str:
    cause = f"{listed_paths([records.pairs[records.path[row]]])} has two values at one time"
    if apart:
        cause += f", which differ in {listed(table.header[at] for at in apart)}"
    return cause
