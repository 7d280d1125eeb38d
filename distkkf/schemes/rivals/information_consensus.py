"""Consensus on information, which is covariance intersection among neighbours.

From Battistelli and Chisci, "Kullback-Leibler Average, Consensus on Probability Densities, and
Distributed State Estimation with Guaranteed Stability" (Automatica, 2014). Each agent updates its
filter with its own measurements. Then come `rounds` rounds of intersection.py. If covariances are
sent, Ω travels as its Cholesky factor, so that rounding cannot make it indefinite.

Intersection is safe whatever the correlation between the agents' errors, so the noise ν that they
share needs no care. The price is caution: news counts only by its weight.

With `state = "trend"`, an agent takes ν for noise of its own, which the averaging then discounts,
and it kriges ν from its own measurements alone. With `state = "trend-and-noise"` the agents
intersect on x and ν together. That is information_weighted.py without its factor of N, and it is
computed and sent in the same way.
"""

from functools import lru_cache
from operator import call
from typing import ClassVar, Literal

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.context import NodeContext
from distkkf.schemes.rivals.diffusion_ci import DiffusionCINode
from distkkf.schemes.rivals.exchange import Exchange, ExchangeNode, ExchangeScheme
from distkkf.schemes.rivals.information_weighted import InformationWeightedNode
from distkkf.schemes.rivals.intersection import (
    IntersectionOptions,
    IntersectionScheme,
    factor,
    inverse,
    metropolis_weights,
    solve,
)
from distkkf.schemes.rivals.wire import ENCODINGS_OF_CHANGES
from distkkf.schemes.scheme import Sizes
from distkkf.support.arrays import Floats, Mask
from distkkf.support.errors import SettingsClash
from distkkf.transport.encoding import Encoding
from distkkf.transport.mailbox import Conversation


class InformationOptions(IntersectionOptions):
    """Adds whether covariances travel, and whether ν is part of the state."""

    covariances: Literal["sent", "derived"] = "sent"
    state: Literal["trend", "trend-and-noise"] = "trend"


class NoiseSharingNode(InformationWeightedNode):
    """Intersects on the trend and ν together, with derived covariances."""

    def boost(self, agents: int) -> int:
        return 1


class DerivingNode(DiffusionCINode):
    """Derives its neighbours' covariances. That is diffusion in which no measurement travels."""

    hops = 0


class SendingNode(ExchangeNode):
    """Sends its trend and its information matrix, as in the source."""

    def update(self, exchange: Exchange) -> Conversation[State]:
        size = self.model.coordinates
        by_agent = self.cache.lasting(_neighbours_weights, exchange.graph, self.options.mixing)
        weights = by_agent[self.me]
        encoding = exchange.wire.vectors
        own = self.update_alone()
        trend = own.trend
        information = inverse(factor(own.covariance))
        lower = factor(information)
        for done in range(self.options.rounds):
            bodies = yield from exchange.swap_floats(np.concatenate([trend, lower[_below(size)]]))
            information *= 1 - sum(weights)
            # All of a sender's neighbours decode the same. To keep every round's would fill memory.
            compute = self.cache if done == 0 else call
            pull = np.zeros(size)
            for weight, body in zip(weights, bodies, strict=True):
                their_trend, their_information = compute(_decode, body, encoding, size)
                theirs = weight * their_information
                information += theirs
                pull += theirs @ (their_trend - trend)
            lower = factor(information)
            trend = trend + solve(lower, pull)
        fused = self.filter.state(trend, inverse(lower))
        return self.filter.with_trend(fused, trend, self.paths, self.measured_ms)


def _neighbours_weights(graph: NeighbourGraph, mixing: float) -> dict[int, Floats]:
    rows = zip(graph.members, metropolis_weights(graph, mixing), strict=True)
    return {me: row[np.searchsorted(graph.members, graph.neighbours[me])] for me, row in rows}


@lru_cache(1)
def _below(size: int) -> Mask:
    return np.tri(size, dtype=bool)


def _decode(body: bytes, encoding: Encoding, size: int) -> tuple[Floats, Floats]:
    """Return x̂ and Ω."""
    values = encoding.decode([body])[0]
    lower = np.zeros((size, size), order="F")
    lower[_below(size)] = values[size:]
    return values[:size].copy(), lower @ lower.T


class InformationConsensus(IntersectionScheme):
    """Battistelli and Chisci's filter."""

    Options = InformationOptions
    Node = SendingNode
    candidates: ClassVar = {"mixing": (0.1, 0.3, 0.6, 1.0)}

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        super().__init__(settings, consensus)
        self._derives = self.options.covariances == "derived"
        self._shares_noise = self.options.state == "trend-and-noise"
        if self._shares_noise and not self._derives:
            raise SettingsClash(
                'scheme.options.state: "trend-and-noise" needs scheme.options.covariances = '
                '"derived", as the information on ν need not be finite'
            )
        if consensus.encoding in ENCODINGS_OF_CHANGES and not self._derives:
            raise SettingsClash(
                f"consensus.encoding: {self.label} sends covariances as float64 or float32; "
                f'{consensus.encoding} needs scheme.options.covariances = "derived"'
            )

    def node(self, context: NodeContext) -> ExchangeNode:
        if self._shares_noise:
            return NoiseSharingNode(context)
        return DerivingNode(context) if self._derives else SendingNode(context)

    def memory_bytes(self, sizes: Sizes) -> float:
        if self._derives:
            return super().memory_bytes(sizes)
        matrices = 6 * sizes.agents + 2 * sizes.neighbour_pairs
        return ExchangeScheme.memory_bytes(self, sizes) + 8.0 * matrices * sizes.coordinates**2


SCHEME = InformationConsensus
