"""Runs the rounds of an averaging protocol quickly. A round is just this:

    send(x)
    heard = [x, *the neighbours' x]
    state = update @ [*state, *heard]

Its vectors are short, so NumPy's overhead is most of the cost. All rows therefore lie in one array
that is made once, and messages are copied into it through views of its bytes.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from distkkf.consensus.protocol import Task
from distkkf.support.arrays import Floats
from distkkf.transport.encoding import Encoding, Float64
from distkkf.transport.mailbox import Conversation, Wait


class MatrixRounds:
    """One agent's rows while it averages."""

    def __init__(
        self, task: Task, initial: Sequence[float], updates: Iterator[Floats], encoding: Encoding
    ) -> None:
        """`initial` and `updates` are what `Averaging` gives for this agent."""
        self._task = task
        self._updates = updates
        self._encoding = encoding
        own_rows = len(initial)
        self._rows = np.zeros((own_rows + 1 + len(task.mailbox.neighbours), len(task.start)))
        self.state = self._rows[:own_rows]
        """Row 0 is the agent's estimate."""
        self.heard = self._rows[own_rows:]
        """The estimates that were sent last, as they were received: its own, then the others'."""
        self.state[:] = np.multiply.outer(initial, task.start)
        self.heard[:] = task.origin

    def run(self, steps_ms: Sequence[float | None]) -> Conversation[None]:
        """Run a round for each of these steps of the encoding, which only "coded" has."""
        mailbox = self._task.mailbox
        is_traced = self._task.on_round is not None
        # Local names are quicker to look up.
        send, neighbours, each = mailbox.send, mailbox.neighbours, Wait.EACH
        rows, heard, encoding = self._rows, self.heard, self._encoding
        estimate = rows[0]
        new_state = np.empty_like(self.state)
        heard_bytes = heard.data.cast("B")
        state_bytes = self.state.data.cast("B")
        new_state_bytes = new_state.data.cast("B")
        is_lossless = isinstance(encoding, Float64)

        for step_ms, update in zip(steps_ms, self._updates, strict=False):
            if is_lossless:
                body = estimate.tobytes()
                send(neighbours, body)
                bodies = yield each
                heard_bytes[:] = b"".join([body, *bodies])
            else:  # it sends the change since its last message
                body = encoding.encode(estimate - heard[0], step_ms)
                send(neighbours, body)
                bodies = yield each
                heard += encoding.decode([body, *bodies])
            update.dot(rows, new_state)
            state_bytes[:] = new_state_bytes
            if is_traced:
                self._task.record_round(estimate)
