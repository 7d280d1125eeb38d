"""One simulated ADMM message of 110 values on Abilene, against tvopt and a bare SimPy loop."""

import numpy as np
import simpy

from benchmarks.common import OneSlot, best_seconds, require_agreement
from distkkf.runtime.simulated.driver import SimulatedDriver

ROUNDS, RHO, RELAXATION = 1000, 1.0, 0.9


def tvopt(slot):
    from tvopt import costs, distributed_solvers, networks, sets

    class Distance(costs.Cost):
        """|x - target|² / 2, with its proximal step in closed form. A Quadratic would solve."""

        def __init__(self, target):
            super().__init__(sets.R(len(target), 1))
            self.target = target[:, None]

        def proximal(self, x, penalty=1):
            return (x + penalty * self.target) / (1 + penalty)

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


def measure(settings):
    keys = {"rounds": ROUNDS, "rho": RHO, "relaxation": RELAXATION}
    slot = OneSlot({f"consensus.{key}": value for key, value in keys.items()})
    contenders = {
        "distkkf": lambda: SimulatedDriver(slot.deployment).run_slot(0, slot.delays_ms),
        "a bare SimPy loop": lambda: bare_simpy(slot),
    }
    if "tvopt" in settings["peers"]:
        contenders["tvopt"] = lambda: tvopt(slot)
    seconds, answers = best_seconds(contenders, settings["turns"])
    if "tvopt" in answers:
        ours = slot.sums(answers["distkkf"])
        require_agreement("distkkf and tvopt", ours, answers["tvopt"], 1e-8)
    messages = ROUNDS * int(np.sum(slot.graph.adjacency))
    return {name: time / messages for name, time in seconds.items()}
