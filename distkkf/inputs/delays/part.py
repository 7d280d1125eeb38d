"""The measurements of one file, before names are settled among all the files."""

from dataclasses import dataclass, replace

import numpy as np

from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.values import Delays
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.records import Records
from distkkf.inputs.table import Table, Text
from distkkf.inputs.times import Times, read_times
from distkkf.network.names import Pair
from distkkf.support.arrays import Ints
from distkkf.support.text import place


@dataclass(frozen=True, eq=False)
class Part:
    """One file's measurements, with what is needed to check that it fits the other files."""

    format: str
    records: Records  # described without the unit
    units: frozenset[str]  # those that something states
    source_by_name: str | None = None  # as in Reading
    named_after: str = ""


def records_of(
    table: Table,
    times: list[int],
    pairs: list[Pair],
    paths: Ints,
    delays: Delays,
    description: str,
    file: File,
) -> tuple[Records, Table]:
    """Also return the rows that are left: those whose time is not torn.

    `paths` broadcasts to the delays. With no time column, the rows are the slots.
    """
    (rows, width), delays_ms = delays.ms.shape, delays.ms
    paths = np.broadcast_to(paths, delays_ms.shape)
    seconds, doubt = Times(np.arange(rows, dtype=float))
    if times:
        seconds, doubt = read_times(table, times, paths[:, 0], len(file.among.paths) < 2)
    if not (kept := ~np.isnan(seconds)).all():
        table, seconds, paths, delays_ms = (
            table.only(kept),
            seconds[kept],
            paths[kept],
            delays_ms[kept],
        )
    # Only the line numbers outlive the table.
    lines = replace(
        table, path=Text(str(table.path), ""), texts=[], cells=np.empty((0, 0), np.intp)
    )
    records = Records(
        place(table.path),
        pairs,
        paths.ravel(),
        np.repeat(seconds, width),
        delays_ms.ravel(),
        not times or parse_heading(table.header[times[0]]).role == "slot",
        description,
        lambda at: lines.place(at // width),
        doubt,
    )
    return records, table
