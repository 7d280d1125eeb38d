"""Remark 2 of the paper: one measuring node v, in one slot t.

1. Every node knows M(t-1) and which paths were measured. From those it works out the gains Φ.
2. From its own measurements y_s,v it computes its term, Φ_v y_s,v.
3. The nodes agree on d(t) = Σ Φ_v y_s,v, each talking only to its neighbours.
4. From d(t), each predicts every path's delay ŷ(t), and carries the trend x̂(t) forward.

gains.py has the algebra of steps 1, 2 and 4, and consensus/admm/rounds.py that of step 3. The
paper's χ̂ is x̂ here, its |V_s| is N, and its node is an agent. `yield from` waits for messages.

The paper never loses a probe. Here a roll call comes first: one pass up and down a spanning tree,
which tells all nodes which probes were lost. `begin` and `agree` are in node.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkkf.consensus.echo import roll_call
from distkkf.consensus.protocol import Agreement, Task
from distkkf.estimation.filter.kalman import State
from distkkf.schemes.agreed_sum.gains import SlotGains
from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.agreed_sum.payloads import gains_class
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Conversation, Mailbox


class ConsensusResult(NamedTuple):
    """What a node knows at the end of step 3."""

    observed: Ints  # the paths whose probes arrived, at any node
    phi: SlotGains
    agreement: Agreement  # its total is d(t)


class PaperNode(SumNode):
    """The paper's node v. `talk` has steps 1 to 3, and `estimate` step 4."""

    _has_seen_loss = False

    def talk(self, mailbox: Mailbox) -> Conversation[ConsensusResult]:
        protocol = self.begin(mailbox)  # ADMM, by default
        is_own_lost = np.isnan(self.measured_ms)
        y_v = self.measured_ms[~is_own_lost]

        # A lost probe changes Φ for all, and only its owner knows of it. So all are told first.
        lost = np.zeros(len(self.probes), dtype=bool)
        lost[self.owner[self.probes] == self.me] = is_own_lost
        lost, sizes_ms = yield from roll_call(mailbox, lost, self.sizes_ms(y_v))
        observed = self.probes[~lost]
        phi = self.gains_for(observed)
        mailbox.extend_subject(phi.name)

        if protocol is None or lost.all():  # there is nothing to add to its own term
            return ConsensusResult(observed, phi, Agreement(phi.term(self.me, y_v), rounds=0))
        task = self.task(mailbox, phi, y_v, sizes_ms)
        if self.context.round_log:  # the observer wants to see it converge
            prior_trend = self.model.carry_trend(self.state.trend)
            self.trace_rounds(task, lambda d: phi.apply(prior_trend, d)[1])
        agreement = yield from self.agree(protocol, task)
        return ConsensusResult(observed, phi, agreement)

    def gains_for(self, observed: Ints) -> SlotGains:
        """Return Φ. All nodes get the same, so the cache makes it once for those in a process."""
        gains = gains_class(self.settings.payload, self.model)  # by default PaperGains
        return self.cache(gains, self.model, self.state.covariance, observed, self.owner[observed])

    def sizes_ms(self, y_v: Floats) -> list[float]:
        """Return [max |y_v|]. The maximum over all nodes sets the first batch of rounds."""
        return [np.abs(y_v).max(initial=0)]

    def task(
        self, mailbox: Mailbox, phi: SlotGains, y_v: Floats, sizes_ms: Sequence[float]
    ) -> Task:
        """ADMM finds a mean. So among N nodes, v starts from u_v = N Φ_v y_s,v."""
        n = len(mailbox.graph)
        term = phi.term(self.me, y_v)
        u_v = n * term
        return Task(
            mailbox, term, phi.entries, start=u_v, spread=n * sizes_ms[0], effect_ms=phi.effect_ms
        )

    def estimate(self, heard: ConsensusResult | None) -> State:
        if heard is None:  # a protocol has deadlocked, which ends the run
            return self.update_alone()
        self.note_outcome(heard.agreement)
        self._has_seen_loss |= len(heard.observed) < len(self.probes)
        d = heard.agreement.total
        prior_trend = self.model.carry_trend(self.state.trend)
        # The delays are ŷ(t) = mean + H prediction. In the paper H = I, and the mean is 0.
        x_hat, prediction = self.cache(heard.phi.apply, prior_trend, d)
        self.state = State(x_hat, heard.phi.step.covariance, prediction, self.model)
        return self.state

    def choose_probes(self, slot: int) -> Ints:
        """Only for speed: put Φ in the cache now, in case no probe is lost.

        After the roll call, MPI ranks would compute it in turn, as the news reaches each.
        """
        if not self._has_seen_loss:
            self.gains_for(self.probes)
        return super().choose_probes(slot)
