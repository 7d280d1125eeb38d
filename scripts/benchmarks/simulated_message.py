"""One simulated ADMM message of 110 values on Abilene, against tvopt and a bare SimPy loop."""

import numpy as np
import simpy
from tvopt import costs, distributed_solvers, networks, sets

from benchmarks.common import OneSlot, best_seconds, require_agreement, show
from distkkf.runtime.simulated.driver import SimulatedDriver

ROUNDS, RHO, RELAXATION = 1000, 1.0, 0.9


class Distance(costs.Cost):
    """|x - target|² / 2. Its proximal step is in closed form; tvopt's Quadratic would solve."""

    def __init__(self, target):
        super().__init__(sets.R(len(target), 1))
        self.target = target[:, None]

    def proximal(self, x, penalty=1):
        return (x + penalty * self.target) / (1 + penalty)


def tvopt(slot):
    problem = {
        "f": costs.SeparableCost([Distance(vector) for vector in slot.vectors]),
        "network": networks.Network(slot.graph.adjacency.toarray()),
    }
    return distributed_solvers.admm(problem, RHO, RELAXATION, num_iter=ROUNDS)[0][:, 0].T


def bare_simpy(slot):
    """The same messages after the same latencies, with no arithmetic, queues or counting."""
    env = simpy.Environment()
    inboxes = [simpy.Store(env) for _ in slot.graph.members]
    latency_ms = slot.graph.latency_ms.tolist()

    def agent(me, neighbours):
        for _ in range(ROUNDS):
            for peer in neighbours:
                arrival = env.timeout(latency_ms[me][peer], slot.vectors[me])
                arrival.callbacks.append(lambda event, to=inboxes[peer]: to.put(event.value))
            for _ in neighbours:
                yield inboxes[me].get()

    for me, neighbours in slot.graph.neighbours.items():
        env.process(agent(me, neighbours))
    env.run()


def main():
    settings = {"rounds": ROUNDS, "rho": RHO, "relaxation": RELAXATION}
    slot = OneSlot({f"consensus.{key}": value for key, value in settings.items()})
    seconds, answers = best_seconds(
        {
            "tvopt": lambda: tvopt(slot),
            "distkkf": lambda: SimulatedDriver(slot.deployment).run_slot(0, slot.delays_ms),
            "bare SimPy": lambda: bare_simpy(slot),
        },
        repeats=15,
    )
    require_agreement("distkkf and tvopt", slot.sums(answers["distkkf"]), answers["tvopt"], 1e-8)
    messages = ROUNDS * np.sum(slot.graph.adjacency)
    show({name: 1e6 * time / messages for name, time in seconds.items()}, "µs", "distkkf")
