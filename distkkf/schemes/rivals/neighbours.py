"""Each agent filters the measurements that were taken within `hops` of it.

With one hop this is the "local Kalman filter" that Cattivelli and Sayed measure diffusion against,
in "Diffusion Strategies for Distributed Kalman Filtering and Smoothing" (IEEE Transactions on
Automatic Control, 2010). Paths that share a link share its noise ν. An agent takes all that it has
gathered in one update, with their full covariance, so it treats that coupling exactly.
"""

from pydantic import PositiveInt

from distkkf.estimation.filter.kalman import State
from distkkf.scenario.options import Options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.rivals.exchange import Exchange, ExchangeNode, ExchangeScheme
from distkkf.support.errors import SettingsClash
from distkkf.transport.mailbox import Conversation


class NeighboursOptions(Options):
    """How far measurements go."""

    hops: PositiveInt = 1


class NeighboursNode(ExchangeNode):
    """Filters the measurements that reach it, and mixes nothing."""

    def update(self, exchange: Exchange) -> Conversation[State]:
        yield from exchange.gather(self.options.hops)
        return self.updated(self.filter.predict(self.state), exchange)


class Neighbours(ExchangeScheme):
    """The local Kalman filter."""

    Options = NeighboursOptions
    Node = NeighboursNode

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        super().__init__(settings, consensus)
        if consensus.encoding == "delta8":  # which codes trends, and none is sent
            raise SettingsClash(f"consensus.encoding: {self.label} takes coded, float64 or float32")


SCHEME = Neighbours
