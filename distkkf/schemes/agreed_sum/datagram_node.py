"""One agent of the agreed sum, where messages are datagrams.

The agents average their measurements, and each runs its own filter on what it got. No agent's
state enters a message, so an error cannot feed back and grow. Values travel as departures from what
training predicts, which is the same for all.
"""

from functools import partial

import numpy as np

from distkkf.consensus.datagram import run_rounds
from distkkf.consensus.protocol import SHARE_OF_TOLERANCE
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.schemes.agreed_sum.measurements import MeasurementGains
from distkkf.schemes.agreed_sum.node import Method
from distkkf.schemes.agreed_sum.readers import Converging, Decoding, ValueReader
from distkkf.schemes.agreed_sum.shadow_filter import ShadowFilter
from distkkf.schemes.context import NodeContext
from distkkf.schemes.node import Node
from distkkf.schemes.report import Prediction, Shortfall
from distkkf.schemes.round_log import RoundLog
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.transport.datagrams import DatagramMailbox
from distkkf.transport.mailbox import Conversation, Mailbox

_TOO_ROUGH = 0.5  # a value that may be off by this share of itself is left out
_MISSED_SLOTS_FOLLOWED = 50


class DatagramSumNode(Node):
    """Averages for as long as that helps, and flags its prediction if a value is missing."""

    def __init__(self, context: NodeContext, method: Method) -> None:
        super().__init__(context)
        self._context = context
        self._method = method
        self._settings = self.knowledge.settings
        self._shadow = ShadowFilter(self.filter, self._settings.tolerance_ms)
        self._usual_ms = self.filter.delays_ms(self.state)
        self._next_slot = self.knowledge.first_slot

    def talk(self, mailbox: Mailbox) -> Conversation[ValueReader]:
        pacing = self.knowledge.pacing
        assert pacing and isinstance(mailbox, DatagramMailbox)
        owners = self.owner[self.probes]
        reader = self._new_reader(owners)
        self.rounds = 0
        if not self.graph.edges:  # it is the only agent
            return reader
        protocol = self.cache.lasting(self._method.protocol, self.graph, self._settings)
        self._context.report.parameters = protocol.parameters
        own = np.zeros(len(owners))
        own[owners == self.me] = self.measured_ms - self._usual_ms[self.paths]
        iterate = protocol.iterate(self.me, np.append(own, reader.known_numbers(self.me)))
        # Each of its predictions takes a step of the filter, so it logs them only on request.
        log = self._context.round_log
        on_round = partial(self._log_round, log, reader) if log and log.is_asked_for else None
        self.rounds = yield from run_rounds(
            mailbox, iterate, reader, self.slot, protocol.rate, pacing, self._settings, on_round
        )
        return reader

    def estimate(self, heard: ValueReader) -> State:
        self._follow_missed_slots()
        probes = self.probes
        values_ms, missing, errors_ms = self._values(heard)
        self._shadow.follow(self.state, probes, values_ms, missing, errors_ms)
        self.state = self.filter.advance(self.state, probes, values_ms, errors_ms**2, self.cache)
        self._shadow.reconsider(self.state)
        self._context.report.shortfall = self._shortfall(missing.any(), errors_ms.any())
        if self._context.round_log:  # it may have heard more since it last sent
            self._context.round_log.amend(Prediction(self.state.prediction))
        return self.state

    def _values(self, heard: ValueReader) -> tuple[Floats, Mask, Floats]:
        """Return each probe's value in ms, whether it is missing, and its error in ms."""
        mine = self.owner[self.probes] == self.me
        error = 0.0 if heard.is_accurate else heard.error
        is_usable = heard.arrived & (error < _TOO_ROUGH)
        missing = ~mine & ~is_usable
        values_ms = np.where(missing, np.nan, self._usual_ms[self.probes] + heard.values)
        values_ms[mine] = self.measured_ms
        errors_ms = np.where(mine | np.isnan(values_ms), 0.0, error * np.abs(heard.values))
        return values_ms, missing, errors_ms

    def _log_round(self, log: RoundLog, reader: ValueReader) -> None:
        values_ms, _, errors_ms = self._values(reader)
        advance = partial(self.filter.advance, self.state, self.probes, values_ms, errors_ms**2)
        log.add(lambda: Prediction(advance().prediction))

    def _shortfall(self, any_missing: np.bool_, any_rough: np.bool_) -> Shortfall | None:
        if any_missing or (any_rough and self._shadow.differs):
            gave_up = self.rounds == self._settings.max_rounds
            return Shortfall.ROUNDS if gave_up else Shortfall.VALUES
        return Shortfall.EARLIER_VALUES if self._shadow.differs else None

    def _new_reader(self, owners: Ints) -> ValueReader:
        if self._settings.finish == "decode":
            return Decoding(owners)
        effects_ms = self.cache(_effects_ms, self.model, self.state.covariance, self.probes)
        allowed_ms = SHARE_OF_TOLERANCE * self._settings.tolerance_ms
        return Converging(owners, len(self.graph), effects_ms, allowed_ms)

    def _follow_missed_slots(self) -> None:
        """An agent that was down lacks every value of that time."""
        for slot in range(max(self._next_slot, self.slot - _MISSED_SLOTS_FOLLOWED), self.slot):
            probes = self._context.picks(slot).paths
            nothing = np.full(len(probes), np.nan)
            all_missing = np.ones(len(probes), dtype=bool)
            self._shadow.follow(self.state, probes, nothing, all_missing, np.zeros(len(probes)))
        self._next_slot = self.slot + 1


def _effects_ms(model: Model, covariance: Floats, probes: Ints) -> Floats:
    gains = MeasurementGains(model, covariance, probes, probes)
    return gains.effect_ms(np.eye(len(probes))).astype(float)
