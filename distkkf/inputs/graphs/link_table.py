"""A table with a row for each link, under a header such as `source,target,latency_ms`."""

import networkx as nx
import numpy as np

from distkkf.inputs.graphs.cells import Cells, is_number
from distkkf.inputs.link_values import LINK_PROPERTIES, TAIL, link_heading, link_keys, states_unit
from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import NoHeaderError, Table, having, read_table
from distkkf.network.names import loose_name
from distkkf.support.text import quoted

_NEVER_NODES = {"source", "target", "src", "dst", "dest", "destination", "from", "to"}


def read(cells: Cells, warnings: list[str], one_way: bool) -> nx.MultiGraph | None:
    """None if no row is a header."""

    def score(row: list[str]) -> int:
        known = having("source", "target")(row)
        return 0 if known and ("=" in row or _names_nodes(row, cells)) else known

    try:
        table = read_table(cells.source, score, "", warnings)
    except NoHeaderError:
        return None
    return graph_of(table, one_way)


def _names_nodes(row: list[str], cells: Cells) -> bool:
    """Tell a row of nodes such as `a` and `b`, or `node1` and `node2`, from a header."""
    names = [loose_name(cell.strip()) for cell in row if cell.strip()]
    if len(_NEVER_NODES & set(names)) == 2:
        return False
    if any(map(is_number, names)) or _is_series(names):
        return True
    if len(names) > 2 and not names[2].startswith("{"):
        # The third cell is a further heading, unless another link has it too.
        rows = ([loose_name(cell) for cell in other.cells[:3]] for other in cells.rows)
        return any(other[2:] == [names[2]] and other != names[:3] for other in rows)
    links = ([loose_name(cell) for cell in other.cells[:2]] for other in cells.rows)
    others = [ends for ends in links if ends != names[:2]]
    return not others or any(set(ends) & set(names) for ends in others)


def _is_series(names: list[str]) -> bool:
    """Whether the names count on, as `a,b,c` and `node1,node2,node3` do above a matrix."""
    stems = [name[:-1] for name in names if name[-1:] in ("a", "1")]
    return any(f"{stem}c" in names or f"{stem}3" in names for stem in stems)


def graph_of(table: Table, one_way: bool) -> nx.MultiGraph:
    """Build a graph whose links have the values in the table's rows."""
    ends = table.require("source"), table.require("target")
    pairs = table.pairs(*ends)
    links: list[dict[str, object]] = [{TAIL: source} for source, _ in pairs]
    used = list(ends)
    for role in LINK_PROPERTIES:
        if (column := _column_of(table, role)) is not None:
            _read_values(table, column, role, links)
            used.append(column)
    for column, heading in enumerate(table.header):
        if states_unit(heading, table.first(column)):
            for link, unit in zip(links, table.column(column), strict=True):
                link[heading] = unit
            used.append(column)
    table.ignore_other_columns(used)
    graph = nx.MultiDiGraph() if one_way else nx.MultiGraph()
    graph.add_edges_from((*pair, link) for pair, link in zip(pairs, links, strict=True))
    return graph


def _column_of(table: Table, role: str) -> int | None:
    headings = link_keys(table.header, role)
    documented = LINK_PROPERTIES[role].key
    if headings.count(documented) == 1:
        return table.header.index(documented)
    found = [at for at, heading in enumerate(table.header) if heading in headings]
    return table.one_of(found, role)


def _read_values(table: Table, column: int, role: str, links: list[dict[str, object]]) -> None:
    heading = table.header[column]
    documented, units, standard = LINK_PROPERTIES[role]
    values, factors = (part[:, 0] for part in read_numbers(table, [column], units))
    stated = link_heading(heading).unit
    if stated and stated not in units:
        advice = f"use {standard}" if standard else f"{documented} is a plain number"
        raise table.error(None, f"{quoted(heading)} has an unusable unit; {advice}")
    for row in np.flatnonzero(~np.isnan(values)).tolist():
        if values[row] < 0:
            raise table.error(row, f"{values[row]:g} under {quoted(heading)} is negative")
        if np.isnan(factors[row]):
            links[row][heading] = values[row]
        else:
            links[row][documented] = values[row] * factors[row]
