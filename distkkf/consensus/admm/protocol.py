"""ADMM as a protocol: it tunes ρ and α, and turns the round of rounds.py into a matrix."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat

import numpy as np

from distkkf.consensus.admm.asynchronous import run_asynchronously
from distkkf.consensus.admm.datagram import LossTolerantAdmm
from distkkf.consensus.admm.link_penalties import MOST_AGENTS_FITTED, link_penalties
from distkkf.consensus.admm.rounds import AdmmState, admm_round
from distkkf.consensus.admm.tuning import tune
from distkkf.consensus.averaging import Averaging
from distkkf.consensus.datagram import Iterate
from distkkf.consensus.protocol import Agreement, Task
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen
from distkkf.transport.mailbox import Conversation

# With stale values, as much relaxation as suits rounds would overshoot.
_ASYNCHRONOUS_RELAXATION = 0.7


class Admm(Averaging):
    """The paper's protocol. The rows of an agent's state are d_v, u_v - λ_v and z_v."""

    mass_row = 1  # the λ_v add up to zero
    reads = Averaging.reads | {"rho", "penalties", "relaxation", "asynchronous"}
    deliveries = frozenset({"reliable", "datagram"})

    @classmethod
    def uses_timers(cls, settings: ConsensusSettings) -> bool:
        return settings.asynchronous

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        relaxation = settings.relaxation
        if settings.asynchronous:
            relaxation = relaxation or _ASYNCHRONOUS_RELAXATION
        self._weights = dict.fromkeys(graph.edges, 1.0)  # each link's penalty, as a share of ρ
        if settings.penalties == "per-link":
            self._fit_link_penalties()
        else:
            self.rho, self.relaxation, self.rate = tune(graph.adjacency, settings.rho, relaxation)
        self.parameters = {"rho": self.rho, "relaxation": self.relaxation, "rate": self.rate}
        if settings.penalties == "per-link":
            self.parameters["rho_least"] = self.rho * min(self._weights.values())
            self.parameters["rho_greatest"] = self.rho * max(self._weights.values())

    def _fit_link_penalties(self) -> None:
        graph, settings = self.graph, self.settings
        place = {agent: at for at, agent in enumerate(graph.members)}
        edges = tuple((place[a], place[b]) for a, b in graph.edges)
        fitted = link_penalties(len(graph), edges, settings.rounds, settings.relaxation)
        self.rho = math.fsum(fitted.rhos) / len(edges)
        self.relaxation = fitted.relaxation
        self.rate = fitted.rate
        self._weights = dict(zip(graph.edges, (fitted.rhos / self.rho).tolist(), strict=True))

    def link_weights(self, agent: int) -> tuple[float, ...]:
        """Return the penalty of the link to each of its neighbours, as a share of ρ."""
        peers = self.graph.neighbours[agent]
        return tuple(self._weights[min(agent, peer), max(agent, peer)] for peer in peers)

    def initial_state(self, agent: int) -> list[float]:
        return [1.0, 1.0, self.rho * sum(self.link_weights(agent))]

    def updates(self, agent: int) -> Iterator[Floats]:
        return repeat(_round_as_matrix(self.link_weights(agent), self.rho, self.relaxation))

    def run(self, task: Task) -> Conversation[Agreement]:
        if self.settings.penalties == "per-link" and len(self.graph) > MOST_AGENTS_FITTED:
            task.remarks.append(
                f"the links' penalties followed their betweenness, as a fit to more than "
                f"{MOST_AGENTS_FITTED} agents would take too long"
            )
        if self.settings.asynchronous:
            return run_asynchronously(self, task, self.rho, self.relaxation)
        return super().run(task)

    def iterate(self, agent: int, start: Floats) -> Iterate:
        return LossTolerantAdmm(self.graph.neighbours[agent], start, self.rho, self.relaxation)


@lru_cache(1024)
def _round_as_matrix(weights: tuple[float, ...], rho: float, alpha: float) -> Floats:
    """A round is linear, so running it on unit vectors gives its matrix."""
    k = len(weights)
    # The columns are the state's three rows, d_v as the neighbours received it, and each d_j.
    _, u_less_lambda, z_v, d_v, *d_neighbours = np.eye(4 + k)
    # Only u_v - λ_v matters, so that may stand for u_v, with a λ_v of zero.
    before = AdmmState(d_v, np.zeros(4 + k), z_v)
    after = admm_round(u_less_lambda, before, d_neighbours, rho, alpha, weights)
    return frozen(np.array([after.d_v, u_less_lambda - after.lambda_v, after.z_v]))
