"""A network: its routers and links, the monitored paths, and who owns each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats, Ints

DEFAULT_LATENCY_MS = 1.0
FIBRE_KM_PER_MS = 200.0
NO_OWNER = -1  # of a row that nobody measures
DIRECTIONS = "directions"  # on an edge whose directions differ: the values of each, by its tail


def one_way(link: Mapping[str, Any], tail: str) -> Mapping[str, Any]:
    """Return the values of an edge's direction that leaves `tail`."""
    return link[DIRECTIONS][tail] if DIRECTIONS in link else link


def listings(graph: nx.Graph) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """Yield each link's ends and values: once, or from each end if its directions differ."""
    for one, other, link in graph.edges(data=True):
        yield one, other, one_way(link, one)
        if DIRECTIONS in link:
            yield other, one, one_way(link, other)


def one_way_latencies_ms(graph: nx.Graph) -> Iterator[tuple[str, str, float]]:
    """Yield the tail, the head and the latency of both directions of every link."""
    for tail, neighbours in graph.adjacency():
        for head, link in neighbours.items():
            yield tail, head, one_way(link, tail)["latency_ms"]


@dataclass(frozen=True, eq=False)
class Routing:
    """The routing matrix, which says which links each path uses, and the links' names."""

    matrix: csr_array  # R: P × L
    link_names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Network:
    """P monitored paths over L links, owned by N agents.

    `graph` carries the agents' messages. It is undirected and connected, and its nodes are names.
    Every edge has `latency_ms`, and any other property that the topology states, such as
    `bandwidth_mbps`; `one_way` gives those of one direction. A node has `pos`, as (x, y), where
    that is known.
    """

    graph: nx.Graph
    agents: tuple[str, ...]  # N: the nodes that own a path
    owner: Ints  # P: each path's source, as an index into `agents`
    targets: tuple[str, ...]  # P
    routing: csr_array  # R: P × L, ones as float64
    link_names: tuple[str, ...]  # L: the columns of R
    propagation_ms: Floats  # P: the delay of each path when nothing is queued

    has_paths: ClassVar = True  # whether its values are the delays of paths

    @cached_property
    def measurable(self) -> Ints:
        """The paths that have an owner."""
        return np.flatnonzero(self.owner != NO_OWNER)

    @cached_property
    def path_names(self) -> list[str]:
        """Each path as `source->target`."""
        pairs = zip(self.owner.tolist(), self.targets, strict=True)
        return [f"{self.agents[owner]}->{target}" for owner, target in pairs]

    @cached_property
    def ends(self) -> Ints:
        """Each path's source and target, as numbers of hosts: 2 × P."""
        names = np.append(np.array(self.agents)[self.owner], self.targets)
        return np.unique(names, return_inverse=True)[1].reshape(2, -1)


@dataclass(frozen=True, eq=False)
class SensorNetwork(Network):
    """A network whose agents measure the rows of a user's model. Those have no routes."""

    names: tuple[str, ...]  # P

    has_paths: ClassVar = False

    @classmethod
    def of(
        cls, graph: nx.Graph, names: Sequence[str], owners: Sequence[str | None]
    ) -> "SensorNetwork":
        """The agents are numbered in the order of their first rows."""
        agents = tuple(owner for owner in dict.fromkeys(owners) if owner is not None)
        number_of = {agent: number for number, agent in enumerate(agents)}
        numbers = [NO_OWNER if owner is None else number_of[owner] for owner in owners]
        return cls(
            graph=graph,
            agents=agents,
            owner=np.array(numbers, np.intp),
            targets=(),
            routing=csr_array((len(names), 0)),
            link_names=(),
            propagation_ms=np.zeros(len(names)),
            names=tuple(names),
        )

    @cached_property
    def path_names(self) -> list[str]:
        return list(self.names)
