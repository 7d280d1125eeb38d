"""Topology files, read into networkx graphs with their attributes as the file gives them."""

import json
import re
import warnings as python_warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from distkkf.inputs.compressed import unpacked
from distkkf.inputs.graphs import adjacency, edge_list, link_table, repetita, rocketfuel, sndlib
from distkkf.inputs.graphs.cells import split_cells
from distkkf.inputs.table import MAX_TABLE_MB
from distkkf.support.errors import InputError
from distkkf.support.text import decode, place, printable, quoted

MAX_GRAPH_FILE_MB = 50

_STARTS = {  # how a file begins, by the ending that it would usually have
    ".gml": re.compile(r"(?>(?:\s*+(?:#|Creator\b|Version\b).*+)*)\s*+graph\s*+\["),
    ".graphml": re.compile(r"\s*+<(\?xml|graphml|!--)"),
    ".json": re.compile(r'\s*+\{\s*+"'),
}
_GML_STRING_OR_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])(\d+)([eE][+-]?\d+)')


def read_graph_file(path: Path, warnings: list[str], one_way: bool = False) -> nx.MultiGraph:
    """Read a file in the format that its ending names, or else that its content shows.

    A table does not say whether it is directed, so `one_way` does.
    """
    ending = Path(re.sub(r"\.(gz|bz2)$", "", path.name.lower())).suffix
    limit_mb = MAX_GRAPH_FILE_MB if ending in _PARSERS else MAX_TABLE_MB
    text = decode(unpacked(path, limit_mb), path, warnings)
    if ending not in _PARSERS:
        ending = next((name for name, start in _STARTS.items() if start.match(text)), "")
    if ending:
        return _parse_markup(path, text, ending)
    for known in sndlib, repetita:
        if known.recognises(path, text):
            return known.parse(path, text, warnings)
    cells = split_cells(path, text)
    if (graph := adjacency.read(cells, warnings, one_way)) is not None:
        return graph
    if rocketfuel.recognises(path, text):
        return rocketfuel.parse(path, text, warnings)
    if (graph := link_table.read(cells, warnings, one_way)) is not None:
        return graph
    return edge_list.read(cells, warnings, one_way)


def _parse_markup(path: Path, text: str, ending: str) -> nx.MultiGraph:
    if len(text) > MAX_GRAPH_FILE_MB * 1e6:
        cause = f"larger than the limit of {MAX_GRAPH_FILE_MB} MB for such a file"
        raise InputError(f"{place(path)}: {cause}")
    try:
        return _PARSERS[ending](text)
    except json.JSONDecodeError as error:
        raise InputError(f"{place(path, error.lineno)}: not JSON: {error.msg}") from None
    except (nx.NetworkXError, ParseError, ValueError) as error:
        raise InputError(f"{place(path)}: {printable(error)[:200]}") from None
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        # networkx lets these through when a file is well-formed but not shaped like a graph.
        cause = f"not a graph in {ending} format ({printable(repr(error))[:200]})"
        raise InputError(f"{place(path)}: {cause}") from None


def from_node_link(data: Any) -> nx.MultiGraph:
    """Build a graph from node-link data, whose links are under `edges` or `links`."""
    links = data.get("edges", data.get("links")) if isinstance(data, dict) else None
    if not isinstance(links, list) or not isinstance(data.get("nodes"), list):
        raise ValueError("expected node-link JSON, with a list 'nodes' and a list 'edges'")
    graph = nx.MultiDiGraph() if data.get("directed") else nx.MultiGraph()
    for position, node in enumerate(data["nodes"]):
        key = str(node.get("id", position))
        if key in graph:
            raise ValueError(f"two nodes have the id {quoted(key)}")
        graph.add_nodes_from([(key, node)])
    for number, link in enumerate(links, 1):
        ends = [str(link.get(end)) for end in ("source", "target")]
        for end in ends:
            if end not in graph:
                raise ValueError(f"link {number} ends at {quoted(end)}, which is no node's id")
        graph.edges[(*ends, graph.add_edge(*ends))].update(link)
    return graph


def _parse_gml(text: str) -> nx.MultiGraph:
    # networkx would read 1e-3 as the number 1 and an attribute e.
    text = _GML_STRING_OR_EXPONENT.sub(lambda m: f"{m[1]}.{m[2]}" if m[1] else m[0], text)
    # Few files declare their parallel links, and networkx refuses undeclared ones.
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml(text, label=None)


def _parse_graphml(text: str) -> nx.MultiGraph:
    if "<!ENTITY" in text:
        raise ValueError("XML entity declarations are refused, as they can expand without bound")
    if "sndlib.zib.de/network" in text[:1000]:
        raise ValueError("SNDlib's XML is not read; give its native text file, or a TopoHub key")
    with python_warnings.catch_warnings(action="ignore"):  # about ports and untyped attributes
        graph = nx.parse_graphml(text.lstrip(), force_multigraph=True)
    for _, _, link in graph.edges(data=True):
        link.update(graph.graph.get("edge_default", {}) | link)
    return graph


_PARSERS = {
    ".gml": _parse_gml,
    ".graphml": _parse_graphml,
    ".xml": _parse_graphml,
    ".json": lambda text: from_node_link(json.loads(text)),
}
