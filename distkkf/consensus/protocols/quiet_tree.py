"""The tree, without the messages that would hold only zeros.

With quantised innovations, an agent then speaks only when one of them is large enough to round to
something else. A receiver takes silence for zeros once the message would surely have come. Those
deadlines follow from the links' latencies, so the sum is the tree's own. `Wait.ROUND` hears silence
in the same way, but with one deadline for all links, which would make the tree slower.

Where a message can be lost or an agent fail, silence proves nothing, and every message is sent.
So it is after a roll call: the deadlines hold only for a tree that starts with the slot.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from distkkf.consensus.protocol import Agreement, Task
from distkkf.consensus.protocols.tree import Tree
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats
from distkkf.transport.mailbox import Conversation, Mailbox
from distkkf.transport.silence import Lossless


class QuietTree(Tree):
    """A tree on which silence stands for zeros."""

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        self._deadlines_ms = cache(self._find_deadlines_ms)

    @classmethod
    def uses_timers(cls, settings: ConsensusSettings) -> bool:
        return True

    def run(self, task: Task) -> Conversation[Agreement]:
        if self.settings.has_roll_call:
            task.remarks.append(
                "quiet-tree sent every message, as tree does, because a roll call came first; set "
                'consensus.payload = "innovations"'
            )
        return super().run(task)

    def pass_on(self, task: Task, peers: Sequence[int], values: Floats) -> None:
        if not _timing(task.mailbox) or np.count_nonzero(values):
            super().pass_on(task, peers, values)

    def take(self, task: Task, peer: int, count: int) -> Conversation[Floats]:
        mailbox = task.mailbox
        timing = _timing(mailbox)
        if not timing:
            return (yield from super().take(task, peer, count))
        deadline_ms = self._deadlines_ms(timing.slack_ms)[peer, mailbox.me]
        [body] = yield from mailbox.hear_or_silence([peer], deadline_ms)
        return np.zeros(count) if body is None else self.unpack(body, count)

    def _find_deadlines_ms(self, slack_ms: float) -> dict[tuple[int, int], float]:
        """Return the latest time at which a message arrives, by its sender and its receiver."""
        deadlines_ms = {}
        latency_ms = self.graph.latency_ms + slack_ms
        ready_ms: defaultdict[int, float] = defaultdict(float)  # when each can send
        for child, parent in reversed(list(self.graph.parent.items())):  # up
            deadlines_ms[child, parent] = ready_ms[child] + latency_ms[child, parent]
            ready_ms[parent] = max(ready_ms[parent], deadlines_ms[child, parent])
        for child, parent in self.graph.parent.items():  # down
            ready_ms[child] = ready_ms[parent] + latency_ms[parent, child]
            deadlines_ms[parent, child] = ready_ms[child]
        return {ends: float(time_ms) for ends, time_ms in deadlines_ms.items()}


def _timing(mailbox: Mailbox) -> Lossless | None:
    """Return how long a message takes at most, if silence can stand for zeros."""
    return None if mailbox.rounds_passed else mailbox.lossless


PROTOCOL = QuietTree
