"""Linear averaging in synchronous rounds: what ADMM, gossip and Chebyshev gossip have in common.

In a round, an agent sends its estimate to every neighbour and waits for theirs. Its new state is
one small matrix times the rows

    [ its state ; its own estimate, as the neighbours received it ; each neighbour's estimate ]

Both ends of a link use the same rounded value, so what one gains the other loses, and a lossy
encoding cannot shift the average. It carries the difference from the last message, which
shrinks as the agents converge, and its rounding errors with it.

The agents run a batch of rounds, and then bound their error along a spanning tree (stopping.py).
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from distkkf.consensus.decoding import Decoder
from distkkf.consensus.matrix_rounds import MatrixRounds
from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.consensus.stopping import FAILED, REACHED, Stopping
from distkkf.support.arrays import Floats
from distkkf.transport.coded import Coded
from distkkf.transport.mailbox import Conversation

# A step shrinks by the rate to this power, a little slower than the error that it adds to.
_STEP_LAG = 0.8
_FINEST = 1e-6  # of the default step; below that, rounding in the agents' arithmetic rules


class Averaging(Protocol):
    """A protocol in which each round is a weighted sum. Subclasses give only the weights.

    An agent's state is a few vectors, or rows. Row 0 is its estimate.
    """

    promise = "eventual"
    depends_on_order = False
    reads = frozenset({"finish"})
    mass_row: ClassVar[int] = 0
    """The row of the state whose sum over all agents never changes."""

    @abstractmethod
    def initial_state(self, agent: int) -> list[float]:
        """Return each row of the state as a multiple of the agent's starting vector."""

    @abstractmethod
    def updates(self, agent: int) -> Iterator[Floats]:
        """Yield the agent's matrix for each round, without end."""

    def run(self, task: Task) -> Conversation[Agreement]:
        fixed_rounds = self.settings.rounds
        stopping = Stopping(self.settings, self.rate)
        batch = self._first_batch(task)
        if self.settings.finish == "decode" and (enough := self._decoder.rounds(task, batch)):
            return (yield from self._decoder.run(task, enough))

        me = task.mailbox.me
        own = MatrixRounds(task, self.initial_state(me), self.updates(me), self.encoding)
        rounds = 0
        while True:
            yield from own.run(self._steps_ms(task, batch, rounds))
            rounds += batch
            if fixed_rounds:
                return Agreement(own.state[0], rounds)
            own_gap_ms, parent_gap_ms = self._gaps_ms(task, own.state, own.heard)
            answer = yield from stopping.check(task.mailbox, own_gap_ms, parent_gap_ms, rounds)
            if answer in (REACHED, FAILED):
                return Agreement(own.state[0], rounds, reached=answer == REACHED)
            batch = answer  # the root asks for so many more

    def _steps_ms(self, task: Task, batch: int, rounds_before: int) -> Sequence[float | None]:
        """Return the step of the encoding "coded" in each round of a batch.

        Later rounds mend what an earlier one has rounded, so that one may be coarser.
        """
        if not isinstance(self.encoding, Coded):
            return [None] * batch
        shrink = min(max(self.rate**_STEP_LAG, 0.5), 1.0)
        last_ms = self.precision_ms
        if rounds_before and self.settings.precision_ms is None:  # that step may be why they go on
            last_ms *= max(shrink ** (rounds_before + batch - self._first_batch(task)), _FINEST)
        coarsest = max(task.spread / last_ms, 1.0)
        rounds_left = np.arange(batch)[::-1]
        return (last_ms / np.maximum(shrink**rounds_left, 1 / coarsest)).tolist()

    def _first_batch(self, task: Task) -> int:
        return self.settings.rounds or Stopping(self.settings, self.rate).first_rounds(task.spread)

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self)

    def _gaps_ms(self, task: Task, state: Floats, heard: Floats) -> tuple[float, float]:
        """Return how far the value sent last is from the agent's state, and from its parent's."""
        mailbox = task.mailbox
        parent = self.graph.parent.get(mailbox.me)
        parent_row = 0 if parent is None else 1 + mailbox.neighbours.index(parent)
        gaps = np.array([state[0], state[self.mass_row], heard[parent_row]]) - heard[0]
        estimate_ms, mass_ms, parent_ms = task.effect_ms(gaps).tolist()
        return max(estimate_ms, mass_ms), parent_ms
