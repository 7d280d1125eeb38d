"""Exchange along a spanning tree: partial sums go up, and what each subtree lacks comes down.

With the measurements as payload, each value crosses each of the N - 1 edges once, which is the
least that can inform every agent. Where one transmission reaches several children, their parent
sends the whole sum once.
"""

from collections.abc import Sequence

import numpy as np

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Conversation


class Tree(Protocol):
    """Two passes over the tree give every agent the exact sum."""

    promise = "exact"
    depends_on_order = False
    involves_all = True

    def run(self, task: Task) -> Conversation[Agreement]:
        graph, me = self.graph, task.mailbox.me
        total = task.term.copy()
        for child in graph.children[me]:
            inside = task.entries(graph.subtree[child])
            total[inside] += yield from self.take(task, child, len(inside))
        if me != graph.root:
            inside = task.entries(graph.subtree[me])
            outside = task.entries(~graph.subtree[me])
            parent = graph.parent[me]
            self.pass_on(task, [parent], total[inside])
            told = self._all_entries(task) if self._tells_all_at_once(task, parent) else outside
            heard = np.empty_like(total)
            heard[told] = yield from self.take(task, parent, len(told))
            total[outside] = heard[outside]
        if self._tells_all_at_once(task, me):
            self.pass_on(task, graph.children[me], total[self._all_entries(task)])
        else:
            for child in graph.children[me]:
                self.pass_on(task, [child], total[task.entries(~graph.subtree[child])])
        return Agreement(total, rounds=2 * graph.depth)

    def _tells_all_at_once(self, task: Task, parent: int) -> bool:
        return task.mailbox.is_broadcast and len(self.graph.children[parent]) > 1

    def _all_entries(self, task: Task) -> Ints:
        return task.entries(self.graph.subtree[self.graph.root])

    def pass_on(self, task: Task, peers: Sequence[int], values: Floats) -> None:
        task.mailbox.send(peers, self.pack(values))

    def take(self, task: Task, peer: int, count: int) -> Conversation[Floats]:
        body = yield peer
        return self.unpack(body, count)


PROTOCOL = Tree
