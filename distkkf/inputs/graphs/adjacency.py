"""An adjacency matrix: a row and a column for each node, with or without their names.

A cell holds a link's latency, or 1 in a matrix that only says which links there are.
"""

import re
from typing import NamedTuple

import networkx as nx

from distkkf.inputs.delays.quantities import is_other
from distkkf.inputs.graphs.cells import Cells, Row, is_number
from distkkf.inputs.graphs.link_table import graph_of
from distkkf.inputs.headings import parse_heading
from distkkf.inputs.link_values import LINK_PROPERTIES
from distkkf.inputs.table import MAX_TITLE_ROWS
from distkkf.network.names import loose_name
from distkkf.support.text import counted, listed, place, quoted

_NO_LINK = re.compile(
    r"|0+([.,]0*)?(e[+-]?\d+)?( ?[mµun]?s)?|-1|[-–—*∞]|inf(inity)?|nan?|n/a|false", re.I
)
_ONE = re.compile(r"1([.,]0*)?(e\+?0+)?|true", re.I)


class _Matrix(NamedTuple):
    corner: str  # may say what the cells are, as in "latency (us)"
    names: list[str]  # of the columns
    rows: list[Row]  # each begins with its node's name


def read(cells: Cells, warnings: list[str], one_way: bool) -> nx.MultiGraph | None:
    """None if the file is no matrix."""
    for start, row in enumerate(cells.top[:MAX_TITLE_ROWS]):
        if len(row.cells) < 2:
            continue
        matrix = _with_names(cells, start) or _without_row_names(cells, start)
        if matrix:
            cells.skip(cells.top[:start], warnings)
            return _graph(cells, matrix, warnings, one_way)
        if all(map(_is_entry, row.cells[1:])):
            break  # no title, so the links have begun
    return None


def _with_names(cells: Cells, start: int) -> _Matrix | None:
    """Most rows begin with the names in the header, which may lack the corner.

    A matrix with a blemish is still one, so that the blemish is named.
    """
    header, below = cells.top[start].cells, cells.top[start + 1 :]
    firsts = [loose_name(row.cells[0]) for row in below]
    entries = [cell for row in below[:10] for cell in row.cells[1:]]
    if len(set(firsts)) <= len(firsts) / 2 or sum(map(_is_entry, entries)) <= len(entries) / 2:
        return None
    has_corner = max(len(row.cells) for row in below) <= len(header) or not header[0]
    if has_corner and is_number(header[0]):
        return None  # an edge list of numbered nodes
    corner, names = (header[0], header[1:]) if has_corner else ("", header)
    known = set(map(loose_name, names))
    if len(known) < len(names) or len(known & set(firsts)) <= max(1, len(firsts) / 2):
        return None
    return _Matrix(corner, names, cells.rows[start + 1 :])


def _without_row_names(cells: Cells, start: int) -> _Matrix | None:
    """A square of numbers with none on its diagonal, perhaps below the names of its nodes."""
    first = cells.top[start].cells
    if not all(_is_entry(cell) for row in cells.top[start + 1 :] for cell in row.cells):
        return None
    rows = cells.rows[start:]
    has_names = len(rows) == len(first) + 1 and len(set(first)) == len(first) > 2
    if has_names:
        rows = rows[1:]
    elif not all(map(_is_entry, first)):
        return None
    size = len(rows)
    if size < 2 or max(len(row.cells) for row in rows) != size:
        return None
    diagonal = ["".join(row.cells[at : at + 1]) for at, row in enumerate(rows)]
    if not all(map(_NO_LINK.fullmatch, diagonal)) and not _is_symmetric_of_ones(rows):
        return None
    if has_names and parse_heading(first[-1]).role in LINK_PROPERTIES:
        return None  # as many links as their header has columns
    names = first if has_names else [str(at) for at in range(size)]
    named = [Row(row.line, [name, *row.cells]) for name, row in zip(names, rows, strict=True)]
    return _Matrix("", names, named)


def _is_entry(cell: str) -> bool:
    return is_number(cell) or bool(_NO_LINK.fullmatch(cell) or _ONE.fullmatch(cell))


def _is_symmetric_of_ones(rows: list[Row]) -> bool:
    """Whether these are the 0s and 1s of a matrix that makes each node its own neighbour."""
    square = [row.cells for row in rows]
    is_binary = all(cell in ("0", "1") for cells in square for cell in cells)
    return is_binary and square == [list(column) for column in zip(*square, strict=False)]


def _graph(cells: Cells, matrix: _Matrix, warnings: list[str], one_way: bool) -> nx.MultiGraph:
    names = {loose_name(name): name for name in matrix.names}
    links = []
    seen = set()
    for row in matrix.rows:
        name, *entries = row.cells
        source = names.get(loose_name(name))
        if source is None:
            raise cells.error(row, f"the matrix has a row for {quoted(name)}, but no column")
        if source in seen:
            raise cells.error(row, f"the matrix has a second row for {quoted(name)}")
        seen.add(source)
        if len(entries) > len(names):
            cause = f"{counted(len(entries), 'value')} in a matrix of {len(names):,} nodes"
            raise cells.error(row, cause)
        for target, entry in zip(matrix.names, entries, strict=False):
            if target != source and not _NO_LINK.fullmatch(entry):
                links.append(Row(row.line, [source, target, entry]))
    if rowless := [name for name in matrix.names if name not in seen]:
        cause = f"the matrix has a column for {listed(rowless)}, but no row"
        raise cells.error(matrix.rows[-1], cause)
    if not links:
        raise cells.error(matrix.rows[0], "the adjacency matrix has no link")
    header = ["source", "target"]
    has_meaning = parse_heading(matrix.corner).role in LINK_PROPERTIES
    if has_meaning or not all(_ONE.fullmatch(link.cells[2]) for link in links):
        header.append(matrix.corner if has_meaning else _latency_heading(cells, matrix))
    links = [Row(link.line, link.cells[: len(header)]) for link in links]
    what = f"read as an adjacency matrix of {counted(len(names), 'node')}, in which 0 is no link"
    warnings.append(f"{place(cells.source)}: {what}")
    graph = nx.MultiDiGraph() if one_way else nx.MultiGraph()
    linked = graph_of(cells.table(header, links, warnings), one_way)
    graph.add_nodes_from(matrix.names)
    graph.add_edges_from(linked.edges(data=True))
    return graph


def _latency_heading(cells: Cells, matrix: _Matrix) -> str:
    """The cells are latencies, unless the corner names another quantity."""
    if parse_heading(matrix.corner).role == "rtt" or is_other(matrix.corner):
        cause = f"{quoted(matrix.corner)} says that this matrix is not of the links' latencies"
        raise cells.error(matrix.rows[0], cause)
    unit = parse_heading(matrix.corner).unit
    return f"latency ({unit})" if unit else "latency"
