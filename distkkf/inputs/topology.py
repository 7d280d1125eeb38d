"""Topologies from TopoHub, files or networkx, mended into one connected graph with latencies."""

import math
import re
from collections import Counter
from collections.abc import Hashable
from os import PathLike
from pathlib import Path
from statistics import median
from typing import NamedTuple

import networkx as nx
import topohub

from distkkf.inputs.graph_files import from_node_link, read_graph_file
from distkkf.inputs.link_values import (
    TAIL,
    Attributes,
    coordinates,
    great_circle_km,
    link_values,
    position,
)
from distkkf.network.generated import ORIGIN
from distkkf.network.names import Pair, clean_name
from distkkf.network.network import DEFAULT_LATENCY_MS, DIRECTIONS, FIBRE_KM_PER_MS, listings
from distkkf.scenario.arguments import wrong_type
from distkkf.scenario.schema import LinkSettings
from distkkf.support.errors import InputError, suggest
from distkkf.support.notices import TakenAsTwoWay
from distkkf.support.text import counted, listed, place, quoted

MAX_NODES = 100_000

ARCS = "arcs"  # the attribute in which a graph that was directed keeps its links' directions

_EXPECTED_GRAPH = "a networkx graph, as from nx.from_numpy_array or nx.Graph(edges)"


def load_topology(
    source: str | nx.Graph, per_direction: bool = False
) -> tuple[nx.Graph, list[str]]:
    """Return a graph as `Network.graph` describes it, and warnings on what was mended.

    `source` is a TopoHub key, a file name, or a graph, which is left unchanged. With
    `per_direction`, a link that is listed from both ends keeps the values of each direction.
    """
    if not isinstance(source, nx.Graph | str | PathLike):
        raise wrong_type("graph", source, _EXPECTED_GRAPH)
    warnings: list[str] = []
    origin = origin_of(source)
    raw = source if isinstance(source, nx.Graph) else _read(str(source), warnings)
    if not 0 < len(raw) <= MAX_NODES:
        raise InputError(f"{origin}: {len(raw):,} nodes; a topology may have 1 to {MAX_NODES:,}")
    if raw.is_directed() and not per_direction:
        warnings.append(TakenAsTwoWay.of(origin))
    elif raw.is_directed() and not _has_both_directions(raw):
        warnings.append(TakenAsTwoWay.of(origin, "a link that has no reverse"))
    mended: list[str] = []
    names = _node_names(raw, mended, use_labels=raw is not source)
    graph = nx.Graph()
    for node, attributes in raw.nodes(data=True):
        pos = position(attributes)
        graph.add_node(names[node], **({"pos": pos} if pos else {}))
    _add_links(graph, raw, names, origin, mended, per_direction)
    _keep_largest_component(graph, mended)
    _fill_latencies(graph, mended)
    if raw.is_directed():
        graph.graph[ARCS] = [(names[tail], names[head]) for tail, head in raw.edges()]
    return graph, warnings + [f"{origin}: {what}" for what in mended]


def _has_both_directions(directed: nx.Graph) -> bool:
    return all(directed.has_edge(head, tail) for tail, head in directed.edges())


def describe_topology(source: str | nx.Graph, graph: nx.Graph) -> str:
    """Return a note on the graph that was loaded from `source`."""
    size = f"{counted(len(graph), 'node')}, {counted(graph.number_of_edges(), 'link')}"
    stated = {
        key for _, _, link in listings(graph) for key in link
    } & LinkSettings.model_fields.keys()
    if stated:
        size += f", with their own {', '.join(sorted(stated))}"
    return f"{origin_of(source)}: {size}"


def origin_of(source: str | nx.Graph) -> str:
    """Name a topology at the head of a message."""
    return source.graph.get(ORIGIN, "the graph") if isinstance(source, nx.Graph) else place(source)


