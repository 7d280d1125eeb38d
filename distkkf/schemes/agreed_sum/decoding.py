"""The paper's node, where the protocol solves for the sum after a few rounds.

After too few rounds for that, an agent still knows some combinations of the terms exactly, and each
is a known linear function of the slot's measurements. So it runs a filter of its own on those. That
is a true Kalman filter on less data: its error is larger, but cannot blow up. After k rounds it
is as good as having all measurements within k hops, provided that d determines them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from distkkf.consensus.protocol import Agreement, Combinations, Protocol, Task
from distkkf.estimation.filter.kalman import Filter, Prior, State
from distkkf.schemes.agreed_sum.gains import SlotGains
from distkkf.schemes.agreed_sum.paper import ConsensusResult
from distkkf.schemes.agreed_sum.warm import WarmNode
from distkkf.schemes.report import Prediction
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Conversation, Mailbox

_LEAST_STRENGTH = 1e-7  # anything weaker has lost too many digits
_COLUMNS_AT_ONCE = 64


class DecodingNode(WarmNode):
    """Takes the decoded sum, or filters whatever combinations of the terms it has got."""

    _own_covariance: Floats | None = None  # of a filter that has had only part of the sums
    _known: tuple[Ints, Combinations] | None = None  # this slot's members, and what it has of them

    def talk(self, mailbox: Mailbox) -> Conversation[ConsensusResult]:
        self._known = None
        return super().talk(mailbox)

    def guess_ms(self, paths: Ints) -> Floats:
        return super().guess_ms(paths) if self.settings.starts_warm else np.zeros(len(paths))

    def sizes_ms(self, y_v: Floats) -> list[float]:
        """Decoding magnifies rounding, so the size of the guess matters too."""
        largest_guess_ms = np.abs(self.guess_ms(self.probes)).max(initial=0)
        return [*super().sizes_ms(y_v), largest_guess_ms]

    def task(
        self, mailbox: Mailbox, phi: SlotGains, y_v: Floats, sizes_ms: Sequence[float]
    ) -> Task:
        task = super().task(mailbox, phi, y_v, sizes_ms)
        guess_ms = len(mailbox.graph) ** 0.5 * sizes_ms[1]
        task.size = self.cache(largest_gain, phi) * (task.spread + guess_ms)
        return task

    def agree(self, protocol: Protocol, task: Task) -> Conversation[Agreement]:
        agreement = yield from super().agree(protocol, task)
        if task.combinations:
            self._known = np.array(protocol.graph.members), task.combinations
        return agreement

    def estimate(self, heard: ConsensusResult | None) -> State:
        before = self.state
        shared = super().estimate(heard)
        has_every_sum = self._own_covariance is None and not self._known
        if heard is None or has_every_sum:
            return shared
        if self._own_covariance is not None:
            before = replace(before, covariance=self._own_covariance)
        prior = self.filter.predict(before)
        if self._known:
            own = self._update_on_combinations(prior, heard.phi, *self._known)
        else:  # it is alone, or every probe was lost
            own = self.filter.update(prior, self.paths, self.measured_ms)
        # The gains Φ must stay the same for all, so those still follow the shared covariance.
        self.state = replace(shared, trend=own.trend, prediction=own.prediction)
        self._own_covariance = own.covariance
        if self.context.round_log:
            self.context.round_log.amend(Prediction(own.prediction))
        return self.state

    def _update_on_combinations(
        self, prior: Prior, phi: SlotGains, members: Ints, known: Combinations
    ) -> State:
        model = self.model
        paths = phi.step.observed
        noise_ms = np.sqrt(model.probe_noise_ms2[paths])
        # A starting vector is N times a term. In units of their noise, the values are unknowns.
        orthogonal, triangle = self.cache(_factors, phi)
        weights = len(members) * known.weights[:, np.searchsorted(members, phi.owners)] * noise_ms
        equations = (weights[:, None, :] * triangle).reshape(-1, len(paths))
        left, strengths, right = np.linalg.svd(equations, full_matrices=False)
        kept = strengths > _LEAST_STRENGTH * strengths[0]
        values = ((known.values @ orthogonal).ravel() @ left[:, kept]) / strengths[kept]

        # Orthonormal combinations of the unknowns have independent noise, like paths of their own.
        mixing: Floats = right[kept] / noise_ms
        mixed = model.altered(
            observation=csr_array(mixing @ model.observation_matrix(paths)),
            mean_ms=mixing @ model.mean_ms[paths],
            probe_noise_ms2=np.ones(len(values)),
        )
        return Filter(mixed).update(prior, np.arange(len(values)), values)


def largest_gain(phi: SlotGains) -> float:
    """Return about the largest entry of the sum, for measurements of size 1."""
    count = len(phi.owners)
    squares = np.zeros(1)
    for first in range(0, count, _COLUMNS_AT_ONCE):
        columns = np.eye(count, min(_COLUMNS_AT_ONCE, count - first), -first)
        squares = squares + np.square(phi.total(columns)).sum(axis=1)
    return float(np.sqrt(squares.max()))


def _factors(phi: SlotGains) -> tuple[Floats, Floats]:
    return np.linalg.qr(phi.total(np.eye(len(phi.owners))))
