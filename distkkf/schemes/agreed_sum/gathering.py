"""Agents pass on the measurements themselves, or their rounded innovations, by an exact protocol.

Each then holds all of the slot's values, and runs the centralized filter. A lost probe travels as
NaN among the values, which spares the roll call.
"""

from typing import NamedTuple

import numpy as np

from distkkf.arrays import Floats, Ints
from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.quantiser import new_quantiser
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.context import NodeContext
from distkkf.schemes.repair import fingerprint
from distkkf.transport.mailbox import Conversation, Mailbox


class Gathered(NamedTuple):
    observed: Ints  # the paths whose probes arrived, at any agent
    agreement: Agreement  # its total is a value for each probe, in ms
    added_noise_ms2: Floats | float = 0.0  # from rounding


class GatheringNode(SumNode):
    def __init__(self, seat: NodeContext) -> None:
        super().__init__(seat)
        self._uncertainty = self.knowledge.first_uncertainty

    def talk(self, mailbox: Mailbox) -> Conversation[Gathered]:
        agreement = yield from self.gather(mailbox, self.begin(mailbox), self.own_values_ms())
        return Gathered(self.probes[~np.isnan(agreement.total)], agreement)

    def own_values_ms(self) -> Floats:
        """Return a value for each probe: NaN but for this agent's."""
        values_ms = np.full(len(self.probes), np.nan)
        values_ms[self.owner[self.probes] == self.me] = self.measured_ms
        return values_ms

    def gather(
        self, mailbox: Mailbox, protocol: Protocol | None, values: Floats
    ) -> Conversation[Agreement]:
        if protocol is None:
            return Agreement(values, rounds=0)
        owners = self.owner[self.probes]
        term = np.where(owners == self.me, values, 0.0)
        task = Task(mailbox, term, lambda agents: agents[owners].nonzero()[0], start=term)
        task.slack_ms = mailbox.slack_ms
        return (yield from self.agree(protocol, task))

    def estimate(self, heard: Gathered | None) -> State:
        if heard is None:  # a protocol has deadlocked, which ends the run
            return self.update_alone()
        self.note_outcome(heard.agreement)
        context, cache = self.context, self.cache  # so agents with one state take one step
        before = cache(Tracker, self.model, self.state, self._uncertainty, context.probe_memory)
        taken = self.probes, heard.agreement.total, heard.added_noise_ms2, context.fair
        tracker = cache(before.take, *taken, cache)
        self.state, self._uncertainty, context.probe_memory = (
            tracker.state,
            tracker.uncertainty,
            tracker.memory,
        )
        if self._uncertainty and (step := self.state.step):
            predicted_ms, variances_ms2 = (
                self.filter.delays_ms(self.state),
                self.cache(step.variances_ms2),
            )
            context.report.uncertainty_ms = self._uncertainty.rows_ms(
                self.model, predicted_ms, variances_ms2
            )
        return self.state


class RoundingNode(GatheringNode):
    """Sends innovations as whole numbers. They mean the same only to agents with the same state."""

    def talk(self, mailbox: Mailbox) -> Conversation[Gathered]:
        if len(mailbox.graph) == 1:  # it shares nothing, and so rounds nothing
            return (yield from super().talk(mailbox))
        model, state, settings, cache = self.model, self.state, self.knowledge.settings, self.cache
        protocol = self.begin(mailbox, cache(fingerprint, model, state, settings.tolerance_ms))
        prior_trend = model.carry_trend(state.trend)
        quantiser = cache(
            new_quantiser, model, prior_trend, state.covariance, self.probes, settings.step
        )
        codes = yield from self.gather(mailbox, protocol, quantiser.codes(self.own_values_ms()))
        agreement = codes._replace(total=quantiser.values_ms(codes.total))
        return Gathered(self.probes[~np.isnan(codes.total)], agreement, quantiser.noise_ms2)
