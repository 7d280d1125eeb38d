"""Agents pass on the measurements themselves, or their rounded innovations, by an exact protocol.

Each then holds all of the slot's values, and runs the centralized filter. A lost probe travels as
NaN among the values, which spares the roll call.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.quantiser import Quantiser, new_quantiser
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.schemes.agreed_sum.node import Method, SumNode
from distkkf.schemes.context import NodeContext
from distkkf.schemes.repair import fingerprint
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.transport.mailbox import Conversation, Mailbox


class Gathered(NamedTuple):
    """All of a slot's values, as every agent holds them."""

    observed: Ints  # the paths whose probes arrived, at any agent
    agreement: Agreement  # its total is a value for each probe, in ms
    added_noise_ms2: Floats | float = 0.0  # from rounding


class GatheringNode(SumNode):
    """Collects every agent's measurements, and filters them as a centre would."""

    def __init__(self, context: NodeContext, method: Method) -> None:
        super().__init__(context, method)
        self._uncertainty = self.knowledge.first_uncertainty

    def talk(self, mailbox: Mailbox) -> Conversation[Gathered]:
        protocol = self.begin(mailbox)
        agreement = yield from self.gather(mailbox, protocol, self.own_values_ms())
        return Gathered(self.probes[~np.isnan(agreement.total)], agreement)

    def own_values_ms(self) -> Floats:
        """Return a value for each probe: NaN but for this agent's."""
        values_ms = np.full(len(self.probes), np.nan)
        values_ms[self.owner[self.probes] == self.me] = self.measured_ms
        return values_ms

    def gather(
        self,
        mailbox: Mailbox,
        protocol: Protocol | None,
        values: Floats,
        quantiser: Quantiser | None = None,
    ) -> Conversation[Agreement]:
        """Each term has an agent's own values and zeros elsewhere, so the sum has them all.

        With a `quantiser`, the values are its codes.
        """
        if protocol is None:
            return Agreement(values, rounds=0)
        owners = self.owner[self.probes]

        def entries_of(agents: Mask) -> Ints:
            return agents[owners].nonzero()[0]

        term = np.where(owners == self.me, values, 0.0)
        task = Task(mailbox, term, entries_of, start=len(mailbox.graph) * term)
        self.trace_rounds(task, partial(self._prediction_from, self.state, quantiser))
        return (yield from self.agree(protocol, task))

    def _prediction_from(self, before: State, quantiser: Quantiser | None, total: Floats) -> Floats:
        values_ms = quantiser.values_ms(total) if quantiser else total
        noise_ms2 = quantiser.noise_ms2 if quantiser else 0.0
        return self.filter.advance(before, self.probes, values_ms, noise_ms2, self.cache).prediction

    def estimate(self, heard: Gathered | None) -> State:
        if heard is None:  # a protocol has deadlocked, which ends the run
            return self.update_alone()
        self.note_outcome(heard.agreement)
        context, cache = self.context, self.cache
        # Through the cache, agents with one state take one step.
        before = cache(Tracker, self.model, self.state, self._uncertainty, context.probe_memory)
        values_ms = heard.agreement.total
        after = cache(
            before.take, self.probes, values_ms, heard.added_noise_ms2, context.fair, cache
        )
        self.state = after.state
        self._uncertainty = after.uncertainty
        context.probe_memory = after.memory
        if self._uncertainty and self.state.step:
            predicted_ms = self.filter.delays_ms(self.state)
            variances_ms2 = cache(self.state.step.variances_ms2)
            context.report.uncertainty_ms = self._uncertainty.rows_ms(
                self.model, predicted_ms, variances_ms2
            )
        return self.state


class RoundingNode(GatheringNode):
    """Sends innovations as whole numbers. They mean the same only to agents with the same state."""

    def talk(self, mailbox: Mailbox) -> Conversation[Gathered]:
        if len(mailbox.graph) == 1:  # it shares nothing, and so rounds nothing
            return (yield from super().talk(mailbox))
        model, state = self.model, self.state
        state_name = self.cache(fingerprint, model, state, self.settings.tolerance_ms)
        protocol = self.begin(mailbox, state_name)
        prior_trend = model.carry_trend(state.trend)
        quantiser = self.cache(
            new_quantiser, model, prior_trend, state.covariance, self.probes, self.settings.step
        )
        own_codes = quantiser.codes(self.own_values_ms())
        codes = yield from self.gather(mailbox, protocol, own_codes, quantiser)
        agreement = codes._replace(total=quantiser.values_ms(codes.total))
        return Gathered(self.probes[~np.isnan(codes.total)], agreement, quantiser.noise_ms2)
