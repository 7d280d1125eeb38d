"""ADMM up and down a spanning tree, which is exact after one sweep.

Let each link's penalty ρ be the number n of agents below it, and let α be 1. Agent i holds a z_ij
from each neighbour j, which is 0 at first. Its update, and what j then takes from it, are

    x_i = (u_i + Σ z_ij) / (1 + Σ ρ_ij)          z_ji ← 2 ρ_ij x_i - z_ij

Agents update in turn, from the leaves to the root. A child's z is then the sum of the u below it,
so the root's x is the mean. On the way back the same update gives each child its parent's x. So
the protocol `tree` is the paper's ADMM, with the right penalties in the right order.
"""

import numpy as np

from distkkf.consensus.protocol import SHARE_OF_TOLERANCE, Agreement, Protocol, Task
from distkkf.scenario.schema import ConsensusSettings
from distkkf.transport.mailbox import Conversation


class AdmmSweep(Protocol):
    """One message up each link of the tree, and one down."""

    promise = "eventual"
    depends_on_order = False
    involves_all = True
    ends_alike = True
    has_rounds = False

    @classmethod
    def is_cut_short(cls, settings: ConsensusSettings) -> bool:
        """It cannot check its error, so with a step of the user's it promises no tolerance."""
        return settings.encoding == "coded" and settings.precision_ms is not None

    def run(self, task: Task) -> Conversation[Agreement]:
        graph, mailbox, me = self.graph, task.mailbox, task.mailbox.me
        rho = {agent: int(graph.subtree[agent].sum()) for agent in (me, *graph.children[me])}
        step_ms = self._step_ms(task)
        u = task.start - task.origin  # a smaller vector takes fewer bits

        z_sum = np.zeros_like(u)
        for child in graph.children[me]:
            body = yield child
            z_sum += 2 * rho[child] * self.encoding.unpack(body, len(u))
        rho_sum = sum(rho[child] for child in graph.children[me])

        if me == graph.root:
            x = (u + z_sum) / (1 + rho_sum)
            body = self.encoding.pack(x, step_ms / 2)
        else:
            x = (u + z_sum) / (1 + rho_sum + rho[me])
            # An error in this x reaches the mean times 2 n / N.
            own_step_ms = step_ms * len(graph) / (2 * rho[me])
            mailbox.send([graph.parent[me]], self.encoding.pack(x, own_step_ms / 2))
            body = yield graph.parent[me]
        mailbox.send(graph.children[me], body)
        mean = task.origin + self.encoding.unpack(body, len(u))
        task.record_round(mean)
        return Agreement(mean, rounds=2 * graph.depth)

    def _step_ms(self, task: Task) -> float:
        """By default, the N roundings together move no prediction by a share of the tolerance."""
        if self.is_cut_short(self.settings):
            return self.precision_ms
        errors = np.random.default_rng(0).uniform(-0.5, 0.5, (8, len(task.start)))
        effect = len(self.graph) ** 0.5 * task.effect_ms(errors).max()
        return SHARE_OF_TOLERANCE * self.settings.tolerance_ms / max(effect, 1.0)


PROTOCOL = AdmmSweep
