"""Where a map of the network puts each node."""

import networkx as nx
import numpy as np

from distkkf.results.messages import Arrays
from distkkf.support.arrays import Floats

_MOST_NODES_FOR_KAMADA_KAWAI = 100


def node_positions(arrays: Arrays) -> Floats:
    """Keep the positions that are given, and lay the other nodes out among them."""
    given = arrays["node_positions"]
    known = np.isfinite(given).all(axis=1)
    span = np.ptp(given[known], axis=0).max() if known.any() else 0.0
    if span and known.all():
        return given
    graph = nx.empty_graph(len(given))
    graph.add_edges_from(arrays["links"].tolist())
    if span:  # the known positions, scaled to the unit square, hold the springs
        corner = given[known].min(axis=0)
        fixed = {node: (given[node] - corner) / span for node in np.flatnonzero(known)}
        spring_length = 0.3 / np.sqrt(len(given))
        layout = nx.spring_layout(graph, spring_length, fixed, list(fixed), seed=0)
        return np.array([layout[node] for node in graph])
    if len(given) <= _MOST_NODES_FOR_KAMADA_KAWAI:
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = nx.spring_layout(graph, pos=nx.spectral_layout(graph), iterations=20, seed=0)
    positions = np.array([layout[node] for node in graph])
    # A made-up layout has no north, so turn its long side along the page.
    _, principal_axes = np.linalg.eigh(np.cov(positions.T, bias=True))  # the shorter one first
    return positions @ principal_axes[:, ::-1]
