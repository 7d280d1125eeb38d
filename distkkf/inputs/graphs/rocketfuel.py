"""Rocketfuel's `latencies.intra`: two routers and a latency in ms on each line, with no header."""

import re
from pathlib import Path

import networkx as nx

from distkkf.inputs.graphs.lines import lines_of, two_way_if_paired
from distkkf.support.errors import InputError
from distkkf.support.text import place

# A name may hold a comma, but one that ends in a separator is a cell of some table.
_ARC = re.compile(r"(\S*[^\s,;|])\s+(\S*[^\s,;|])\s+(\d+(?:\.\d+)?)")


def recognises(path: Path, text: str) -> bool:
    lines = [line.text for line in lines_of(path, text)]
    arcs = sum(bool(_ARC.fullmatch(line)) for line in lines)
    # A table's header is no arc, and its title may happen to be one.
    has_header = any(re.search(r"(?i)\b(source|src|from)\b", line) for line in lines[:20])
    return 2 * arcs > len(lines) and bool(_ARC.fullmatch(lines[0])) and not has_header


def parse(path: Path, text: str, warnings: list[str]) -> nx.MultiGraph:
    if path.name.lower().startswith("weights"):
        raise InputError(
            f"{place(path)}: by its name, this holds routing weights and not latencies; give the "
            "latencies.intra of the same network"
        )
    arcs = nx.MultiDiGraph()
    for line in lines_of(path, text):
        if not (arc := _ARC.fullmatch(line.text)):
            raise line.unexpected("two routers and a latency in ms, as in Rocketfuel's maps")
        arcs.add_edge(arc[1], arc[2], latency_ms=float(arc[3]))
    if not path.name.lower().startswith("latencies"):
        warnings.append(f"{place(path)}: it has no header; read as two nodes and a latency in ms")
    return two_way_if_paired(arcs)
