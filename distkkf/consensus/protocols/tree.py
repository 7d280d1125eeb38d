"""Exchange along a spanning tree: partial sums go up, and what each subtree lacks comes down.

With the measurements as payload, each value crosses each of the N - 1 edges once, which is the
least that can inform every agent.
"""

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.support.arrays import Floats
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
            self.pass_on(task, graph.parent[me], total[inside])
            total[outside] = yield from self.take(task, graph.parent[me], len(outside))
        for child in graph.children[me]:
            self.pass_on(task, child, total[task.entries(~graph.subtree[child])])
        return Agreement(total, rounds=2 * graph.depth)

    def pass_on(self, task: Task, peer: int, values: Floats) -> None:
        task.mailbox.send([peer], self.pack(values))

    def take(self, task: Task, peer: int, count: int) -> Conversation[Floats]:
        body = yield peer
        return self.unpack(body, count)


PROTOCOL = Tree
