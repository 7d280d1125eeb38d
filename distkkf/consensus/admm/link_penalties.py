"""Fits a penalty for each link, and the relaxation, to the graph and to a number of rounds.

ADMM is linear, so its error after K rounds is a smooth function of the penalties. That is measured
on a few made-up vectors, its gradient comes from running the rounds backwards, and L-BFGS follows
it. Nothing but the graph enters, so every agent finds the same.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from distkkf.consensus.admm.tuning import measure_rate, tune
from distkkf.support.arrays import Floats, Ints
from distkkf.support.frozen import frozen

MOST_AGENTS_FITTED = 150

_TEST_VECTORS = 16
_MOST_EVALUATIONS = 300
_MOST_WORK = 1.2e7  # rounds × (agents + links), summed over all evaluations
_MOST_ROUNDS = 400
_ACCURACY = 1e-9  # that agents who stop by themselves are taken to need
_SHARE_OF_UNIFORM_ROUNDS = 0.65  # that the fit aims at
_MOST_SLOWDOWN = 2  # times the first guess's rounds, that a fit may take to mend a rounded message
_WIDEST_FACTOR = 100.0  # of a penalty from its first guess
_RELAXATIONS = 0.3, 0.999


class LinkPenalties(NamedTuple):
    """ADMM's parameters, with the penalty of each of the graph's edges."""

    rhos: Floats
    relaxation: float
    rate: float  # the error's factor in a round


@lru_cache(32)
def link_penalties(
    agents: int, edges: tuple[tuple[int, int], ...], rounds: int | None, relaxation: float | None
) -> LinkPenalties:
    """Agents are numbered from 0. `rounds` is None if they decide. A `relaxation` is kept."""
    ends = np.array(edges)
    guess = _by_betweenness(agents, ends, relaxation)
    if agents > MOST_AGENTS_FITTED:
        return guess
    enough = math.ceil(math.log(_ACCURACY) / math.log(guess.rate))
    aim = math.ceil(_SHARE_OF_UNIFORM_ROUNDS * enough)
    # More rounds than that leave only rounding errors, to which nothing can be fitted.
    is_fixed = rounds is not None and rounds <= aim
    error = _ErrorAfter(agents, ends, min(rounds or aim, aim, _MOST_ROUNDS), is_fixed)
    rhos, alpha = _minimise(error, guess, keeps_relaxation=relaxation is not None)
    rate = measure_rate(_weighted(agents, ends, rhos), 1.0, alpha)
    fitted = LinkPenalties(frozen(rhos), alpha, rate)
    if is_fixed:
        return fitted
    # A fit can be quick on exact messages, and yet hardly ever mend one that was rounded.
    mends_at = _rate_after_rounding(agents, ends, fitted)
    is_brittle = mends_at**_MOST_SLOWDOWN > _rate_after_rounding(agents, ends, guess)
    return guess if rate > guess.rate or is_brittle else fitted


def _rate_after_rounding(agents: int, ends: Ints, penalties: LinkPenalties) -> float:
    adjacency = _weighted(agents, ends, penalties.rhos)
    return measure_rate(adjacency, 1.0, penalties.relaxation, disturbed=True)


def _by_betweenness(agents: int, ends: Ints, relaxation: float | None) -> LinkPenalties:
    """The cheap rule: a link that many shortest ways cross gets a greater penalty."""
    graph = nx.Graph(ends.tolist())
    crossings = nx.edge_betweenness_centrality(graph, normalized=False)
    crossings |= {(b, a): count for (a, b), count in crossings.items()}
    weights = np.array([crossings[a, b] for a, b in ends.tolist()]) ** 0.5
    weights = _rounded(weights / weights.mean())
    tuning = tune(_weighted(agents, ends, weights), None, relaxation)
    return LinkPenalties(frozen(tuning.rho * weights), tuning.relaxation, tuning.rate)


def _weighted(agents: int, ends: Ints, weights: Floats) -> csr_array:
    both_ways = np.concatenate([ends, ends[:, ::-1]]).T
    return csr_array((np.tile(weights, 2), tuple(both_ways)), shape=(agents, agents))


class _ErrorAfter:
    """The logarithm of the agents' squared error after some rounds, and its gradient.

    The updates are those of rounds.py, on arrays of agents × test vectors. The vectors have a mean
    of zero, so d is its own error.
    """

    def __init__(self, agents: int, ends: Ints, rounds: int, is_fixed: bool) -> None:
        self.work = rounds * (agents + len(ends))
        self._agents = agents
        self._ends = ends
        self._rounds = rounds
        self._is_fixed = is_fixed
        u = np.eye(agents)
        if agents > _TEST_VECTORS:
            u = np.random.default_rng(0).standard_normal((agents, _TEST_VECTORS))
        self._u = u - u.mean(axis=0)

    def __call__(self, rhos: Floats, alpha: float) -> tuple[float, Floats, float]:
        links = _weighted(self._agents, self._ends, rhos)
        total = links.sum(axis=1)[:, None]  # each agent's Σ ρ_vj
        d, mass, z = self._u, self._u, total * self._u
        history = []
        for _ in range(self._rounds):
            theirs = links @ d
            history.append((d, z, theirs))
            mass = mass + alpha * (theirs - total * d)
            z = (1 - 2 * alpha) * z + alpha * (theirs + total * d)
            d = (mass + z) / (1 + total)

        # Agents that stop by themselves also need their mass and their last message to be right.
        checked = 0.0 if self._is_fixed else 1.0
        last_sent = history[-1][0]
        squares = np.sum(d * d) + checked * (np.sum(mass * mass) + np.sum(last_sent * last_sent))
        squares += 1e-28  # a small graph can be solved exactly
        scale = 2 / squares
        by_d, by_mass, by_z = scale * d, checked * scale * mass, np.zeros_like(z)
        by_last_sent = checked * scale * last_sent

        by_total = np.zeros(self._agents)
        by_rhos = np.zeros(len(rhos))
        by_alpha = 0.0
        a, b = self._ends.T
        for earlier_d, earlier_z, theirs in reversed(history):
            by_sum = by_d / (1 + total)
            by_total -= np.sum(by_sum * d, axis=1)
            by_mass = by_mass + by_sum
            by_z = by_z + by_sum
            by_theirs, by_own = by_mass + by_z, by_z - by_mass
            by_alpha += np.sum(
                by_theirs * theirs + by_own * total * earlier_d - 2 * by_z * earlier_z
            )
            by_total += alpha * np.sum(by_own * earlier_d, axis=1)
            by_rhos += alpha * np.sum(
                by_theirs[a] * earlier_d[b] + by_theirs[b] * earlier_d[a], axis=1
            )
            by_d = alpha * (links @ by_theirs + total * by_own) + by_last_sent
            by_z = (1 - 2 * alpha) * by_z
            by_last_sent = np.zeros_like(d)
            d = earlier_d
        by_total += np.sum(by_z * self._u, axis=1)
        return math.log(squares), by_rhos + by_total[a] + by_total[b], float(by_alpha)


def _minimise(
    error: _ErrorAfter, guess: LinkPenalties, keeps_relaxation: bool
) -> tuple[Floats, float]:
    """The search runs on the logarithms of the penalties, and then α."""
    from scipy.optimize import minimize  # slow to load, and only this fit needs it

    def parameters(point: Floats) -> tuple[Floats, float]:
        alpha = guess.relaxation if keeps_relaxation else round(float(point[-1]), 6)
        return _rounded(np.exp(point[:-1])), alpha

    def objective(point: Floats) -> tuple[float, Floats]:
        rhos, alpha = parameters(point)
        value, by_rhos, by_alpha = error(rhos, alpha)
        gradient = np.append(by_rhos * rhos, 0.0 if keeps_relaxation else by_alpha)
        return round(value, 8), _rounded(gradient)

    logs = np.log(guess.rhos)
    reach = math.log(_WIDEST_FACTOR)
    evaluations = int(min(_MOST_EVALUATIONS, _MOST_WORK / error.work))
    found = minimize(
        objective,
        np.append(logs, np.clip(guess.relaxation, *_RELAXATIONS)),
        jac=True,
        method="L-BFGS-B",
        bounds=[*((log - reach, log + reach) for log in logs), _RELAXATIONS],
        options={"maxfun": evaluations, "maxiter": evaluations},
    )
    return parameters(found.x)


def _rounded(values: Floats) -> Floats:
    """Keep 20 bits. The search would otherwise magnify the last digits, in which hosts differ."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fractions, 20)), exponents - 20)
