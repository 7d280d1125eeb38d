"""REPETITA's `.graph`: a table of nodes, and one of arcs that names them by position.

No file states the unit of `delay`. The Topology Zoo set, whose labels start with the node's
position, has µs. The Rocketfuel set has ms.
"""

import re
from pathlib import Path

import networkx as nx

from distkkf.inputs.graphs.lines import Line, lines_of, two_way_if_paired
from distkkf.support.text import counted, place, quoted

_SECTION = re.compile(r"(NODES|EDGES)\s+(\d{1,9})")
_DELAYS = ("delay", "delay_ms", "delay_us")
_LONGEST_LINK_MS = 300  # by way of a geostationary satellite

Rows = list[tuple[Line, dict[str, str]]]


def recognises(path: Path, text: str) -> bool:
    first = next(lines_of(path, text), None)
    return bool(first and _SECTION.fullmatch(first.text))


def parse(path: Path, text: str, warnings: list[str]) -> nx.MultiGraph:
    lines = list(lines_of(path, text))
    starts = [at for at, line in enumerate(lines) if _SECTION.fullmatch(line.text)]
    if [lines[at].text[:5] for at in starts] != ["NODES", "EDGES"]:
        raise lines[-1].error("a REPETITA graph has one NODES section, and then one of EDGES")
    nodes, edges = _rows(lines[: starts[1]], "label"), _rows(lines[starts[1] :], "src", "dest")
    if edges and not edges[0][1].keys() & _DELAYS:
        raise lines[starts[1] + 1].unexpected("a header with delay, delay_ms or delay_us")
    arcs = nx.MultiDiGraph()
    for position, (line, node) in enumerate(nodes):
        drawn_at = {axis: line.value(node[axis]) for axis in "xy" if axis in node}
        arcs.add_node(str(position), label=node["label"], **drawn_at)
    unit = _delay_unit(nodes, edges)
    if edges and "delay" in edges[0][1]:
        warnings.append(
            f"{place(path)}: 'delay' states no unit; read as {unit}; the heading delay_ms or "
            "delay_us settles that"
        )
    names = dict(zip(_DELAYS, (f"delay_{unit}", *_DELAYS[1:]), strict=True))
    names["bw"] = "bandwidth_kbps"
    for line, edge in edges:
        for end in edge["src"], edge["dest"]:
            if end not in arcs:
                raise line.error(f"{quoted(end)} is no position among {counted(len(arcs), 'node')}")
        link = {name: line.value(edge[key]) for key, name in names.items() if key in edge}
        arcs.add_edge(edge["src"], edge["dest"], **link)
    if not any(node.get("x") or node.get("y") for _, node in arcs.nodes(data=True)):
        for _, node in arcs.nodes(data=True):  # all at 0, 0: the places are unknown
            node.pop("x", None)
    return two_way_if_paired(arcs)


def _rows(section: list[Line], *needed: str) -> Rows:
    title, *lines = section
    header = lines[0].text.split() if lines else []
    if not set(needed) <= set(header):
        raise (lines or section)[0].unexpected(f"a header with {' and '.join(needed)}")
    if (count := int(title.text.split()[1])) != len(lines) - 1:
        raise title.error(f"it announces {counted(count, 'row')}, but {len(lines) - 1:,} follow")
    for line in lines[1:]:
        if len(line.text.split()) != len(header):
            raise line.unexpected(f"a value for each of {quoted(' '.join(header))}")
    return [(line, dict(zip(header, line.text.split(), strict=True))) for line in lines[1:]]


def _delay_unit(nodes: Rows, edges: Rows) -> str:
    is_zoo = all(node["label"].startswith(f"{at}_") for at, (_, node) in enumerate(nodes))
    longest = max((line.value(edge.get("delay", "0")) for line, edge in edges), default=0)
    return "us" if is_zoo or longest > _LONGEST_LINK_MS else "ms"
