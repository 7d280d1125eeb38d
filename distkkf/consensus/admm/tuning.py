"""Chooses ADMM's penalty ρ and relaxation α from the graph alone.

The optimum in ρ is sharp, and closed forms hold only for regular graphs. So the iteration is run
on made-up vectors for a grid of candidates at once, and the grid closes in on the best.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats

_TEST_VECTORS = 3
_TEST_ACCURACY = 1e-9
_MOST_TEST_ROUNDS = 3000
_REFINEMENTS = 3
_RHO_STEPS = np.arange(-3, 4)
_SLACK_STEPS = np.arange(-2, 3)  # of 1 - α


class Tuning(NamedTuple):
    """ADMM's parameters for one graph."""

    rho: float
    relaxation: float
    rate: float  # the error's factor in a round


def tune(adjacency: csr_array, rho: float | None, relaxation: float | None) -> Tuning:
    """A value that is given is kept."""
    best_rho = rho or _first_guess_at_rho(adjacency)
    best_relaxation = relaxation or 0.94
    # From one candidate to the next, ρ and 1 - α grow by these factors.
    rho_ratio = 1.3
    slack_ratio = 2.9
    for _ in range(1 if rho and relaxation else _REFINEMENTS):
        rhos = [rho] if rho else _rounded(best_rho * rho_ratio**_RHO_STEPS)
        slacks = np.clip((1 - best_relaxation) * slack_ratio**_SLACK_STEPS, 0.004, 0.5)
        relaxations = [relaxation] if relaxation else _rounded(1 - slacks)
        candidates = np.array(list(product(rhos, relaxations)))
        rates = _measure_rates(adjacency, *candidates.T)
        best_rho, best_relaxation = candidates[rates.argmin()].tolist()
        rho_ratio **= 0.35
        slack_ratio **= 0.4
    return Tuning(best_rho, best_relaxation, float(rates.min()))


def measure_rate(
    adjacency: csr_array, rho: float, relaxation: float, disturbed: bool = False
) -> float:
    """Return the error's factor in a round. A link's penalty is ρ times its entry.

    If the first messages are `disturbed`, as by rounding, it includes modes that exact ones miss.
    """
    [rate] = _measure_rates(adjacency, np.array([rho]), np.array([relaxation]), disturbed)
    return float(rate)


def _first_guess_at_rho(adjacency: csr_array) -> float:
    """The closed form for regular graphs, from the second eigenvalue of a random walk."""
    degrees = adjacency.sum(axis=1)
    walk = adjacency.toarray() / np.sqrt(np.outer(degrees, degrees))
    second = max(np.linalg.eigvalsh(walk)[-2], 0.0)
    return 1.2 / (degrees.mean() * np.sqrt(1 - second**2))


def _measure_rates(
    adjacency: csr_array, rho: Floats, alpha: Floats, disturbed: bool = False
) -> Floats:
    """Run all candidates until one is accurate, and return each one's mean factor per round.

    These are the updates of rounds.py, on arrays of agents × test vectors × candidates.
    """
    agents = adjacency.shape[0]
    k = adjacency.sum(axis=1)[:, None, None]
    # Any vectors that excite every mode will do; the fixed seed makes all agents choose alike.
    u = np.random.default_rng(0).standard_normal((agents, _TEST_VECTORS, 1))
    u -= u.mean(axis=0)  # so the answer is 0, and d is its own error
    u /= np.linalg.norm(u)
    d = np.repeat(u, len(rho), axis=2)
    mass = d  # u - λ
    z = rho * k * d
    if disturbed:
        d = d + np.random.default_rng(1).standard_normal(u.shape) / np.sqrt(u.size)

    rounds = 0
    error = np.ones(len(rho))
    recent_error = error
    while recent_error.min() > _TEST_ACCURACY and rounds < _MOST_TEST_ROUNDS:
        theirs = alpha * rho * (adjacency @ d.reshape(agents, -1)).reshape(d.shape)
        own = alpha * rho * k * d
        mass = mass + theirs - own
        z = (1 - 2 * alpha) * z + theirs + own
        d = (mass + z) / (1 + rho * k)
        # The mass must settle too, as stopping rests on it. Two rounds hide a chance zero.
        new_error = np.sqrt(np.einsum("avc,avc->c", d, d) + np.einsum("avc,avc->c", mass, mass))
        recent_error = np.maximum(error, new_error)
        error = new_error
        rounds += 1
    rates = np.maximum(recent_error, 1e-12) ** (1 / rounds)
    return np.minimum(1 - np.array(_rounded(1 - rates)), 1 - 1e-6)


def _rounded(values: Floats) -> list[float]:
    """Keep four digits, so that hosts whose arithmetic differs in the last place choose alike."""
    return [float(f"{value:.4g}") for value in values]
