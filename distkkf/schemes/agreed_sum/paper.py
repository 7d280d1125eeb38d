"""Remark 2 of the paper: one measuring node v, in one slot t.

1. Every node knows M(t-1) and which paths were measured. From those it works out the gains Φ.
2. From its own measurements y_s,v it computes its term, Φ_v y_s,v.
3. The nodes agree on d(t) = Σ Φ_v y_s,v, each talking only to its neighbours.
4. From d(t), each predicts every path's delay ŷ(t), and carries the trend x̂(t) forward.

payload.py has the algebra of steps 1, 2 and 4, and consensus/admm/rounds.py that of step 3. The
paper's χ̂ is x̂ here, its |V_s| is N, and its node is an agent. `yield from` waits for messages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkkf.arrays import Floats, Ints
from distkkf.consensus.echo import roll_call
from distkkf.consensus.protocol import Agreement, Task
from distkkf.estimation.filter.kalman import State
from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.agreed_sum.payload import Payload
from distkkf.schemes.report import Prediction
from distkkf.transport.mailbox import Conversation, Mailbox

_ROUNDS_TRACED = 40


class Heard(NamedTuple):
    observed: Ints  # the paths whose probes arrived, at any node
    phi: Payload
    agreement: Agreement  # its total is d(t)


class PaperNode(SumNode):
    def talk(self, mailbox: Mailbox) -> Conversation[Heard]:
        protocol, v = self.begin(mailbox), self.me  # ADMM, by default
        # A lost probe changes Φ for all, and only its owner knows of it. So all are told first.
        lost = np.zeros(len(self.probes), dtype=bool)
        lost[self.owner[self.probes] == v] = np.isnan(self.measured_ms)
        y_v = self.measured_ms[~np.isnan(self.measured_ms)]
        lost, sizes_ms = yield from roll_call(mailbox, lost, self.sizes_ms(y_v))

        observed, payload = self.probes[~lost], self.knowledge.parts.payloads[type(self.model)]
        # By default `payload` is PaperTerms. The cache makes it once for all nodes in a process.
        phi = self.cache(payload, self.model, self.state.covariance, observed, self.owner[observed])
        if protocol is None or lost.all():  # there is nothing to add to its own term
            return Heard(observed, phi, Agreement(phi.term(v, y_v), rounds=0))
        task = self.task(mailbox, phi, y_v, sizes_ms)
        task.estimates = None if self.context.report.by_round is None else []
        agreement = yield from self.agree(protocol, task)
        self._trace(phi, task.estimates or [])
        return Heard(observed, phi, agreement)

    def sizes_ms(self, y_v: Floats) -> list[float]:
        """Return how large its values are. The largest of all says how many rounds to expect."""
        return [np.abs(y_v).max(initial=0)]

    def task(self, mailbox: Mailbox, phi: Payload, y_v: Floats, sizes_ms: Sequence[float]) -> Task:
        """ADMM finds a mean. So among N nodes, v starts from u_v = N Φ_v y_s,v."""
        term, n = phi.term(self.me, y_v), len(mailbox.graph)
        u_v, spread_ms = n * term, n * sizes_ms[0]
        return Task(
            mailbox, term, phi.entries, start=u_v, spread=spread_ms, effect_ms=phi.effect_ms
        )

    def estimate(self, heard: Heard | None) -> State:
        if heard is None:  # a protocol has deadlocked, which ends the run
            return self.update_alone()
        self.note_outcome(heard.agreement)
        phi, d = heard.phi, heard.agreement.total
        # The delays are ŷ(t) = mean + H y_hat. In the paper the damping is 1, H = I and mean = 0.
        x_hat, y_hat = self.cache(phi.apply, self.model.carry_trend(self.state.trend), d)
        self.state = State(x_hat, phi.step.covariance, y_hat, self.model)
        return self.state

    def _trace(self, phi: Payload, estimates: list[Floats]) -> None:
        """Tell the observer what it would have predicted after some of the rounds."""
        if estimates:
            prior_trend = self.model.carry_trend(self.state.trend)
            rounds = np.linspace(1, len(estimates), _ROUNDS_TRACED).round().astype(int).tolist()
            self.context.report.by_round = {
                k: Prediction(phi.apply(prior_trend, estimates[k - 1])[1])
                for k in sorted({*rounds})
            }
