"""Metropolis gossip with Chebyshev acceleration: about the square root of gossip's rounds.

    x(k+1) = ω_k (x(k) + step · gossip's change) + (1 - ω_k) x(k-1)

The weights ω make the error after k rounds a Chebyshev polynomial of the gossip matrix: the
smallest that any polynomial can be over the interval that holds its eigenvalues.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from distkkf.consensus.protocols.gossip import Gossip
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats


class Chebyshev(Gossip):
    """Gossip with momentum. The state's rows are x(k) and x(k-1)."""

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        self._step = 2 / (self.fastest + self.slowest)
        self._radius = (self.fastest - self.slowest) / (self.fastest + self.slowest)
        self.rate = self._radius / (1 + (1 - self._radius**2) ** 0.5)
        self.parameters = {"step": self._step, "rate": self.rate}

    def initial_state(self, agent: int) -> list[float]:
        return [1.0, 1.0]

    def updates(self, agent: int) -> Iterator[Floats]:
        plain = np.array([1, 0, *(self._step * weight for weight in self.flow(agent))])
        current, previous = np.eye(2, len(plain))
        omega = 1.0
        for rounds in count():
            yield np.array([omega * plain + (1 - omega) * previous, current])
            omega = 1 / (1 - self._radius**2 * (omega / 4 if rounds else 0.5))


PROTOCOL = Chebyshev
