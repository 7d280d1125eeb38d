"""Two schemes that leak, and an honest one whose loop does not end on huge values."""

from typing import ClassVar

import numpy as np

import distkkf


class Blend(distkkf.Node):
    def own(self):
        return self.filter.update(self.filter.predict(self.state), self.paths, self.measured_ms)

    def talk(self, mailbox):
        mailbox.send(mailbox.neighbours, self.own().trend.tobytes())
        return [np.frombuffer(body) for body in (yield distkkf.Wait.EACH)]

    def estimate(self, heard):
        state = self.own()
        trend = self.mix(np.array([state.trend, *heard]))
        self.state = self.filter.with_trend(state, trend, self.paths, self.measured_ms)
        return self.state


class Honest(distkkf.Scheme):  # iterates to an absolute tolerance
    class Node(Blend):
        def mix(self, trends):
            x = np.zeros(trends.shape[1])
            while np.abs(gradient := (x - trends).mean(0)).max() > 1e-9:
                x = x - 0.5 * gradient
            return x


class FreeCovariances(distkkf.Scheme):  # reads neighbours' covariances without a message
    class Node(Blend):
        covariances: ClassVar = {}

        def talk(self, mailbox):
            self.covariances[self.me] = self.own().covariance
            return super().talk(mailbox)

        def mix(self, trends):
            agents = self.me, *self.graph.neighbours[self.me]
            w = np.array([1 / np.diag(self.covariances[j]) for j in agents])
            return (w * trends).sum(0) / w.sum(0)


class EveryFifth(distkkf.Scheme):  # averages ALL agents' trends for free in every fifth slot
    class Node(distkkf.Node):
        nodes: ClassVar = {}

        def __init__(self, seat):
            super().__init__(seat)
            self.nodes[self.me] = self

        def estimate(self, heard):
            self.state = self.filter.update(
                self.filter.predict(self.state), self.paths, self.measured_ms
            )
            if self.slot % 5 == 4:
                trend = np.mean([node.state.trend for node in self.nodes.values()], 0)
                self.state = self.filter.with_trend(self.state, trend, self.paths, self.measured_ms)
            return self.state
