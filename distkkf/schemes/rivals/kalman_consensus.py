"""The Kalman-consensus filter.

From Olfati-Saber, "Kalman-Consensus Filter: Optimality, Stability, and Performance" (IEEE
Conference on Decision and Control, 2009). In one message, neighbours swap their measurements and
their prior trends x̄. Measurements then go on until they have gone `hops`. Each agent updates its
filter, and is pulled towards its neighbours:

    x̂ = x̄ + K e + γ M Σ (x̄_j - x̄)          γ = gain / (degree |M|)

|M| is the Frobenius norm. This γ has no unit, and up to a gain of 1 never pulls past a neighbour.

The source takes the agents' noises to be independent, and adds up their information. Here they
share ν, so an agent takes its neighbourhood's measurements in one update, with their full
covariance. It then kriges ν from what the new trend leaves of them. M ignores the pull.
"""

from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from distkkf.estimation.filter.kalman import State
from distkkf.scenario.options import Options
from distkkf.schemes.rivals.exchange import Exchange, ExchangeNode, ExchangeScheme
from distkkf.transport.mailbox import Conversation


class KalmanConsensusOptions(Options):
    """How hard neighbours pull, and how far measurements go."""

    gain: NonNegativeFloat = 1.0
    hops: PositiveInt = 1


class KalmanConsensusNode(ExchangeNode):
    """Updates its filter, and adds a pull towards its neighbours' priors."""

    def update(self, exchange: Exchange) -> Conversation[State]:
        prior = self.filter.predict(self.state)
        trends = yield from exchange.swap(prior.trend, with_values=True)
        pull = np.zeros(self.model.coordinates)
        for theirs in trends:
            pull += (theirs - prior.trend) / len(trends)
        values_ms = yield from exchange.gather(self.options.hops)
        own = self.updated(prior, exchange)
        gamma = self.options.gain / (np.linalg.norm(own.covariance) or 1.0)
        trend = own.trend + gamma * self.model.covariance_times(own.covariance, pull)
        return self.filter.with_trend(own, trend, self.probes, values_ms)


class KalmanConsensus(ExchangeScheme):
    """Olfati-Saber's filter."""

    Options = KalmanConsensusOptions
    Node = KalmanConsensusNode
    candidates: ClassVar = {"gain": (0.03, 0.1, 0.3, 1.0)}  # beyond 1 it can blow up


SCHEME = KalmanConsensus
