"""Connected graphs of any size, drawn from a seed: "generated/KIND/NODES".

The nodes lie in a square of 2,000 km, and a link is as long as the distance between its ends.
"""

import math
import re
from collections.abc import Callable
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from distkkf.support.arrays import Floats, RandomStream, generator
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, quoted

PREFIX = "generated/"
ORIGIN = "distkkf_origin"  # the graph's attribute that holds its name

_MOST_NODES = 3000
_SIDE_KM = 2000.0
_DEGREE = 4.0
_REWIRED_SHARE = 0.1

Drawn = tuple[nx.Graph, Floats]  # and each node's place in the unit square
Kind = Callable[[int, float, np.random.Generator], Drawn]


def generate(name: str, seed: int, degree: float | None) -> nx.Graph:
    """`degree` is the mean number of links at a node, for the kinds that have a choice."""
    key = "network.topology"
    kind, nodes = _parse(name, key)
    if nodes is None:
        raise InputError(f"{key}: {quoted(name)} is not like '{name}/100'; add its nodes")
    if not 2 <= nodes <= _MOST_NODES:
        raise InputError(f"{key}: a generated graph has 2 to {_MOST_NODES:,} nodes")
    drawn, places = _draw(kind, nodes, seed, degree)
    graph = nx.Graph(**{ORIGIN: name})
    places_km = _SIDE_KM * places
    graph.add_nodes_from((f"n{at}", {"pos": tuple(place)}) for at, place in enumerate(places_km))
    for a, b in sorted(map(sorted, drawn.edges)):
        graph.add_edge(f"n{a}", f"n{b}", km=math.dist(places_km[a], places_km[b]))
    return graph


def generate_neighbours(
    name: str, agents: int, seed: int, degree: float | None
) -> list[tuple[int, int]]:
    """Return the edges of such a graph on the agents. Its name need not say how many they are."""
    key = "consensus.neighbours"
    kind, nodes = _parse(name, key)
    if nodes not in (None, agents):
        raise InputError(
            f"{key}: {quoted(name)} has {counted(nodes or 0, 'node')}, but it is laid over "
            f"{counted(agents, 'agent')}; write '{PREFIX}{kind}', which fits any number"
        )
    if agents == 1:
        return []
    drawn, _ = _draw(kind, agents, seed, degree)
    return [(int(a), int(b)) for a, b in drawn.edges]


def takes_degree(name: str | None) -> bool:
    return bool(name and re.match(rf"{PREFIX}(geometric|erdos-renyi|small-world)(/|$)", name))


def _parse(name: str, key: str) -> tuple[str, int | None]:
    """Return the kind, and the number of nodes if it is given. `key` is the setting's name."""
    parts = re.fullmatch(rf"{PREFIX}([^/]*)(?:/(\d{{1,9}}))?", name)
    if not parts or parts[1] not in _KINDS:
        raise InputError(
            f"{key}: {quoted(name)} is not like 'generated/geometric/100'; the kinds "
            f"are {', '.join(_KINDS)}{suggest(parts[1], _KINDS) if parts else ''}"
        )
    return parts[1], int(parts[2]) if parts[2] else None


def _draw(kind: str, nodes: int, seed: int, degree: float | None) -> Drawn:
    random = generator(seed, RandomStream.GRAPH)
    return _KINDS[kind](nodes, min(degree or _DEGREE, nodes - 1), random)


def _geometric(nodes: int, degree: float, random: np.random.Generator) -> Drawn:
    """The closest pairs, and the least spanning tree so that all are joined."""
    from scipy.spatial.distance import pdist, squareform  # slow to load, and seldom needed

    places = random.random((nodes, 2))
    distances = pdist(places)
    closest = distances <= np.sort(distances)[round(nodes * degree / 2) - 1]
    graph = nx.from_numpy_array(squareform(closest))
    graph.add_edges_from(
        np.transpose(minimum_spanning_tree(squareform(distances)).nonzero()).tolist()
    )
    return graph, places


def _erdos_renyi(nodes: int, degree: float, random: np.random.Generator) -> Drawn:
    """Random pairs, and one more link for each part that they leave apart."""
    graph = nx.gnm_random_graph(nodes, round(nodes * degree / 2), seed=int(random.integers(2**32)))
    return _joined(graph, random), random.random((nodes, 2))


def _small_world(nodes: int, degree: float, random: np.random.Generator) -> Drawn:
    """Watts and Strogatz: a ring lattice, whose degree is even, with some links moved."""
    nearest = min(2 * max(round(degree / 2), 1), nodes)
    graph = nx.watts_strogatz_graph(
        nodes, nearest, _REWIRED_SHARE, seed=int(random.integers(2**32))
    )
    return _joined(graph, random), _circle(nodes)


def _grid(nodes: int, *_: object) -> Drawn:
    """As square as may be, filled row by row."""
    width = math.ceil(math.sqrt(nodes))
    graph = nx.Graph((at - 1, at) for at in range(nodes) if at % width)
    graph.add_edges_from((at - width, at) for at in range(width, nodes))
    return graph, np.transpose(divmod(np.arange(nodes), width))[:, ::-1] / (width - 1)


def _ring(nodes: int, *_: object) -> Drawn:
    return nx.cycle_graph(nodes), _circle(nodes)


def _joined(graph: nx.Graph, random: np.random.Generator) -> nx.Graph:
    parts = [sorted(part) for part in nx.connected_components(graph)]
    graph.add_edges_from((int(random.choice(a)), int(random.choice(b))) for a, b in pairwise(parts))
    return graph


def _circle(nodes: int) -> Floats:
    angles = 2 * np.pi * np.arange(nodes) / nodes
    return (1 + np.column_stack([np.cos(angles), np.sin(angles)])) / 2


_KINDS: dict[str, Kind] = {
    "geometric": _geometric,
    "erdos-renyi": _erdos_renyi,
    "small-world": _small_world,
    "grid": _grid,
    "ring": _ring,
}
