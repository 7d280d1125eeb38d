"""Covariance intersection among neighbours, with no covariance sent.

With Ω = M⁻¹, a round is

    Ω ← Σ w_j Ω_j          Ω x̂ ← Σ w_j Ω_j x̂_j

A neighbour's w is `mixing` times its Metropolis weight, and the agent itself has the rest.

No Ω depends on a measured value. So each agent derives every agent's, from the probe schedule and
from which probes were lost. That news rides on the first round's messages. After a crash, a missed
deadline or a partition the derivations would differ, so all then start again from one state.
"""

import math
import struct
from abc import abstractmethod
from typing import Any

import numpy as np
from pydantic import Field, PositiveInt
from scipy.linalg import lapack

from distkkf.consensus.echo import echo
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.step import Step
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.options import Options
from distkkf.schemes.context import NodeContext
from distkkf.schemes.rivals.exchange import Exchange, ExchangeNode, ExchangeScheme
from distkkf.schemes.scheme import Sizes
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.errors import InputError, RunError
from distkkf.transport.labels import STATE
from distkkf.transport.mailbox import Conversation, Mailbox

# The bits of the news: this one, and then one for each probe, which is set if that was lost.
_OUT_OF_STEP = 1
_FIRST_LOST = 2
_MERIT = struct.Struct(">QfI")  # big-endian, so that messages compare as these numbers do
_MOST_PATHS_TRIED = 500


class IntersectionOptions(Options):
    """How often and how much neighbours intersect."""

    rounds: PositiveInt = 1
    mixing: float = Field(default=1.0, ge=0, le=1)


class _OutOfStep(Exception):
    """Some agent cannot derive the same covariances as the others. All learn of it together."""


class IntersectionNode(ExchangeNode):
    """Follows every member's covariance beside its own state.

    `covariances` is M of each member of the graph, in their order, or one M for them all.
    """

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context)
        self.covariances = self.state.covariance[None]
        self.derived_for = self.knowledge.first_slot, self.graph.members
        self.agent_slots = 0  # the agents that took part in its state, summed over the slots

    @abstractmethod
    def advance(
        self, exchange: Exchange, state: State, covariances: Floats
    ) -> Conversation[tuple[State, Floats]]:
        """Return the state and the covariances a slot later."""

    def update(self, exchange: Exchange) -> Conversation[Any]:
        lost = np.flatnonzero((exchange.owners == self.me) & np.isnan(exchange.values_ms))
        exchange.news = sum(_FIRST_LOST << at for at in lost.tolist())
        if self.derived_for != (self.slot, exchange.graph.members):
            exchange.news |= _OUT_OF_STEP
        try:
            return (yield from self.advance(exchange, self.state, self.covariances))
        except _OutOfStep:
            state = yield from self._best_informed_state(exchange.mailbox)
            exchange.news ^= _OUT_OF_STEP
            exchange.rounds += 2 * exchange.graph.depth
            return (yield from self.advance(exchange, state, state.covariance[None]))

    def estimate(self, heard: Any) -> State:
        if heard is None:
            return super().estimate(None)
        outcome, exchange = heard
        state, self.covariances = outcome
        self.derived_for = self.slot + 1, exchange.graph.members
        self.agent_slots += len(exchange.graph)
        return super().estimate((state, exchange))

    def intersect(
        self, exchange: Exchange, trend: Floats, covariances: Floats, hops: int | None
    ) -> Conversation[tuple[State, Floats]]:
        """Run the rounds, and return the agent's state and all the covariances after them.

        Each agent's `trend` has taken in the measurements within `hops`. With None it has taken in
        none, and they travel with the trends.
        """
        graph, options = exchange.graph, self.options
        with_values = hops is None
        trends = yield from exchange.swap(trend, with_values, spreads_news=True)
        if exchange.news & _OUT_OF_STEP:
            raise _OutOfStep
        distances = graph.hops[list(graph.members)][:, exchange.owners]
        is_near = np.zeros(distances.shape, dtype=bool) if hops is None else distances <= hops
        held = arrived(exchange) & is_near  # members × probes
        weights = self.cache(metropolis_weights, graph, options.mixing)
        taken = self.probes, held, exchange.wire.rounding_ms2
        informations, covariances = self.cache(
            _derive, self.model, covariances, weights, options.rounds, *taken
        )
        row, *peers = np.searchsorted(graph.members, [self.me, *graph.neighbours[self.me]])
        for done in range(options.rounds):
            if done > 0:  # the first round's trends came with the news
                trends = yield from exchange.swap(trend, with_values)
            pull = np.zeros(len(trend))
            for peer, theirs in zip(peers, trends, strict=True):
                pull += weights[row, peer] * (informations[done][peer] @ (theirs - trend))
            trend = trend + solve(factor(informations[done + 1][row]), pull)
        return self.filter.state(trend, covariances[row]), covariances

    def _best_informed_state(self, mailbox: Mailbox) -> Conversation[State]:
        """Return the state with the most `agent_slots`, and among those the least variance."""
        merit = _MERIT.pack(self.agent_slots, 1 / self.state.covariance.trace(), self.me)
        values = np.append(self.state.trend, self.model.covariance_to_vector(self.state.covariance))
        offer = merit + values.tobytes()
        best = yield from echo(mailbox, STATE, lambda below: max([offer, *below]))
        values = np.frombuffer(best, offset=_MERIT.size)
        trend, entries = np.split(values, [self.model.coordinates])
        return self.filter.state(trend, self.model.covariance_from_vector(entries))


