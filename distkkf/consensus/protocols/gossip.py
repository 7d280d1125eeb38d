"""Gossip with Metropolis weights: x_i ← x_i + Σ_j (x_j - x_i) / (1 + the larger degree)."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from distkkf.consensus.averaging import Averaging
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats


class Gossip(Averaging):
    """The textbook's average consensus. Its state is the estimate alone."""

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        degrees = graph.adjacency.sum(axis=1)
        weights = graph.adjacency.toarray() / (1 + np.maximum.outer(degrees, degrees))
        eigenvalues = np.linalg.eigvalsh(np.diag(weights.sum(axis=1)) - weights)
        # The share of the slowest and of the fastest mode that a round removes. Six digits make
        # hosts whose arithmetic differs in the last place agree.
        self.slowest = float(f"{eigenvalues[1]:.6g}")
        self.fastest = float(f"{eigenvalues[-1]:.6g}")
        self.rate = max(1 - self.slowest, self.fastest - 1)
        self.parameters = {"rate": self.rate}

    def flow(self, agent: int) -> list[float]:
        """Return the weights of the agent's own estimate and of its neighbours' in the change."""
        neighbours = self.graph.neighbours
        degree = len(neighbours[agent])
        weights = [1 / (1 + max(degree, len(neighbours[peer]))) for peer in neighbours[agent]]
        return [-sum(weights), *weights]

    def initial_state(self, agent: int) -> list[float]:
        return [1.0]

    def updates(self, agent: int) -> Iterator[Floats]:
        return repeat(np.array([[1.0, *self.flow(agent)]]))


PROTOCOL = Gossip
