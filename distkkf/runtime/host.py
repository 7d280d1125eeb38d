"""What both drivers do alike: keep the agents of one process, hand them their measurements, and
decide the fate of each message that they send. A driver adds only time and transport.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np

from distkkf.agent.agent import Agent, Report, Session
from distkkf.agent.briefing import Briefing, Derivations
from distkkf.arrays import Floats, Ints, Stream, generator
from distkkf.runtime.faults import Loss, Schedule, SlotFaults
from distkkf.runtime.links import Links
from distkkf.runtime.traffic import Ledger, Route, Traffic
from distkkf.scenario.schema import LinkSettings

_AGENTS_TRACED = 9


@dataclass(frozen=True, eq=False)
class Deployment:
    """All that a driver needs."""

    briefing: Briefing
    links: Links
    link_settings: LinkSettings
    schedule: Schedule
    seed: int
    traced_slot: int  # the slot whose rounds are recorded


@dataclass(frozen=True)
class SlotResult:
    """What a driver hands the observer."""

    reports: dict[int, Report]  # of the agents that ran to the slot's end
    probed: Ints  # the paths that any agent probed
    traffic: Traffic

    def __add__(self, other: "SlotResult") -> "SlotResult":
        probed = np.concatenate([self.probed, other.probed])
        return SlotResult(self.reports | other.reports, probed, self.traffic + other.traffic)


def paths_of(deployment: Deployment, agents: Sequence[int]) -> Ints:
    """Return the paths that these agents own, in rising order."""
    return np.flatnonzero(np.isin(deployment.briefing.probe_plan.owner, agents))


class Host:
    def __init__(self, deployment: Deployment, agents: Sequence[int]) -> None:
        self.deployment = deployment
        self.agents = agents
        self.faulty = deployment.briefing.patience is not None
        self.faults = SlotFaults()
        random = generator(deployment.seed, Stream.FAULTS, agents[0])
        self.random = Random(int(random.integers(2**63)))
        self._paths = paths_of(deployment, agents)
        self._loss = Loss(deployment.link_settings, 2 * len(deployment.links.ends), self.random)
        self._shared = Derivations(deployment.briefing)
        self._running: dict[int, Agent] = {}
        self._lanes: dict[tuple[int, int, frozenset[int]], list[int]] = {}

    def begin(self, slot: int, delays_ms: Floats) -> dict[int, Session]:
        """Start a slot. `delays_ms` holds the paths of this host's agents, and no others."""
        deployment, briefing = self.deployment, self.deployment.briefing
        self._earlier_cut = self.faults.cut
        self.faults = deployment.schedule.in_slot(slot)
        self.ledger = Ledger(
            deployment.link_settings, len(briefing.graph), len(deployment.links.ends)
        )
        self._routes: dict[tuple[int, int, frozenset[int]], Route] = {}
        self._probed = [np.empty(0, dtype=np.intp)]
        trace_stride = -(-len(briefing.graph) // _AGENTS_TRACED)
        sessions = {}
        for me in self.agents:
            if me in self.faults.down:
                self._running.pop(me, None)
                continue
            if me not in self._running:
                shared = briefing.settings.share_steps
                derivations = self._shared if shared else Derivations(briefing)
                self._running[me] = Agent(me, briefing, derivations)
            probes = self._running[me].probes(slot)
            self._probed.append(probes)
            trace = slot == deployment.traced_slot and me % trace_stride == 0
            measured_ms = delays_ms[self._paths.searchsorted(probes)]
            sessions[me] = self._running[me].begin(measured_ms, trace)
        return sessions

    def end(self) -> SlotResult:
        """Close a slot in which no message is left."""
        for me in self.faults.messages_left:
            self._running.pop(me, None)
        reports = {me: agent.finish() for me, agent in self._running.items()}
        return SlotResult(reports, np.concatenate(self._probed), self.ledger.close())

    def route(self, sender: int, receiver: int, cut: frozenset[int] = frozenset()) -> Route:
        key = (sender, receiver, cut)
        if key not in self._routes:
            if key not in self._lanes:
                self._lanes[key] = self.deployment.links.route(*key)
            self._routes[key] = Route(sender, receiver, self._lanes[key])
            self.ledger.routes.append(self._routes[key])
        return self._routes[key]

    def launch(
        self, sender: int, receiver: int, size: int, control: bool, now_ms: float
    ) -> Iterator[tuple[Route, int, bool]]:
        """Count a message under faults. Yield, for each copy of it: its route, the number of lanes
        that it enters, and whether it comes out at the end."""
        faults, settings = self.faults, self.deployment.link_settings
        if sender in faults.messages_left:
            if not faults.messages_left[sender]:
                faults.down.add(sender)
                return
            faults.messages_left[sender] -= 1
        known_cut = faults.cut if now_ms >= settings.reroute_ms else self._earlier_cut
        route = self.route(sender, receiver, known_cut)
        twice = settings.duplication and self.random.random() < settings.duplication
        for copy in range(2 if twice else 1):
            self.ledger.sent(route, size, self.ledger.wire_bytes(size), control or copy > 0)
            yield route, *self._fate(route)

    def _fate(self, route: Route) -> tuple[int, bool]:
        for passed, lane in enumerate(route.lanes):
            if lane // 2 in self.faults.cut:
                return passed, False
            if self._loss.strikes(lane):
                return passed + 1, False
        return len(route.lanes), True

    def accepts(self, receiver: int, wire_bytes: int) -> bool:
        """Count a message that has arrived, and return whether its receiver is running."""
        if receiver in self.faults.down:
            self.ledger.dropped(wire_bytes)
            return False
        self.ledger.delivered(receiver, wire_bytes)
        return True
