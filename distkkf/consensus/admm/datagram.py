"""Relaxed ADMM with a variable for each direction of a link, so that it survives loss.

    x_i = (u_i + Σ z_ij) / (1 + ρ degree)      i sends j:  q = 2 ρ x_i - z_ij
                                               j takes it: z_ji ← (1 - α) z_ji + α q

A lost message leaves z_ji as it was (Bastianello, Carli, Schenato and Todescato, arXiv 1901.09252).
A link counts from its first message on, so the agents average without one that is down.
"""

from collections.abc import Iterator

import numpy as np

from distkkf.consensus.datagram import Iterate
from distkkf.support.arrays import Floats

_SLOWEST_HIDDEN_RATE = 0.9  # at α = 1 that error never shrinks, and nobody can wait for it


class LossTolerantAdmm(Iterate):
    """One agent's x, and the z that it holds for each neighbour."""

    def __init__(
        self, neighbours: tuple[int, ...], start: Floats, rho: float, relaxation: float
    ) -> None:
        self.estimate = start
        self._start = start
        self._neighbours = neighbours
        self._rho = rho
        self._relaxation = relaxation
        self._duals: dict[int, Floats] = {}
        # Errors in the z around a cycle can cancel in every x, until one z misses an update.
        self.hidden_rate = min(abs(1 - 2 * relaxation), _SLOWEST_HIDDEN_RATE)

    def step(self, heard: dict[int, Floats]) -> None:
        for peer, values in heard.items():
            dual = self._dual(peer)
            self._duals[peer] = dual + self._relaxation * (values - dual)
        # In a fixed order, so that the sum does not depend on the order of arrival.
        duals = [self._duals[peer] for peer in self._neighbours if peer in self._duals]
        self.estimate = np.sum([self._start, *duals], axis=0) / (1 + self._rho * len(duals))

    def send(self) -> Iterator[tuple[int, Floats]]:
        doubled = 2 * self._rho * self.estimate
        return ((peer, doubled - self._dual(peer)) for peer in self._neighbours)

    def _dual(self, peer: int) -> Floats:
        """A link that is not yet heard from has the value that leaves x where it is."""
        return self._duals[peer] if peer in self._duals else self._rho * self.estimate
