"""EXTRA (Shi, Ling, Wu and Yin, 2015), written from plugins.md alone."""

import numpy as np

import distkkf


class Extra(distkkf.Protocol):
    promise = "near"

    def run(self, task):
        mailbox, graph, step = task.mailbox, task.mailbox.graph, 0.4
        degree = len(mailbox.neighbours)
        weights = [1 / (1 + max(degree, len(graph.neighbours[j]))) for j in mailbox.neighbours]
        start = len(graph.members) * task.term
        x, correction = start.copy(), np.zeros(len(start))
        for _ in range(15):
            mailbox.send(mailbox.neighbours, self.pack(x))
            theirs = [self.unpack(body, len(x)) for body in (yield distkkf.Wait.EACH)]
            gap = sum(weight * (x - other) for weight, other in zip(weights, theirs, strict=True))
            x, correction = x - gap - step * (x - start) - correction, correction + gap / 2
        return distkkf.Agreement(x, rounds=15)
