"""How an agent gets the slot's values out of an average over datagrams, and knows how well.

Agent j starts from its own values, with zeros elsewhere, and some known numbers after them. The
iteration is linear, so an estimate holds all of j's numbers times one weight w_j. The known numbers
show those weights. A lost probe is a NaN, which spreads with its owner's term.
"""

from abc import abstractmethod

import numpy as np

from distkkf.consensus.datagram import Iterate, Reader
from distkkf.support.arrays import Floats, Ints, Mask

_GAUGES = 4
_PROGRESS = 0.9  # an error that has shrunk to this share counts as progress


class ValueReader(Reader):
    """Holds the best values so far, which of them have arrived, and how far off they can be."""

    def __init__(self, owners: Ints) -> None:
        """`owners` is the agent of each probe."""
        self._owners = owners
        self.values = np.full(len(owners), np.nan)
        self.arrived = np.zeros(len(owners), dtype=bool)
        self.error = 0.0
        """About the most that a value is off, as a share of itself."""
        self.is_accurate = True
        self.is_complete = False

    @abstractmethod
    def known_numbers(self, agent: int) -> Floats:
        """Return the numbers that this agent puts after its values."""


class Converging(ValueReader):
    """Takes the estimate for the mean, as the literature does: w_j is taken to be 1 / n.

    Each agent's known numbers are four random ones. Their mean over the n agents is known, and its
    distance from the estimate gauges how far the weights are from 1 / n.
    """

    def __init__(self, owners: Ints, agents: int, effects_ms: Floats, allowed_ms: float) -> None:
        """`effects_ms` is the most that an error of 1 in each value moves a prediction."""
        super().__init__(owners)
        self._gauges = np.random.default_rng(0).standard_normal((agents, _GAUGES))
        self._effects_ms = effects_ms
        self._allowed_ms = allowed_ms
        self._count = 0  # of the agents whose terms it has
        self._last_progress = np.inf  # the error at that time

    def known_numbers(self, agent: int) -> Floats:
        return self._gauges[agent]

    def read(self, iterate: Iterate, included: Mask) -> bool:
        estimate = iterate.estimate
        count = int(included.sum())
        if count == self._count and self.is_accurate:
            return False
        gaps = count * estimate[-_GAUGES:] - included @ self._gauges
        error = float(np.sqrt(gaps @ gaps / _GAUGES))
        if count > self._count:
            self._count = count
            self._last_progress = np.inf
            self.arrived = included[self._owners]
            self.is_complete = bool(self.arrived.all())
        elif not error < self.error:
            return False
        self.values = count * estimate[:-_GAUGES]
        self.error = error
        effect_ms = error * np.nansum(self._effects_ms * np.abs(self.values))
        self.is_accurate = bool(effect_ms <= self._allowed_ms and error < 0.5)
        is_progress = error < _PROGRESS * self._last_progress
        if is_progress:
            self._last_progress = error
        return is_progress


class Decoding(ValueReader):
    """Divides each value by its owner's weight, and so has it exactly as soon as it has it at all.

    The known numbers are one for each agent that probes: 1 in its own place, and 0 elsewhere.
    """

    def __init__(self, owners: Ints) -> None:
        super().__init__(owners)
        self._probers, self._places = np.unique(owners, return_inverse=True)
        self._sizes = np.zeros(len(owners))

    def known_numbers(self, agent: int) -> Floats:
        return (self._probers == agent).astype(float)

    def read(self, iterate: Iterate, included: Mask) -> bool:
        scaled, weights = np.split(iterate.undivided, [len(self.values)])
        weights = weights[self._places]
        better = np.abs(weights) > self._sizes  # the largest weight has lost the fewest digits
        self.values[better] = scaled[better] / weights[better]
        self._sizes[better] = np.abs(weights[better])
        is_progress = bool((better & ~self.arrived).any())
        self.arrived |= better
        self.is_complete = bool(self.arrived.all())
        return is_progress
