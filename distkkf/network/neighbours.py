"""Who talks to whom: the neighbour graph, and the spanning tree that control messages follow."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.frozen import freeze, frozen_property

_HOP_COST_US = 10


class NeighbourGraph:
    """An immutable connected graph on some of the agents, which are numbered from 0.

    Everything here follows from the graph by fixed rules, so all agents derive the same.
    """

    def __init__(
        self,
        members: Iterable[int],
        edges: Iterable[tuple[int, int]],
        latency_ms: Floats,
        centre: int | None = None,
        directed: bool = False,
    ) -> None:
        """`latency_ms` holds all pairs of agents. No other agent can stand in for a `centre`.

        If it is `directed`, an edge leads from its first agent to its second. That shows only in
        `receivers`, `reach` and `is_connected`.
        """
        self.members, edges = tuple(sorted(members)), list(edges)
        self.edges = sorted({(min(edge), max(edge)) for edge in edges})
        self.latency_ms = latency_ms
        self.centre = centre
        self._graph = nx.Graph()
        self._graph.add_nodes_from(self.members)
        self._graph.add_edges_from(self.edges)
        self.neighbours = {agent: tuple(sorted(self._graph[agent])) for agent in self.members}
        self._arcs, self.receivers = nx.DiGraph(self._graph), self.neighbours
        if directed:
            self._arcs = nx.DiGraph(edges)
            self._arcs.add_nodes_from(self.members)
            self.receivers = {agent: tuple(sorted(self._arcs[agent])) for agent in self.members}
        self.absent = frozenset(range(len(latency_ms))) - set(self.members)
        freeze(self)

    def __len__(self) -> int:
        return len(self.members)

    def is_connected(self) -> bool:
        return nx.is_strongly_connected(self._arcs)

    def without(self, absent: frozenset[int]) -> "NeighbourGraph":
        """Return the graph of the others. Those around a hole talk across it, in a chain."""
        edges = [edge for edge in self.edges if absent.isdisjoint(edge)]
        for hole in nx.connected_components(self._graph.subgraph(absent)):
            edges += pairwise(sorted(nx.node_boundary(self._graph, hole)))
        return NeighbourGraph(set(self.members) - absent, edges, self.latency_ms, self.centre)

    @frozen_property
    def adjacency(self) -> csr_array:
        """The adjacency matrix, in the order of `members`."""
        # By way of a dense one, its indices have the 32 bits that SciPy needs before 1.15.
        return csr_array(nx.to_numpy_array(self._graph, self.members))

    @cached_property
    def algebraic_connectivity(self) -> float | None:
        """The second least eigenvalue of the Laplacian, with every edge taken as two-way."""
        if len(self) < 2:
            return None
        laplacian = -self.adjacency.toarray()
        np.fill_diagonal(laplacian, self.adjacency.sum(axis=1))
        # The last digits are rounding, which differs from host to host.
        return float(f"{np.linalg.eigvalsh(laplacian)[1]:.10g}")

    @cached_property
    def typical_latency_ms(self) -> float:
        """The median latency between neighbours."""
        return float(np.median([self.round_trip_ms(*edge) / 2 for edge in self.edges] or [0.0]))

    @cached_property
    def longest_latency_ms(self) -> float:
        """The greatest latency between neighbours, in either direction."""
        latencies_ms = (self.latency_ms[a, b] for a in self.members for b in self.neighbours[a])
        return float(max(latencies_ms, default=0.0))

    def round_trip_ms(self, one: int, other: int) -> float:
        return float(self.latency_ms[one, other] + self.latency_ms[other, one])

    @cached_property
    def diameter(self) -> int:
        """The most hops between two members."""
        return int(self.hops.max())

    @cached_property
    def reach(self) -> int:
        """The most hops that a message needs, where links may be one-way."""
        return self.diameter if self.receivers == self.neighbours else nx.diameter(self._arcs)

    @frozen_property
    def hops(self) -> Ints:
        """The fewest hops between each two agents; -1 where one is no member."""
        hops = np.full(self.latency_ms.shape, -1)
        hops[np.ix_(self.members, self.members)] = dijkstra(self.adjacency.copy(), unweighted=True)
        return hops

    @frozen_property
    def next_hop(self) -> Ints:
        """For an agent and another, the first of its neighbours that is nearest to the other."""
        next_hop = np.full(self.latency_ms.shape, -1)
        for agent, peers in self.neighbours.items():
            if peers:
                next_hop[agent] = np.array(peers)[self.hops[list(peers)].argmin(axis=0)]
        return next_hop

    @cached_property
    def root(self) -> int:
        """The tree's root: the centre, or else the agent whose longest latency is least."""
        if self.centre is not None and self.centre in self.neighbours:
            return self.centre
        return self.members[dijkstra(self._costs).max(axis=1).argmin()]

    @frozen_property
    def parent(self) -> Mapping[int, int]:
        """The tree of quickest ways from the root, nearest agents first. The root has no entry."""
        members, root = self.members, self.members.index(self.root)
        costs, previous = dijkstra(self._costs, indices=root, return_predecessors=True)
        return {members[at]: members[previous[at]] for at in costs.argsort(kind="stable")[1:]}

    @cached_property
    def depth(self) -> int:
        """The most hops from the root, along the tree."""
        hops = {self.root: 0}
        for child, parent in self.parent.items():
            hops[child] = hops[parent] + 1
        return max(hops.values())

    @frozen_property
    def children(self) -> Mapping[int, list[int]]:
        children: dict[int, list[int]] = {agent: [] for agent in self.members}
        for child, parent in self.parent.items():
            children[parent].append(child)
        return children

    @frozen_property
    def subtree(self) -> Mapping[int, Mask]:
        """For each member, itself and those below it, as a mask over all agents."""
        below = np.eye(len(self.latency_ms), dtype=bool)
        for child, parent in reversed(list(self.parent.items())):
            below[parent] |= below[child]
        return {agent: below[agent] for agent in self.members}

    @cached_property
    def _costs(self) -> csr_array:
        """Latencies in whole microseconds, so that sums are exact, plus a little for each hop."""
        latency_us = np.rint(1e3 * self.latency_ms[np.ix_(self.members, self.members)])
        return csr_array(self.adjacency.toarray() * (latency_us + _HOP_COST_US))
