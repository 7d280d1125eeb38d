"""The diffusion Kalman filter.

From Cattivelli and Sayed, "Diffusion Strategies for Distributed Kalman Filtering and Smoothing"
(IEEE Transactions on Automatic Control, 2010). Each agent updates its filter to a trend ψ, with the
measurements taken within `hops`. Then, `rounds` times, neighbours swap ψ, and each takes

    x̂ = (1 - mixing) ψ + mixing Σ c_j ψ_j          over itself and its neighbours

with c_j in proportion to 1 + j's degree. Covariances are not sent, and not mixed.

The source takes the agents' noises to be independent. Here they share ν, so an agent takes its
neighbourhood's measurements in one update, with their full covariance. It then kriges ν from what
the mixed trend leaves of them. Mixing ignores how the errors of the ψ are correlated.
"""

from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from distkkf.estimation.filter.kalman import State
from distkkf.scenario.options import Options
from distkkf.schemes.rivals.exchange import Exchange, ExchangeNode, ExchangeScheme
from distkkf.transport.mailbox import Conversation


class DiffusionOptions(Options):
    """How far measurements go, and how much and how often trends are mixed."""

    mixing: float = Field(default=1.0, ge=0, le=1)
    rounds: PositiveInt = 1
    hops: PositiveInt = 1


class DiffusionNode(ExchangeNode):
    """Adapts to its neighbourhood's measurements, and then combines with its neighbours."""

    def update(self, exchange: Exchange) -> Conversation[State]:
        values_ms = yield from exchange.gather(self.options.hops)
        own = self.updated(self.filter.predict(self.state), exchange)
        neighbours = exchange.graph.neighbours
        sizes = [1 + len(neighbours[agent]) for agent in (self.me, *neighbours[self.me])]
        trend = own.trend
        for _ in range(self.options.rounds):
            theirs = yield from exchange.swap(trend)
            trends = np.array([trend, *theirs])
            mean = (np.array(sizes, float)[:, None] * trends).sum(axis=0) / sum(sizes)
            trend = trend + self.options.mixing * (mean - trend)
        return self.filter.with_trend(own, trend, self.probes, values_ms)


class Diffusion(ExchangeScheme):
    """Cattivelli and Sayed's filter."""

    Options = DiffusionOptions
    Node = DiffusionNode
    candidates: ClassVar = {"mixing": (0.1, 0.25, 0.5, 0.75, 1.0)}


SCHEME = Diffusion
