"""Reports of `mtr --csv`, one after another: the delay is that of the hop that is the target."""

import re
from dataclasses import replace

import numpy as np

from distkkf.inputs.delays.choice import index_of
from distkkf.inputs.delays.file import File
from distkkf.inputs.delays.reading import Reading
from distkkf.inputs.table import Table, Text, read_table
from distkkf.network.names import loose_name
from distkkf.support.text import listed, quoted

_NEEDED = ("Mtr_Version", "Start_Time", "Host", "Hop", "Ip")
_DELAYS = ("Last", "Avg", "Best", "Wrst", "Gmean")
_ADDRESS = re.compile(r"[\d.]+|.*:.*")


def read(file: File) -> Reading | None:
    if (at := file.top.find(_NEEDED[0])) < 0:
        return None
    # Each report repeats the header. Another one would shift the columns, and stays to be refused.
    start, end = file.text.rfind("\n", 0, at) + 1, file.text.find("\n", at) + 1
    rest = file.text[end:].replace(file.text[start:end], "\n") if end else file.text
    text = Text(file.origin, file.text[:end] + rest)
    expected = f"mtr's header with {', '.join(_NEEDED)}"
    table = read_table(
        text,
        lambda row: 2 * ({*_NEEDED} <= {*map(str.strip, row)}),
        expected,
        file.warnings,
        is_log=True,
    )
    if any("MTR." in title for title in table.titles):
        raise table.error(
            None, "a report comes before mtr's own header; put that on the first line"
        )
    columns = {"time": "Start_Time", "target": "Host", "delay": "Avg"}
    if "Avg" not in table.header and not file.settings.columns.delay:
        raise table.error(None, "the reports have no 'Avg'; set delays.columns.delay")
    table = table.without_torn_rows(
        [at for at, name in enumerate(table.header) if name in (*_NEEDED, *_DELAYS)]
    )
    return Reading("mtr", _last_hops(table, file), columns, "ms", (0,), source_by_name=file.stem)


def _last_hops(table: Table, file: File) -> Table:
    """Keep a row for each report, with no delays if it did not reach its target."""
    starts, hosts, hops, ips = (table.column(table.header.index(name)) for name in _NEEDED[1:])
    source = index_of(file.settings.columns.source or "Status", table.header)
    sources = hosts if source is None else table.column(source)
    last: dict[tuple[str, str, str], int] = {}
    reached: dict[tuple[str, str, str], int] = {}
    nearest: dict[tuple[str, ...], int] = {}  # a target may answer at several hops
    for row, report in enumerate(zip(starts, hosts, sources, strict=True)):
        if not hops[row].isdecimal() or len(hops[row]) > 3:
            raise table.error(row, f"{quoted(hops[row])} is not the number of a hop")
        nearest.setdefault((*report, ips[row]), row)
        if report not in last or int(hops[row]) > int(hops[last[report]]):
            last[report] = row
        if loose_name(hosts[row]) in map(loose_name, re.split(r"[ ()]", ips[row])):
            reached.setdefault(report, row)
    ends: dict[str, set[str]] = {}
    for report, row in last.items():
        if report not in reached and ips[row] != "???":
            ends.setdefault(hosts[row], set()).add(ips[row])
    # mtr prints addresses or reverse names, which need not be the name that it was given.
    ends = {host: ends[host] for host in ends.keys() - {host for _, host, _ in reached}}
    if not reached and ends and all(len(ends[h]) == 1 and not _ADDRESS.fullmatch(h) for h in ends):
        table.warn(None, f"no hop is named like {listed(sorted(ends))}; took the last hop for it")
        reached = {
            report: nearest[*report, ips[row]] for report, row in last.items() if ips[row] != "???"
        }
    elif ends:
        cause = f"no hop is named like {listed(sorted(ends))}"
        if not reached:
            raise table.error(None, f"{cause}; run mtr -n on the target's address")
        table.warn(None, f"{cause}, so those reports count as lost")
    table = table.only(np.array([reached.get(report, row) for report, row in last.items()]))
    lost = np.array([report not in reached for report in last])
    table.cells[np.ix_(lost, np.isin(table.header, _DELAYS))] = len(table.texts)
    return replace(table, texts=[*table.texts, ""])
