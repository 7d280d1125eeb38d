"""Puts agents on ranks, with neighbours together so that few messages leave a process."""

import numpy as np

from distkkf.arrays import Floats, Ints
from distkkf.network.neighbours import NeighbourGraph


def place(graph: NeighbourGraph, ranks: int) -> list[list[int]]:
    """Return each rank's agents. Their numbers differ by at most one."""
    sizes = [len(part) for part in np.array_split(graph.members, ranks)]
    return _bisect(graph.adjacency.toarray(), np.array(graph.members), sizes)


def _bisect(adjacency: Floats, agents: Ints, sizes: list[int]) -> list[list[int]]:
    """Cut across the Laplacian's second eigenvector, which runs the length of the graph."""
    if len(sizes) == 1:
        return [sorted(agents.tolist())]
    inner = adjacency[np.ix_(agents, agents)]
    order = agents[np.linalg.eigh(np.diag(inner.sum(axis=1)) - inner)[1][:, 1].argsort()]
    first, second = sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]
    cut = sum(first)
    return _bisect(adjacency, order[:cut], first) + _bisect(adjacency, order[cut:], second)
