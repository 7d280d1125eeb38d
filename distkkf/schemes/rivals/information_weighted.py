"""The information-weighted consensus filter.

From Kamal, Farrell and Roy-Chowdhury, "Information Weighted Consensus Filters and Their Application
in Distributed Camera Networks". Each of N agents starts from its prior's information Ω, plus N
times that of its own measurements. All average that for `rounds` rounds.

The source takes the agents' noises to be independent. Given ν they are, so here ν is part of the
state. Averaging is linear, so with W the weights to the power of `rounds`, agent i ends with

    the intersection of the priors, by W_ij     updated with each y_j at a noise of σ² / (N W_ij)

That is how it is computed and sent: a trend and the new measurements are fewer numbers than an
information vector on x and ν. As W_ij nears 1 / N, it becomes the centralized filter.
"""

from typing import Any

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.step import Step
from distkkf.schemes.rivals.exchange import Exchange
from distkkf.schemes.rivals.intersection import (
    IntersectionNode,
    IntersectionOptions,
    IntersectionScheme,
    arrived,
    metropolis_weights,
)
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Conversation


class InformationWeightedNode(IntersectionNode):
    """Intersects the priors, and then takes each measurement by its share."""

    def boost(self, agents: int) -> int:
        """Return how many times an agent counts its own measurements before the averaging."""
        return agents

    def advance(
        self, exchange: Exchange, state: State, covariances: Floats
    ) -> Conversation[tuple[State, Floats]]:
        graph = exchange.graph
        trend = self.filter.predict(state).trend
        prior, covariances = yield from self.intersect(exchange, trend, covariances, hops=None)
        one_round = self.cache(metropolis_weights, graph, self.options.mixing)
        all_rounds: Any = self.cache(np.linalg.matrix_power, one_round, self.options.rounds)
        weights = self.boost(len(graph)) * all_rounds
        taken = arrived(exchange)
        paths = self.probes[taken]
        values_ms = exchange.values_ms[taken]
        # Members × measurements: how much each counts for each.
        shares = weights[:, np.searchsorted(graph.members, exchange.owners[taken])]
        own = shares[graph.members.index(self.me)]
        rounding_ms2 = exchange.wire.rounding_ms2
        step = _step(self.model, prior.covariance, paths, own, rounding_ms2)
        trend, prediction = step.apply(prior.trend, values_ms[own > 0])
        covariances = self.cache(_updated, self.model, covariances, paths, shares, rounding_ms2)
        return State(trend, step.covariance, prediction), covariances


def _step(model: Model, prior: Floats, paths: Ints, shares: Floats, rounding_ms2: float) -> Step:
    """Return the update in which each measurement counts by its share, N W_ij."""
    counts = shares > 0
    paths = paths[counts]
    added_noise_ms2 = model.probe_noise_ms2[paths] * (1 / shares[counts] - 1) + rounding_ms2
    return Step.of(model, prior.copy, paths, added_noise_ms2)


def _updated(
    model: Model, priors: Floats, paths: Ints, shares: Floats, rounding_ms2: float
) -> Floats:
    each = zip(priors, shares, strict=True)
    steps = (_step(model, prior, paths, own, rounding_ms2) for prior, own in each)
    return np.array([step.covariance for step in steps])


class InformationWeighted(IntersectionScheme):
    """Kamal, Farrell and Roy-Chowdhury's filter."""

    Options = IntersectionOptions
    Node = InformationWeightedNode


SCHEME = InformationWeighted
