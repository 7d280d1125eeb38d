"""Push-sum with running totals, which needs no answer and so works on one-way links.

An agent holds a vector and a weight, and its estimate is their ratio. In a round it splits both
evenly between itself and its receivers. It sends the total of all shares so far, so the next
message that arrives makes up for any that were lost (Hadjicostis, Vaidya and Domínguez-García,
*Robust Distributed Average Consensus via Exchange of Running Sums*, 2016).

A share for an agent that is down would be lost for good. So where a link is two-way, shares start
only once its other end has been heard.
"""

from collections.abc import Iterator

import numpy as np

from distkkf.consensus.datagram import Iterate
from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats
from distkkf.transport.mailbox import Conversation

_LEAST_WEIGHT = 1e-12  # below this, an agent that hears nothing keeps what it has


class PushSum(Protocol):
    """Averages over datagrams, also where links are one-way."""

    promise = "eventual"
    reads = frozenset({"finish"})
    deliveries = frozenset({"datagram"})
    takes_one_way_links = True

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        super().__init__(graph, settings)
        shares = np.eye(len(graph))
        for sender, receivers in graph.receivers.items():
            shares[list(receivers), sender] = 1
        sizes = np.sort(np.abs(np.linalg.eigvals(shares / shares.sum(axis=0))))
        self.rate = float(f"{sizes[-2]:.6g}")
        self.parameters = {"rate": self.rate}

    def run(self, task: Task) -> Conversation[Agreement]:
        raise NotImplementedError("push-sum runs only on datagrams")

    def iterate(self, agent: int, start: Floats) -> Iterate:
        receivers = self.graph.receivers[agent]
        one_way = [peer for peer in receivers if agent not in self.graph.receivers[peer]]
        return _RunningTotals(receivers, one_way, start)


class _RunningTotals(Iterate):
    def __init__(self, receivers: tuple[int, ...], one_way: list[int], start: Floats) -> None:
        self.estimate = start
        self._receivers = receivers
        self._held = np.append(start, 1.0)  # the weight comes last
        self._sent = {peer: np.zeros_like(self._held) for peer in one_way}
        self._received: dict[int, Floats] = {}

    @property
    def undivided(self) -> Floats:
        return self._held[:-1]

    def step(self, heard: dict[int, Floats]) -> None:
        for peer, total in sorted(heard.items()):
            if peer in self._receivers:
                self._sent.setdefault(peer, np.zeros_like(self._held))
            if len(total):
                self._held = self._held + (total - self._received.get(peer, 0.0))
                self._received[peer] = total
        self.estimate = self._held[:-1] / self._held[-1]

    def send(self) -> Iterator[tuple[int, Floats]]:
        if self._held[-1] > _LEAST_WEIGHT:
            self._held = self._held / (1 + len(self._sent))
            for total in self._sent.values():
                total += self._held
        return ((peer, self._sent.get(peer, np.empty(0))) for peer in self._receivers)


PROTOCOL = PushSum
