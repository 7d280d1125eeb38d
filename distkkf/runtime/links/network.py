"""The physical network as messages see it: links, and the routes between agents."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from copy import copy
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from distkkf.network.network import one_way
from distkkf.runtime.links.lane import Lane
from distkkf.scenario.schema import LinkSettings
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import InputError
from distkkf.support.text import quoted

# Added to each link for routing only: of two routes of equal latency, the shorter wins.
_HOP_COST_MS = 1e-6
_TREES_KEPT = 4096  # under churn there is no end to the sets of links that are down


def link_of(lane: int) -> int:
    """Return the number of the link that a lane belongs to."""
    return lane // 2


class Links:
    """The network's links, and the routes over them. Nodes, links and lanes go by their numbers.

    Link k joins the nodes `ends[k]`. `lanes[2k]` leads from the first to the second, and
    `lanes[2k + 1]` back. A transmitter sends one message at a time. On wires each lane has its
    own. Under broadcast each node has one, its radio, for all the lanes that leave it.
    """

    def __init__(self, graph: nx.Graph, agents: Sequence[str], settings: LinkSettings) -> None:
        self.nodes = {name: number for number, name in enumerate(graph)}
        self.ends: list[tuple[str, str]] = list(graph.edges)
        self.agent_nodes = [self.nodes[agent] for agent in agents]
        self.lanes: list[Lane] = []
        self._agent_at = {node: agent for agent, node in enumerate(self.agent_nodes)}
        self._lane_between: dict[tuple[int, int], int] = {}  # by the nodes, from and to
        self._trees: dict[tuple[int, frozenset[int]], Ints] = {}  # by the source and the cut links
        self.is_broadcast = settings.medium == "broadcast"
        self.transmitters: list[int] = []  # by lane
        for a, b, edge in graph.edges(data=True):
            for tail, head in (a, b), (b, a):
                number = len(self.lanes)
                self._lane_between[self.nodes[tail], self.nodes[head]] = number
                self.transmitters.append(self.nodes[tail] if self.is_broadcast else number)
                self.lanes.append(Lane.of(one_way(edge, tail), settings))
                _check_bursts(self.lanes[number], tail, head)
        self.has_load = any(lane.load for lane in self.lanes)
        self.has_packet_loss = any(lane.packet_loss for lane in self.lanes)

    def made_reliable(self) -> "Links":
        """Return the same network with nothing but its latencies and bandwidths."""
        links = copy(self)
        links.lanes = [Lane(lane.latency_ms, lane.bandwidth_mbps) for lane in self.lanes]
        links.has_load = links.has_packet_loss = False
        return links

    def slowest_sending(self) -> list[Lane]:
        """Return for each lane the worst way in which its transmitter sends anything."""
        served: defaultdict[int, list[Lane]] = defaultdict(list)
        for transmitter, lane in zip(self.transmitters, self.lanes, strict=True):
            served[transmitter].append(lane)
        sending = {transmitter: Lane.at_once(lanes) for transmitter, lanes in served.items()}
        return [sending[transmitter] for transmitter in self.transmitters]

    def link(self, a: str, b: str) -> int | None:
        """Return the link between two nodes, if there is one."""
        lane = self._lane_between.get((self.nodes[a], self.nodes[b]))
        return None if lane is None else link_of(lane)

    def lanes_by_name(self) -> dict[str, int]:
        """Return the lanes under the names that a route gives them, as in `a>b`."""
        names = list(self.nodes)
        return {f"{names[a]}>{names[b]}": lane for (a, b), lane in self._lane_between.items()}

    def agent_latencies_ms(self) -> Floats:
        """Return the latency between each two agents, on the route that their messages take."""
        latency_ms = dijkstra(self._costs(()), indices=self.agent_nodes)[:, self.agent_nodes]
        for pair, lane in self._lanes_between_agents().items():
            latency_ms[pair] = self.lanes[lane].latency_ms + _HOP_COST_MS
        return latency_ms

    def adjacent_agents(self) -> list[tuple[int, int]]:
        """Return the pairs of agents that a link joins, or a route with only routers between."""
        pairs = list(self._lanes_between_agents())
        if len(self._agent_at) == len(self.nodes):
            return pairs
        _, trees = dijkstra(self._costs(()), indices=self.agent_nodes, return_predecessors=True)
        for source, previous in enumerate(trees.tolist()):
            for target, node in enumerate(self.agent_nodes):
                # Walk back from the target, to the first agent on the way.
                node = previous[node]
                while node >= 0 and node not in self._agent_at:
                    node = previous[node]
                if node == self.agent_nodes[source]:
                    pairs.append((source, target))
        return pairs

    def route(self, sender: int, receiver: int, cut: frozenset[int] = frozenset()) -> list[int]:
        """Return the lanes from one agent to another: their own link, or else the quickest way.

        Routers avoid the links in `cut`. If that leaves no way, the route is the one without cuts.
        """
        source = self.agent_nodes[sender]
        target = self.agent_nodes[receiver]
        direct = self._lane_between.get((source, target))
        if direct is not None and link_of(direct) not in cut:
            return [direct]
        return self.quickest(source, target, cut) or self.route(sender, receiver)

    def quickest(self, source: int, target: int, cut: frozenset[int]) -> list[int] | None:
        """Return the quickest lanes from one node to another, if the links in `cut` leave any."""
        previous = self._tree(source, cut)
        if previous[target] < 0:
            return None
        nodes = [target]
        while nodes[-1] != source:
            nodes.append(int(previous[nodes[-1]]))
        return [self._lane_between[hop] for hop in pairwise(reversed(nodes))]

    def _lanes_between_agents(self) -> dict[tuple[int, int], int]:
        agent_at = self._agent_at
        return {
            (agent_at[a], agent_at[b]): lane
            for (a, b), lane in self._lane_between.items()
            if a != b and a in agent_at and b in agent_at
        }

    def _tree(self, source: int, cut: frozenset[int]) -> Ints:
        """Return the node before each on its quickest route from the source; negative if none."""
        if (source, cut) not in self._trees:
            if len(self._trees) == _TREES_KEPT:
                self._trees.clear()
            _, previous = dijkstra(self._costs(cut), indices=source, return_predecessors=True)
            self._trees[source, cut] = previous
        return self._trees[source, cut]

    def _costs(self, cut: Collection[int]) -> csr_array:
        """Return the matrix of what each hop costs a route."""
        hops = {hop: lane for hop, lane in self._lane_between.items() if link_of(lane) not in cut}
        sources, targets = np.array(list(hops), dtype=np.int32).reshape(-1, 2).T
        costs = np.array([self.lanes[lane].latency_ms for lane in hops.values()]) + _HOP_COST_MS
        return csr_array((costs, (sources, targets)), shape=(len(self.nodes), len(self.nodes)))


def _check_bursts(lane: Lane, tail: str, head: str) -> None:
    """A link's own loss may meet the scenario's bursts, or the other way round."""
    burst = lane.burst_messages
    if burst and lane.loss > burst / (burst + 1):
        raise InputError(
            f"the link from {quoted(tail)} to {quoted(head)}: a loss of {lane.loss:g} is too high "
            f"for bursts of {burst:g}; raise its burst_messages"
        )
