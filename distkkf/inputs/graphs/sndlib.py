"""SNDlib's native text. It has no latencies, so they follow from the nodes' places.

A link's numbers are capacities in no stated unit, and costs. They are not read.
"""

import re
from pathlib import Path

import networkx as nx

from distkkf.inputs.graphs.lines import Line, lines_of
from distkkf.inputs.link_values import coordinates
from distkkf.support.errors import InputError
from distkkf.support.text import place, quoted

_OPENING = re.compile(r"([A-Z_]+)\s*\(\s*(\)?)")
_NODE = re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?")
_LINK = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\).*")


def recognises(path: Path, text: str) -> bool:
    first = next(lines_of(path, text), None)
    return bool(first and first.text.startswith("?SNDlib native format"))


def parse(path: Path, text: str, warnings: list[str]) -> nx.MultiGraph:
    sections, graph = _sections(path, text), nx.MultiGraph()
    if not sections.get("LINKS"):
        raise InputError(f"{place(path)}: it has no LINKS; give SNDlib's file of the network")
    for line in sections.get("NODES", []):
        if not (node := _NODE.fullmatch(line.text)):
            raise line.unexpected("a node, as in 'Berlin ( 13.40 52.52 )'")
        if node[1] in graph:
            raise line.error(f"two nodes have the name {quoted(node[1])}")
        stated = {"lon": line.value(node[2]), "lat": line.value(node[3])} if node[2] else {}
        graph.add_node(node[1], **stated)
    for line in sections["LINKS"]:
        if not (link := _LINK.fullmatch(line.text)):
            raise line.unexpected("a link, as in 'L1 ( Berlin Hamburg ) ...'")
        for end in link.groups():
            if end not in graph:
                raise line.error(f"the link ends at {quoted(end)}, which is not among the NODES")
        graph.add_edge(*link.groups())
    # Many of SNDlib's networks have pixels there, of which a few can pass for degrees.
    placed = [node for _, node in graph.nodes(data=True) if node]
    if not all(coordinates(node) and abs(node["lon"]) <= 180 for node in placed):
        warnings.append(f"{place(path)}: its coordinates are not degrees, so they give no distance")
        for node in placed:
            node["pos"] = node.pop("lon"), node.pop("lat")
    return graph


def _sections(path: Path, text: str) -> dict[str, list[Line]]:
    """Return the lines of each section. An entry may span lines only in sections not read."""
    sections: dict[str, list[Line]] = {}
    depth, entries = 0, []
    _, *lines = lines_of(path, text)
    for line in lines:
        line = line._replace(text=line.text.partition("#")[0].strip())
        if depth:
            entries += [line] * (line.text != ")")
        elif opening := _OPENING.fullmatch(line.text):
            entries, opened = sections.setdefault(opening[1], []), line
        else:
            raise line.unexpected("a section, as in 'NODES ('")
        depth += line.text.count("(") - line.text.count(")")
        if depth < 0:
            raise line.error("it closes more brackets than are open")
    if depth:
        raise opened.error("the file ends before this section does")
    return sections
