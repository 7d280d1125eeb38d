"""Keeps a weight that follows from the graph. It must not reach a later run."""

from typing import ClassVar

import numpy as np

import distkkf


class Remembers(distkkf.Scheme):
    class Node(distkkf.Node):
        weights: ClassVar = {}

        def own(self):
            return self.filter.update(self.filter.predict(self.state), self.paths, self.measured_ms)

        def talk(self, mailbox):
            mailbox.send(mailbox.neighbours, self.own().trend.tobytes())
            return [np.frombuffer(body) for body in (yield distkkf.Wait.EACH)]

        def estimate(self, heard):
            weight, own = self.weights.setdefault(self.me, 1 / (1 + len(heard))), self.own()
            trend = own.trend + weight * sum(theirs - own.trend for theirs in heard)
            self.state = self.filter.with_trend(own, trend, self.paths, self.measured_ms)
            return self.state
