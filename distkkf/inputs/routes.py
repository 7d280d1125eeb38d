"""Routes: which links each monitored path uses, as a routes file states it."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from distkkf.inputs.table import Table, having, read_table
from distkkf.network.names import Pair, listed_paths, unify_spellings
from distkkf.network.network import Routing
from distkkf.support.text import counted, place, quoted

Routes = dict[Pair, list[str]]  # each path's links, in the file's order

_ARROW = re.compile(r"\s*(?:-{0,2}>|→)\s*")
_LIST_MARK = re.compile("[,;|]")


def read_routes(path: Path, warnings: list[str]) -> Routes:
    """Read a routes file."""

    def score(row: list[str]) -> int:
        return max(having("source", "target", role)(row) for role in ("links", "path"))

    table = read_table(path, score, "the header 'source,target,links'", warnings)
    columns = [table.require("source"), table.require("target"), _links_column(table)]
    table.ignore_other_columns(columns)
    lists = _link_lists(table, columns[2])
    routes: Routes = {}
    first_rows: dict[Pair, int] = {}
    repeated, looping = [], []
    for row, (pair, links) in enumerate(zip(table.pairs(*columns[:2]), lists, strict=True)):
        distinct = list(dict.fromkeys(links))
        if not links and pair[0] != pair[1]:
            raise table.error(row, f"{listed_paths([pair])} lists no links")
        if len(distinct) < len(links):
            looping.append(row)
        if pair not in routes:
            routes[pair], first_rows[pair] = distinct, row
        elif set(routes[pair]) == set(distinct):
            repeated.append(row)
        else:
            line = table.lines[first_rows[pair]]
            raise table.error(row, f"{listed_paths([pair])} has another route on line {line}")
    if repeated:
        table.warn(repeated[0], f"dropped {counted(len(repeated), 'repeated route')}")
    if looping:
        what = f"a link listed twice counts once, in {counted(len(looping), 'route')}"
        table.warn(looping[0], what)
    return routes


def routing_of(routes: Routes) -> Routing:
    """Build R, with the links in order of appearance."""
    column_of: dict[str, int] = {}
    columns = [column_of.setdefault(k, len(column_of)) for links in routes.values() for k in links]
    starts = np.cumsum([0, *map(len, routes.values())])
    matrix = csr_array((np.ones(len(columns)), columns, starts), (len(routes), len(column_of)))
    matrix.sort_indices()
    return Routing(matrix, tuple(column_of))


def _links_column(table: Table) -> int:
    """The column that lists a route. Beside a `path`, a number under `hops` is only its length."""
    links = table.find("links")
    if links is None:
        return table.require("path")
    is_count = table.header[links].lower() != "links" and all(
        map(str.isdecimal, table.distinct(links)[0])
    )
    path = table.find("path") if is_count else None
    return links if path is None else path


def _link_lists(table: Table, column: int) -> list[list[str]]:
    """Split each cell at spaces or, so that names can hold spaces, at the list marks in use."""
    cells = [_ARROW.sub(">", cell) for cell in table.column(column)]
    marked = any(map(_LIST_MARK.search, cells))
    lists, mixed = [], []
    for row, cell in enumerate(cells):
        if cell.startswith("[") and cell.endswith("]"):  # a list as Python or JSON prints it
            cell = re.sub("['\"]", "", cell[1:-1])
        items = [item.strip() for item in _LIST_MARK.split(cell)] if marked else cell.split()
        items = [item for item in items if item]
        if marked and len(items) == 1 and " " in cell and cell.count(">") != 1:
            raise table.error(row, f"{quoted(cell)} has spaces where other rows have , ; or |")
        if len({">" in item for item in items}) > 1:
            mixed.append(row)
        lists.append([link for item in items for link in _hops(item)])
    if mixed:
        advice = "if a name holds a space, put | between the links"
        table.warn(mixed[0], f"{quoted(cells[mixed[0]])} mixes links and plain names; {advice}")
    counts = Counter(link for links in lists for link in links)
    names = unify_spellings(counts, place(table.path), table.warnings)
    return [[names[link] for link in links if names[link]] for links in lists]


def _hops(item: str) -> list[str]:
    """Expand a chain such as a>b>c into its links."""
    return [f"{one}>{other}" for one, other in pairwise(item.split(">"))] or [item]