def read_neighbour_pairs(
    path: Path, warnings: list[str] | None = None, one_way: bool = False
) -> list[Pair]:
    """The distinct links of a topology file, in all its components.

    With `one_way` they keep their direction, and a link that has none is listed both ways.
    """
    raw = read_graph_file(path, [] if warnings is None else warnings, one_way)
    if raw.is_directed() and not one_way and warnings is not None:
        warnings.append(TakenAsTwoWay.of(place(path)))
    names = _node_names(raw, [], use_labels=True)
    links = (raw.to_directed() if one_way else raw).edges()
    pairs = ((names[one], names[other]) for one, other in links if one != other)
    return list((nx.DiGraph if one_way else nx.Graph)(pairs).edges)


def topohub_keys() -> list[str]:
    folder = Path(topohub.__file__).parent / "data"
    files = folder.rglob("*.json")
    return sorted(file.relative_to(folder).as_posix().removesuffix(".json") for file in files)


def _read(source: str, warnings: list[str]) -> nx.Graph:
    if Path(source).is_absolute() or not re.fullmatch(r"[\w/-]{1,100}", source, re.ASCII):
        return read_graph_file(Path(source), warnings)
    try:
        return _from_topohub(source)
    except KeyError:
        if Path(source).is_file():
            return read_graph_file(Path(source), warnings)
    keys = topohub_keys()
    same_name = [key for key in keys if key.lower().endswith(f"/{source.lower()}")]
    hint = f"; did you mean {same_name[0]!r}?" if same_name else suggest(source, keys)
    raise InputError(f"topology {quoted(source)} is neither a TopoHub key nor a file{hint}")


def _from_topohub(key: str) -> nx.Graph:
    """Without the links' traffic loads, which a user neither gave nor can take away."""
    graph = from_node_link(topohub.get(key))
    for _, _, link in graph.edges(data=True):
        for load in [name for name in link if name.startswith("ecmp")]:
            del link[load]
    return graph


def _node_names(raw: nx.Graph, mended: list[str], use_labels: bool) -> dict[Hashable, str]:
    """Name each node by its label, else by its id; a repeated label gets the id added."""
    labels = {}
    for node, attributes in raw.nodes(data=True):
        stated = (attributes.get(key) for key in ("label", "name", "Label") if use_labels)
        label = next((str(label) for label in stated if label not in (None, "")), "")
        labels[node] = clean_name(label) or clean_name(str(node)) or "node"
    uses = Counter(labels.values())
    taken = set(uses)
    names = {}
    for node, label in labels.items():
        name = label
        if uses[label] > 1:
            name = f"{label}#{clean_name(str(node))}"
            while name in taken:
                name += "'"
            taken.add(name)
        names[node] = name
    if renamed := [name for node, name in names.items() if name != labels[node]]:
        mended.append(f"added the id to labels that repeat: {listed(renamed)}")
    return names


class _Listing(NamedTuple):
    """A link as the source gives it once."""

    values: dict[str, float]  # the edge's attributes
    tail: str | None  # the end that it is listed from; None where the format does not keep that


def _add_links(
    graph: nx.Graph,
    raw: nx.Graph,
    names: dict[Hashable, str],
    origin: str,
    mended: list[str],
    per_direction: bool,
) -> None:
    """Copy the links without self-loops; of parallel links, keep the quickest."""
    loops = []
    assumed: dict[str, str] = {}
    unused: set[str] = set()
    listings: dict[Pair, list[_Listing]] = {}
    for one, other, attributes in raw.edges(data=True):
        if one == other:
            loops.append(names[one])
            continue
        pair = (min(names[one], names[other]), max(names[one], names[other]))
        try:
            values = link_values(attributes, assumed, unused)
        except ValueError as error:
            raise InputError(f"{origin}: link {quoted(' - '.join(pair))}: {error}") from None
        link = _link(values, raw.nodes[one], raw.nodes[other])
        ends = {str(one): names[one], str(other): names[other]}
        tail = names[one] if raw.is_directed() else ends.get(str(attributes.get(TAIL)))
        listings.setdefault(pair, []).append(_Listing(link, tail))
    for pair, links in listings.items():
        graph.add_edge(*pair, **_quickest(links))
        if per_direction and {link.tail for link in links} == set(pair):
            by_tail = {end: _quickest([k for k in links if k.tail == end]) for end in pair}
            if by_tail[pair[0]] != by_tail[pair[1]]:
                graph.edges[pair][DIRECTIONS] = by_tail
    mended += [f"{quoted(key)} states no unit; read as {unit}" for key, unit in assumed.items()]
    if unused:
        mended.append(f"ignored {counted(len(unused), 'edge attribute')}: {listed(sorted(unused))}")
    if loops:
        mended.append(f"dropped {counted(len(loops), 'self-loop')}, at {listed(loops)}")
    mended += _on_repeated_links(listings, per_direction)