class IntersectionScheme(ExchangeScheme):
    """The base of the schemes that intersect. They need a covariance that can be inverted."""

    needs_dense_model = "scheme.name: covariance intersection needs M⁻¹ as a whole matrix"

    def check_model(self, model: Model, state: State) -> None:
        # Many probes at once leave M nearer to singular than an agent's few do.
        paths = model.measurable[:: math.ceil(len(model.measurable) / _MOST_PATHS_TRIED)]
        scale_ms2 = np.linalg.norm(model.carry_covariance(state.covariance), 2)
        least_ms2 = np.linalg.eigvalsh(Step.after(model, state.covariance, paths).covariance)[0]
        noises_ms2 = np.linalg.eigvalsh(model.fading_noise())
        if min([least_ms2, *noises_ms2]) <= 10 * np.finfo(float).eps * scale_ms2:
            raise InputError(
                f"scheme.name: {self.label} needs M⁻¹, and this model's M is singular or will "
                'become so; use diffusion, or set model.fit = "auto", or for an unfitted model set '
                'model.form = "links" and model.eta above 0. A Model of your own needs a '
                "positive definite trend_noise"
            )

    def memory_bytes(self, sizes: Sizes) -> float:
        derivations = sizes.agents
        if self.consensus.share_steps:
            derivations = min(sizes.processes, sizes.agents)
        matrices = derivations * sizes.agents * (self.options.rounds + 5)
        matrices += 2 * sizes.agents  # the working copies of the derivation that is under way
        return super().memory_bytes(sizes) + 8.0 * matrices * sizes.coordinates**2


def arrived(exchange: Exchange) -> Mask:
    """Return which probes gave some member a value. That is known after the first round."""
    bits = [exchange.news & (_FIRST_LOST << at) != 0 for at in range(len(exchange.owners))]
    is_of_member = exchange.graph.hops[exchange.me, exchange.owners] >= 0
    return ~np.array(bits, dtype=bool) & is_of_member


def metropolis_weights(graph: NeighbourGraph, mixing: float) -> Floats:
    """Return w as members × members."""
    adjacency = graph.adjacency.toarray()
    degrees = adjacency.sum(axis=1)
    weights = mixing * adjacency / (1 + np.maximum.outer(degrees, degrees))
    return weights + np.diag(1 - weights.sum(axis=1))


def _derive(
    model: Model,
    covariances: Floats,
    weights: Floats,
    rounds: int,
    probes: Ints,
    held: Mask,
    rounding_ms2: float,
) -> tuple[tuple[Floats, ...], Floats]:
    """Return every member's Ω before each round and after the last, and its M at the end."""
    of_each = np.broadcast_to(covariances, (len(held), *covariances.shape[1:]))
    each = zip(of_each, held, strict=True)
    steps = (Step.after(model, covariance, probes[mask], rounding_ms2) for covariance, mask in each)
    informations = [np.array([inverse(factor(step.covariance)) for step in steps])]
    for _ in range(rounds):
        informations.append(np.tensordot(weights, informations[-1], 1))
    covariances = np.array([inverse(factor(information)) for information in informations[-1]])
    return tuple(informations), covariances


def factor(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor, which `solve` and `inverse` take."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise RunError(
            "M has become singular in double precision; raise model.sigma2 or model.eta, or a "
            "Model's probe_noise_ms2 or trend_noise"
        )
    return lower


def solve(lower: Floats, vector: Floats) -> Floats:
    return lapack.dpotrs(lower, vector, lower=True)[0]


def inverse(lower: Floats) -> Floats:
    half = lapack.dpotri(lower, lower=True)[0]
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole
