"""A mailbox for agents that can mend a disagreement, in place of ending the run.

An agent that reads another tag than its own sends an empty message, a marker, to every neighbour,
and starts a second conversation. So does an agent that gets a marker, even if it had finished.
Messages keep their order, so what a neighbour sent before its marker belongs to the first.
"""

import math
from collections.abc import Callable

from distkkf.network.neighbours import NeighbourGraph
from distkkf.transport.labels import STATE
from distkkf.transport.mailbox import Conversation, Disagreement, Mailbox, T
from distkkf.transport.silence import Lossless

# A disagreement slips through one slot in 65,536, and is then found in the next.
SHORT_TAG_BYTES = 2


class RestartingMailbox(Mailbox[T]):
    """Starts `talk` a second time if tags differ. If they still do, that ends the run."""

    def __init__(
        self,
        me: int,
        graph: NeighbourGraph,
        lossless: Lossless | None,
        talk: Callable[[Mailbox], Conversation[T]],
    ) -> None:
        super().__init__(me, graph, SHORT_TAG_BYTES, lossless)
        self._talk = talk
        self._unmarked: set[int] = set()  # neighbours whose marker has yet to come

    def receive(self, sender: int, message: bytes, now_ms: float) -> None:
        if not message:
            if not self.found_disagreement:
                self._restart(now_ms)
            self._unmarked.discard(sender)
        elif sender not in self._unmarked:
            self._guarded(now_ms, super().receive, sender, message)

    def wake(self, now_ms: float) -> None:
        self._guarded(now_ms, super().wake)

    def _guarded(self, now_ms: float, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments, now_ms)
        except Disagreement:
            if self.found_disagreement:
                raise
            self._restart(now_ms)

    def _restart(self, now_ms: float) -> None:
        self.found_disagreement = True
        self._unmarked = set(self.neighbours)
        self.outbox.append((self.neighbours, b"", STATE))
        self.outcome = None
        self.done_at_ms = math.nan
        self.wake_at_ms = math.inf
        self.lossless = None  # agents start again at different times
        self._tag = bytes(SHORT_TAG_BYTES)
        for queue in self._queues.values():
            queue.clear()
        self.start(self._talk(self), now_ms)
