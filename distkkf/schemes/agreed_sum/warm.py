"""The paper's node with a warm start: it averages from the sum that the last trend predicts."""

from collections.abc import Sequence

import numpy as np

from distkkf.consensus.protocol import Task
from distkkf.schemes.agreed_sum.gains import SlotGains
from distkkf.schemes.agreed_sum.paper import PaperNode
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import RunError
from distkkf.transport.mailbox import Mailbox

_DIVERGED_MS = 1e30


class WarmNode(PaperNode):
    """The agents average only what is news, which is small, and so takes fewer rounds."""

    def guess_ms(self, paths: Ints) -> Floats:
        """Return what the last trend predicts for these paths."""
        return self.model.delays_ms(self.model.carry_trend(self.state.trend), paths)

    def sizes_ms(self, y_v: Floats) -> list[float]:
        sizes_ms = super().sizes_ms(self._news_ms(y_v))
        if sizes_ms[0] > _DIVERGED_MS:
            raise RunError("the agents' predictions diverge; a warm start needs more rounds")
        return sizes_ms

    def task(
        self, mailbox: Mailbox, phi: SlotGains, y_v: Floats, sizes_ms: Sequence[float]
    ) -> Task:
        task = super().task(mailbox, phi, self._news_ms(y_v), sizes_ms)
        # Every agent adds its whole guess, not only to its own entries. The guesses' small
        # differences are then averaged out with the rest, and cannot build up from slot to slot.
        guess = phi.total(self.guess_ms(phi.step.observed))
        task.start = guess + task.start
        task.term = phi.term(self.me, y_v)
        if self.settings.encoding == "coded":
            task.origin = guess if self.method.protocol.ends_alike else self._trained_guess(phi)
        return task

    def _trained_guess(self, phi: SlotGains) -> Floats:
        """Return the sum that training predicts. Unlike their own guesses, all have this alike."""
        model, first = self.knowledge.model, self.knowledge.first_state
        return phi.total(model.delays_ms(first.trend, phi.step.observed))

    def _news_ms(self, y_v: Floats) -> Floats:
        arrived = self.paths[~np.isnan(self.measured_ms)]
        return y_v - self.guess_ms(arrived)
