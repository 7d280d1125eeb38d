"""Puts agents on ranks, with neighbours together so that few messages leave a process."""

import numpy as np

from distkkf.network.neighbours import NeighbourGraph
from distkkf.support.arrays import Floats, Ints


def place(graph: NeighbourGraph, ranks: int) -> list[list[int]]:
    """Return each rank's agents. No rank has two more than another."""
    sizes = [len(part) for part in np.array_split(graph.members, ranks)]
    return _bisect(graph.adjacency.toarray(), np.array(graph.members), sizes)


def _bisect(adjacency: Floats, agents: Ints, sizes: list[int]) -> list[list[int]]:
    """Cut across the Laplacian's second eigenvector, which runs the length of the graph."""
    if len(sizes) == 1:
        return [sorted(agents.tolist())]
    inner = adjacency[np.ix_(agents, agents)]
    laplacian = np.diag(inner.sum(axis=1)) - inner
    _, eigenvectors = np.linalg.eigh(laplacian)
    order = agents[eigenvectors[:, 1].argsort()]
    half = len(sizes) // 2
    cut = sum(sizes[:half])
    first = _bisect(adjacency, order[:cut], sizes[:half])
    return first + _bisect(adjacency, order[cut:], sizes[half:])
