"""RIPE Atlas results of ping and traceroute measurements, as JSON or flattened into a table."""

from dataclasses import replace
from statistics import fmean

import numpy as np

from distkkf.inputs.delays.file import File, NoDelaysError
from distkkf.inputs.delays.reading import Reading, Row
from distkkf.inputs.formats.json_text import Object, Objects, cell
from distkkf.inputs.table import Table
from distkkf.support.text import counted, listed, quoted

_KEPT = ("timestamp", "prb_id", "from", "dst_addr", "addr")


def read_json(objects: Objects) -> Reading | None:
    if not {"prb_id", "msm_id"} <= objects.first.keys():
        return None

    def rows_of(result: Object) -> list[Row]:
        row = {key: cell(result.get(key)) for key in _KEPT}
        named = objects.named_fields(result)
        if objects.file.settings.columns.delay not in named:
            row["rtt"] = cell(_rtt_ms(result))
        return [row | dict(named)]

    return _reading(objects.table("a RIPE Atlas result", rows_of), "rtt", objects.file)


def read_table(table: Table, file: File) -> Reading | None:
    if not {"prb_id", "msm_id", "timestamp", "from"} <= set(table.header):
        return None
    kinds = table.distinct(table.header.index("type"))[0] if "type" in table.header else []
    if set(kinds) - {"ping", ""} and not file.settings.columns.delay:
        cause = f"of RIPE Atlas results, a table can hold only pings, and this has {listed(kinds)}"
        raise table.error(None, f"{cause}; give the JSON")
    return _reading(table, "avg", file) if "avg" in table.header else None


def _rtt_ms(result: Object) -> float | None:
    kind, entries = result.get("type", "ping" if "avg" in result else None), result.get("result")
    if kind == "ping":
        if isinstance(entries, list):
            return _mean_rtt_ms(entries)
        return result["avg"]
    if kind != "traceroute" or isinstance(entries, str):
        what = (
            "a traceroute of firmware 1" if isinstance(entries, str) else f"the type {quoted(kind)}"
        )
        raise ValueError(f"{what} has no delay that can be read; give pings or traceroutes")
    replies = result["result"][-1].get("result", []) if result["result"] else []
    target = result.get("dst_addr", result.get("addr"))
    return _mean_rtt_ms([reply for reply in replies if reply.get("from") == target])


def _mean_rtt_ms(replies: list[Object]) -> float | None:
    rtts = [
        float(reply["rtt"])
        for reply in replies
        if reply.get("rtt") is not None and reply.get("dup") in (None, 0, "0")
    ]
    return fmean(rtts) if rtts else None


def _reading(table: Table, delay: str, file: File) -> Reading:
    header, cells, named = table.header, table.cells.copy(), file.settings.columns
    target = "dst_addr" if "dst_addr" in header else "addr"
    if target not in header:
        raise table.error(None, "the RIPE Atlas results lack 'dst_addr'")
    probes, sources, targets = map(header.index, ("prb_id", "from", target))
    is_blank = np.array([not text for text in table.texts])
    if "addr" in header:  # its name before firmware 4460
        old = is_blank[cells[:, targets]]
        cells[old, targets] = cells[old, header.index("addr")]
    # A result that was stored while its probe was disconnected has no `from`.
    unknown = is_blank[cells[:, sources]]
    address_of = dict(cells[~unknown][:, [probes, sources]].tolist())
    for row in np.flatnonzero(unknown):
        cells[row, sources] = address_of.get(cells[row, probes], cells[row, sources])
    table = replace(table, cells=cells)
    ends = [at for at, name in ((sources, named.source), (targets, named.target)) if not name]
    if (nameless := is_blank[cells[:, ends]].sum(axis=1) > 0).all():
        raise NoDelaysError(f"{table.place()}: no result has both 'from' and {target!r}")
    if nameless.any():
        what = f"skipped {counted(int(nameless.sum()), 'result')} with no 'from' or {target!r}"
        table.warn(int(nameless.argmax()), what)
        table = table.only(~nameless)
    seen = np.unique(table.cells[:, [probes, sources]], axis=0)
    if not named.source and len(seen) > min(len(set(seen[:, 0])), len(set(seen[:, 1]))):
        advice = 'delays.columns.source = "prb_id" names each by its number'
        table.warn(None, f"some probes share an address or change theirs; {advice}")
    columns = {"time": "timestamp", "source": "from", "target": target, "delay": delay}
    return Reading("RIPE Atlas", table, columns, "ms", lost=(-1,))