def _link(values: dict[str, float], one_end: Attributes, other_end: Attributes) -> dict[str, float]:
    """Return an edge's attributes: what is stated, with a length turned into a latency."""
    link = dict(values)
    km = link.pop("km", None)
    here, there = coordinates(one_end), coordinates(other_end)
    if km is None and here and there:
        km = great_circle_km(here, there)
    if km is not None:
        link.setdefault("latency_ms", km / FIBRE_KM_PER_MS)
    if link.get("bandwidth_mbps") == 0:  # that is how inventories say "unknown"
        del link["bandwidth_mbps"]
    return link


def _quickest(links: list[_Listing]) -> dict[str, float]:
    return min((link.values for link in links), key=_slowness)


def _slowness(link: dict[str, float]) -> tuple[float, float]:
    return link.get("latency_ms", math.inf), -link.get("bandwidth_mbps", 0)


def _on_repeated_links(listings: dict[Pair, list[_Listing]], per_direction: bool) -> list[str]:
    """Say what was dropped. A link that is listed once from each end has no parallel."""
    all_twice = all(len(links) == 2 for links in listings.values())
    parallel, uneven = [], []
    for pair, links in listings.items():
        if len(links) == 1:
            continue
        first, second = links[:2]
        is_even = first.values == second.values
        is_reverse = all_twice and is_even if first.tail is None else first.tail != second.tail
        if len(links) > 2 or not is_reverse:
            parallel.append(" - ".join(pair))
        elif not is_even:
            uneven.append(" - ".join(pair))
    said = []
    if parallel:
        said.append(f"kept only the quickest of the parallel links {listed(parallel)}")
    if uneven and not per_direction:
        said.append(
            f"the two directions of {listed(uneven)} differ; took the quicker for both, as "
            "network.per_direction is not set"
        )
    return said


def _keep_largest_component(graph: nx.Graph, mended: list[str]) -> None:
    components = list(nx.connected_components(graph))
    if len(components) > 1:
        largest = max(components, key=len)
        dropped = [node for node in graph if node not in largest]
        graph.remove_nodes_from(dropped)
        mended.append(
            f"kept the largest of {len(components):,} components, with "
            f"{counted(len(largest), 'node')}; dropped {listed(dropped)}"
        )


def _fill_latencies(graph: nx.Graph, mended: list[str]) -> None:
    links = [link for _, _, link in graph.edges(data=True)]
    known_ms = [link["latency_ms"] for link in links if "latency_ms" in link]
    if len(known_ms) < len(links):
        latency_ms = median(known_ms) if known_ms else DEFAULT_LATENCY_MS
        for link in links:
            link.setdefault("latency_ms", latency_ms)
        mended.append(
            f"no latency, length or coordinates for {len(links) - len(known_ms):,} of "
            f"{counted(len(links), 'link')}; took {latency_ms:.3g} ms"
            + (", the median of the others" if known_ms else "")
        )
    for link in links:  # a direction that states none has its link's
        for direction in link.get(DIRECTIONS, {}).values():
            direction.setdefault("latency_ms", link["latency_ms"])
