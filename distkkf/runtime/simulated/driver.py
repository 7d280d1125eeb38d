"""The SimPy driver. Each slot is a simulation of its own, which simulation.py runs."""

from collections import Counter

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Driver, SlotResult, StoredAgents
from distkkf.runtime.host import Host
from distkkf.runtime.simulated.simulation import Simulation
from distkkf.support.arrays import Floats, RandomStream, generator


class SimulatedDriver(Driver):
    """Runs all agents in this process, on simulated links and a simulated clock."""

    def __init__(self, deployment: Deployment) -> None:
        agents = deployment.knowledge.graph.members
        self.counts = Counter()
        self.host = Host(deployment, agents)
        shares = generator(deployment.seed, RandomStream.SKEW).random(len(agents))
        self.host.starts_ms = (deployment.link_settings.clock_skew_ms * shares).tolist()

    def begin_slot(self, slot: int, delays_ms: Floats) -> None:
        self.host.begin(slot, delays_ms[self.host.paths])

    def finish_slot(self) -> SlotResult:
        Simulation(self.host).run()
        return self.host.end()

    def store(self) -> list[StoredAgents]:
        return [self.host.store()]

    def restore(self, parts: list[StoredAgents], slot: int) -> None:
        self.host.restore(parts, slot)
