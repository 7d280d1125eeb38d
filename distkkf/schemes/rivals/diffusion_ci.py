"""The diffusion Kalman filter with covariance intersection.

Each agent updates its filter with the measurements taken within `hops`, as in diffusion.py. Then
come `rounds` rounds of intersection.py.

Paths share the noise ν, so an agent takes those measurements in one update, with their full
covariance. Intersection is safe under any correlation, even where two agents took the same
measurement. The agent then kriges ν from what the new trend leaves of its measurements.
"""

from typing import ClassVar

from pydantic import PositiveInt

from distkkf.estimation.filter.kalman import State
from distkkf.schemes.rivals.exchange import Exchange
from distkkf.schemes.rivals.intersection import (
    IntersectionNode,
    IntersectionOptions,
    IntersectionScheme,
)
from distkkf.support.arrays import Floats
from distkkf.transport.mailbox import Conversation


class DiffusionCIOptions(IntersectionOptions):
    """Adds how far measurements go."""

    hops: PositiveInt = 1


class DiffusionCINode(IntersectionNode):
    """Updates with its neighbourhood's measurements, and then intersects."""

    @property
    def hops(self) -> int:
        return self.options.hops

    def advance(
        self, exchange: Exchange, state: State, covariances: Floats
    ) -> Conversation[tuple[State, Floats]]:
        values_ms = yield from exchange.gather(self.hops)
        own = self.updated(self.filter.predict(state), exchange)
        fused, covariances = yield from self.intersect(exchange, own.trend, covariances, self.hops)
        return self.filter.with_trend(fused, fused.trend, self.probes, values_ms), covariances


class DiffusionCI(IntersectionScheme):
    """Diffusion in which each trend counts by how sure it is."""

    Options = DiffusionCIOptions
    Node = DiffusionCINode
    candidates: ClassVar = {"mixing": (0.3, 0.6, 1.0)}


SCHEME = DiffusionCI
