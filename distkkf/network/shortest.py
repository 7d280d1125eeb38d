"""Shortest routes by latency.

Ties go to the route with fewer links, then to the one whose last hop leaves the node first in name
order. Lengths are whole numbers, so neither rounding nor the order of a file decides a tie.
"""

import math
from collections.abc import Sequence

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from distkkf.network.names import Pair
from distkkf.network.network import Routing, one_way_latencies_ms
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError

MAX_ROUTE_LINKS = 50_000_000  # the ones in R


def shortest_routes(graph: nx.Graph, pairs: Sequence[Pair]) -> tuple[Routing, Floats]:
    """Route each pair over directed links `a>b`; return R and each route's latency in ms.

    A link that no route uses is not a column of R.
    """
    nodes = sorted(graph)
    index_of = {name: at for at, name in enumerate(nodes)}
    links = sorted(
        (index_of[tail], index_of[head], latency_ms)
        for tail, head, latency_ms in one_way_latencies_ms(graph)
    )
    tails, heads, latencies_ms = map(np.array, zip(*links, strict=True))
    lengths = _whole_lengths(latencies_ms, len(nodes))
    ends = tails.astype(np.int32), heads.astype(np.int32)  # as SciPy needs before 1.15
    adjacency = csr_array((lengths, ends), (len(nodes), len(nodes)))
    sources = np.array([index_of[source] for source, _ in pairs])
    targets = np.array([index_of[target] for _, target in pairs])

    hops, used = np.zeros(len(pairs), np.intp), np.zeros(len(links), bool)
    crossed = np.empty(min(MAX_ROUTE_LINKS, len(pairs) * len(nodes)), np.int32)  # room for all
    by_source, entries = np.argsort(sources, kind="stable"), 0
    for paths in np.split(by_source, np.flatnonzero(np.diff(sources[by_source])) + 1):
        distances = dijkstra(adjacency, indices=sources[paths[0]])
        hops[paths] = distances[targets[paths]] % len(nodes)
        if (entries := entries + int(hops[paths].sum())) > MAX_ROUTE_LINKS:
            raise InputError(
                f"the shortest routes hold more than the limit of {MAX_ROUTE_LINKS:,} links in "
                "all; name fewer paths with network.routes or delays.file"
            )
        tight = np.flatnonzero(distances[tails] + lengths == distances[heads])
        last_link = np.full(len(nodes), len(links))
        np.minimum.at(last_link, heads[tight], tight)
        routes = _walk_back(targets[paths], hops[paths], last_link, tails)
        crossed[entries - len(routes) : entries], used[routes] = routes, True

    columns = crossed[:entries]
    if not used.all():
        columns = (np.cumsum(used, dtype=np.int32) - 1)[columns]
    starts = np.cumsum(np.append(0, hops[by_source]), dtype=np.int32)
    pattern = csr_array((np.ones(entries, bool), columns, starts), (len(pairs), int(used.sum())))
    if (np.diff(by_source) < 0).any():
        pattern = pattern[np.argsort(by_source)]
    matrix = csr_array((np.ones(entries), pattern.indices, pattern.indptr), pattern.shape)
    used_ends = zip(tails[used], heads[used], strict=True)
    names = tuple(f"{nodes[tail]}>{nodes[head]}" for tail, head in used_ends)
    return Routing(matrix, names), matrix @ latencies_ms[used]


def _walk_back(targets: Ints, hops: Ints, last_link: Ints, tails: Ints) -> Ints:
    """Return the links of one source's routes: route after route, and each in rising order."""
    longest_first = np.argsort(-hops)
    at, in_high_bits, crossed = targets[longest_first], longest_first << 32, []
    for under_way in (len(hops) - np.cumsum(np.bincount(hops))[:-1]).tolist():
        link = last_link[at[:under_way]]
        crossed.append(in_high_bits[:under_way] + link)
        at = tails[link]
    return np.sort(np.concatenate(crossed)) & 0xFFFFFFFF


def _whole_lengths(latencies_ms: Floats, nodes: int) -> Floats:
    """Latency in ticks, with a hop count in the low digits; sums of these are exact in float64."""
    longest_ms = min(latencies_ms.sum(), latencies_ms.max() * nodes)
    tick_ms = 10.0 ** math.ceil(math.log10(max(1e-9, longest_ms * nodes / 2**51)))
    return np.rint(latencies_ms / tick_ms) * nodes + 1
