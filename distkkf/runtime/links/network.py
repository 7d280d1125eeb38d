"""The physical network as messages see it: links, and the routes between agents."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from distkkf.arrays import Floats, Ints

# Added to each link for routing only: of two routes of equal latency, the shorter wins.
_HOP_COST_MS = 1e-6
_TREES_KEPT = 4096  # under churn there is no end to the sets of links that are down


class Links:
    """Link k joins `ends[k]`. Its two directions are the lanes 2k and 2k + 1."""

    def __init__(self, graph: nx.Graph, agents: Sequence[str], bandwidth_mbps: float) -> None:
        """`bandwidth_mbps` holds for links that give none."""
        self.nodes = {name: index for index, name in enumerate(graph)}
        self.ends: list[tuple[str, str]] = list(graph.edges)
        self.agent_nodes = [self.nodes[agent] for agent in agents]
        self.latency_ms: list[float] = []
        self.ms_per_byte: list[float] = []
        self._lanes: dict[tuple[int, int], int] = {}
        self._trees: dict[tuple[int, frozenset[int]], Ints] = {}  # of quickest routes
        for a, b, link in graph.edges(data=True):
            for hop in (self.nodes[a], self.nodes[b]), (self.nodes[b], self.nodes[a]):
                self._lanes[hop] = len(self._lanes)
                self.latency_ms.append(float(link["latency_ms"]))
                self.ms_per_byte.append(8e-3 / link.get("bandwidth_mbps", bandwidth_mbps))

    def link(self, a: str, b: str) -> int | None:
        """Return the link between two nodes, if there is one."""
        lane = self._lanes.get((self.nodes[a], self.nodes[b]))
        return None if lane is None else lane // 2

    def agent_latencies_ms(self) -> Floats:
        """Return the latency between each two agents, on the route that their messages take."""
        latency_ms = dijkstra(self._costs(()), indices=self.agent_nodes)[:, self.agent_nodes]
        agent_at = {node: agent for agent, node in enumerate(self.agent_nodes)}
        for (a, b), lane in self._lanes.items():
            if a != b and a in agent_at and b in agent_at:
                latency_ms[agent_at[a], agent_at[b]] = self.latency_ms[lane] + _HOP_COST_MS
        return latency_ms

    def adjacent_agents(self) -> list[tuple[int, int]]:
        """Return the pairs of agents that a link joins, or a route with only routers between."""
        agent_at = {node: agent for agent, node in enumerate(self.agent_nodes)}
        pairs = [
            (agent_at[a], agent_at[b]) for a, b in self._lanes if a in agent_at and b in agent_at
        ]
        if len(agent_at) == len(self.nodes):
            return pairs
        _, trees = dijkstra(self._costs(()), indices=self.agent_nodes, return_predecessors=True)
        for source, previous in enumerate(trees.tolist()):
            for node, target in agent_at.items():
                while (node := previous[node]) >= 0 and node not in agent_at:
                    pass
                if node == self.agent_nodes[source]:
                    pairs.append((source, target))
        return pairs

    def route(self, sender: int, receiver: int, cut: frozenset[int] = frozenset()) -> list[int]:
        """Return the lanes from one agent to another: their own link, or else the quickest way.

        Routers avoid the links in `cut`. If that leaves no way, the route is the one without cuts.
        """
        source, node = self.agent_nodes[sender], self.agent_nodes[receiver]
        direct = self._lanes.get((source, node))
        if direct is not None and direct // 2 not in cut:
            return [direct]
        if (source, cut) not in self._trees:
            if len(self._trees) == _TREES_KEPT:
                self._trees.clear()
            tree = dijkstra(self._costs(cut), indices=source, return_predecessors=True)[1]
            self._trees[source, cut] = tree
        previous = self._trees[source, cut]
        if previous[node] < 0:
            return self.route(sender, receiver)
        nodes = [node]
        while nodes[-1] != source:
            nodes.append(int(previous[nodes[-1]]))
        return [self._lanes[hop] for hop in pairwise(reversed(nodes))]

    def _costs(self, cut: Collection[int]) -> csr_array:
        kept = [lane // 2 not in cut for lane in range(len(self._lanes))]
        sources, targets = np.array(list(self._lanes), dtype=np.int32).reshape(-1, 2)[kept].T
        costs = np.array(self.latency_ms)[kept] + _HOP_COST_MS
        return csr_array((costs, (sources, targets)), shape=(len(self.nodes),) * 2)
