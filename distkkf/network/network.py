"""A network: its routers and links, the monitored paths, and who owns each."""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats, Ints

DEFAULT_LATENCY_MS = 1.0
FIBRE_KM_PER_MS = 200.0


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
    `bandwidth_mbps`. A node has `pos`, as (x, y), where that is known.
    """

    graph: nx.Graph
    agents: tuple[str, ...]  # N: the nodes that own a path
    owner: Ints  # P: each path's source, as an index into `agents`
    targets: tuple[str, ...]  # P
    routing: csr_array  # R: P × L, ones as float64
    link_names: tuple[str, ...]  # L: the columns of R
    propagation_ms: Floats  # P: the delay of each path when nothing is queued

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
