"""Links with no header: two nodes on each line, and perhaps a latency or networkx's attributes."""

import ast
import re

import networkx as nx

from distkkf.inputs.graphs.cells import ATTRIBUTES, Cells, Row, is_number
from distkkf.inputs.graphs.link_table import graph_of
from distkkf.inputs.link_values import TAIL
from distkkf.network.names import loose_name
from distkkf.support.errors import InputError
from distkkf.support.text import place, quoted

_EXPECTED = (
    "a header such as 'source,target,latency_ms', an edge list, an adjacency matrix, GML, GraphML, "
    "node-link JSON, Rocketfuel, REPETITA or SNDlib"
)
_SYNTAX = re.compile(r"[=<>{}\[\]\t]|[:;]$")  # of some other format, and no part of a node's name


def read(cells: Cells, warnings: list[str], one_way: bool) -> nx.MultiGraph:
    """This is the last format to be tried, so it refuses whatever is no edge list."""
    start = _first_link(cells)
    rows = cells.rows[start:]
    if not rows:
        raise InputError(f"{place(cells.source)}: expected {_EXPECTED}, but found no link")
    has_attributes = bool(ATTRIBUTES.fullmatch("".join(rows[0].cells[2:])))
    width = 2 if has_attributes else min(len(rows[0].cells), 3)
    for row in rows:
        is_link = len(row.cells) >= 2 and not any(map(_SYNTAX.search, row.cells[:2]))
        if not has_attributes:
            is_link &= len(row.cells) == width and all(map(is_number, row.cells[2:]))
        if not is_link:
            like_first = f"a link like the one on line {rows[0].line}"
            raise _unexpected(cells, row, _EXPECTED if row is rows[0] else like_first)
    if len(rows) > 1 and not _nodes(rows[:1]) & _nodes(rows[1:]):  # a header of unknown words
        raise _unexpected(cells, rows[0], _EXPECTED)
    cells.skip(cells.rows[:start], warnings)
    meaning = "two nodes and a latency" if width == 3 else "the two nodes of a link"
    warnings.append(f"{place(cells.source)}: it has no header; read each line as {meaning}")
    if has_attributes:
        graph = nx.MultiDiGraph() if one_way else nx.MultiGraph()
        graph.add_edges_from((*row.cells[:2], _attributes(cells, row)) for row in rows)
        return graph
    return graph_of(cells.table(["source", "target", "latency"][:width], rows, warnings), one_way)


def _first_link(cells: Cells) -> int:
    """Skip titles, and a line that counts the nodes, or the nodes and the links."""
    rows, start = cells.rows, 0
    while start < len(rows) and len(rows[start].cells) == 1:
        if _SYNTAX.search(rows[start].cells[0]):
            break
        start += 1
    if start == len(rows):
        return 0
    links = rows[start + 1 :]
    counts = [str(len(_nodes(links))), str(len(links))]
    return start + 1 if rows[start].cells == counts else start


def _nodes(rows: list[Row]) -> set[str]:
    return {loose_name(name) for row in rows for name in row.cells[:2]}


def _attributes(cells: Cells, row: Row) -> dict[object, object]:
    try:
        attributes = ast.literal_eval(cells.separator.join(row.cells[2:])[:10_000])
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        attributes = None
    if not isinstance(attributes, dict):
        raise _unexpected(cells, row, "two nodes and attributes such as {'latency_ms': 5}")
    return attributes | {TAIL: row.cells[0]}


def _unexpected(cells: Cells, row: Row, expected: str) -> InputError:
    found = quoted(cells.separator.join(row.cells))
    return cells.error(row, f"expected {expected}, but found {found}")
