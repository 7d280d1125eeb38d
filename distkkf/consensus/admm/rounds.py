"""Relaxed ADMM for Remark 2's problem: minimise Σ |x_v - u_v|², with neighbours' x equal.

x_v is the paper's d_v, and u_v = N Φ_v y_s,v, so the solution is the mean of the u_v, which is d.
With a dual variable z_vj for each of its k links, ADMM sets x = (u + Σ z_vj) / (1 + ρ k), and

    z_vj ← (1 - α) z_vj + α (2 ρ x_j - z_jv)

ρ is the penalty, and α the relaxation; α = 0.5 is plain ADMM. An agent needs only two sums over its
links, m = u + Σ (z_vj - z_jv) / 2 and c = Σ (z_vj + z_jv) / 2, and can follow both from the x
alone. So it sends only its local copy x, the same message to every neighbour, as in the paper.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat

import numpy as np

from distkkf.arrays import Floats
from distkkf.consensus.admm.asynchronous import run_asynchronously
from distkkf.consensus.admm.datagram import LossTolerantAdmm
from distkkf.consensus.admm.tuning import tune
from distkkf.consensus.averaging import Averaging
from distkkf.consensus.datagram import Iterate
from distkkf.consensus.protocol import Agreement, Task
from distkkf.frozen import frozen
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.transport.mailbox import Conversation

# With stale values, as much relaxation as suits rounds would overshoot.
_ASYNCHRONOUS_RELAXATION = 0.7


@lru_cache
def _round(k: int, rho: float, alpha: float) -> Floats:
    """One round with k neighbours. It is linear, so running it on unit vectors gives its matrix."""
    # The columns: the last x, m, c, x as the neighbours received it, and each one's x.
    _, m, c, x, *theirs = np.eye(4 + k)
    s = sum(theirs)
    m = m + alpha * rho * (s - k * x)
    c = (1 - 2 * alpha) * c + alpha * rho * (s + k * x)
    x = (m + c) / (1 + rho * k)
    return frozen(np.array([x, m, c]))


class Admm(Averaging):
    """The state's rows are x, m and c."""

    mass_row = 1
    reads = Averaging.reads | {"rho", "relaxation", "asynchronous"}
    deliveries = frozenset({"reliable", "datagram"})

    @classmethod
    def uses_timers(cls, settings: ConsensusSettings) -> bool:
        return settings.asynchronous

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        relaxation = settings.relaxation
        if settings.asynchronous:
            relaxation = relaxation or _ASYNCHRONOUS_RELAXATION
        self.rho, self.relaxation, self.rate = tune(graph.adjacency, settings.rho, relaxation)
        self.parameters = {"rho": self.rho, "relaxation": self.relaxation}

    def initial_state(self, agent: int) -> list[float]:
        """x = u, m = u and c = ρ k u, for an agent with k neighbours."""
        return [1.0, 1.0, self.rho * len(self.graph.neighbours[agent])]

    def updates(self, agent: int) -> Iterator[Floats]:
        return repeat(_round(len(self.graph.neighbours[agent]), self.rho, self.relaxation))

    def run(self, task: Task) -> Conversation[Agreement]:
        if self.settings.asynchronous:
            return run_asynchronously(self, task, self.rho, self.relaxation)
        return super().run(task)

    def iterate(self, agent: int, start: Floats) -> Iterate:
        return LossTolerantAdmm(self.graph.neighbours[agent], start, self.rho, self.relaxation)
