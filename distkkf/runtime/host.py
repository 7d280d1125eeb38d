"""What all drivers do alike: keep the agents of one process, and pass messages to and from them."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult, StoredAgents
from distkkf.runtime.links.faults import PacketFaults
from distkkf.runtime.links.traffic import Drop, Ledger, Route
from distkkf.runtime.message_log import MessageLog
from distkkf.runtime.round_meter import RoundMeter, new_round_log
from distkkf.schemes.agent import Agent, Session
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import NodeContext
from distkkf.support.arrays import Floats
from distkkf.support.frozen import freeze
from distkkf.support.snapshot import Context, restorer, take
from distkkf.transport.mailbox import Outgoing

_NO_LINKS: frozenset[int] = frozenset()
_CRASH = Drop("crash")


class Host:
    """The agents of one process, with the count of their traffic and the faults that they meet.

    A driver calls `begin`, and then `launch` for all that an agent puts in its outbox. It carries
    each copy its own way, and calls `deliver` or `drop` at its end. Last it calls `end`.
    """

    def __init__(
        self, deployment: Deployment, agents: Sequence[int], draws_by_sender: bool = False
    ) -> None:
        """`PacketFaults` says what `draws_by_sender` means."""
        self.deployment = deployment
        self.agents = agents
        self.faults = PacketFaults(deployment, draws_by_sender)
        self.starts_ms = [0.0] * len(deployment.knowledge.graph)
        """When each agent's clock starts, on the driver's. A driver may set them apart."""
        self.wall_ms: Callable[[], float] | None = None
        """The time since the slot's start. A driver sets it if its own clock is only logical."""
        self.paths = deployment.paths_of(agents)
        self._deadline_ms = deployment.deadline_ms or math.inf
        freeze(deployment.knowledge, depth=2)  # here, as a copy sent to a rank is writable again
        if deployment.knowledge.settings.share_steps:
            self._caches = dict.fromkeys(agents, Cache())
        else:
            self._caches = {me: Cache() for me in agents}
        self.running: dict[int, Agent] = {}
        """The agents that are up."""

    def new_agent(self, me: int) -> Agent:
        knowledge = self.deployment.knowledge
        context = NodeContext(me, knowledge, self._caches[me], knowledge.first_memory)
        return self.deployment.scheme.new_agent(context)

    def begin(self, slot: int, delays_ms: Floats) -> None:
        """Open a session for each agent that is up. `delays_ms` holds only this host's paths."""
        deployment = self.deployment
        all_agents = len(deployment.knowledge.graph)
        self.slot = slot
        self.ledger = Ledger(deployment.link_settings, all_agents, deployment.links)
        self.faults.open_slot(slot, self.ledger)
        self.down = self.faults.now.down
        """The agents that are down. One that crashes during the slot joins them."""
        self.sessions: dict[int, Session] = {}
        self._log = MessageLog() if slot in deployment.message_slots else None
        self._probed = [np.empty(0, dtype=np.intp)]
        self._meters: dict[int, RoundMeter] = {}
        for me in self.agents:
            if me in self.down:
                self.running.pop(me, None)
                continue
            if me not in self.running:
                self.running[me] = self.new_agent(me)
            probes = self.running[me].choose_probes(slot)
            self._probed.append(probes)
            measured_ms = delays_ms[self.paths.searchsorted(probes)]
            round_log = new_round_log(deployment, slot, me)
            self.sessions[me] = self.running[me].open(measured_ms, round_log)
            if round_log:
                clock = partial(self._since_start_ms, slot, me)
                self._meters[me] = RoundMeter(round_log, self.sessions[me], clock)
        self._is_watched = bool(self._log or self._meters)

    def launch(self, sender: int, outgoing: Outgoing, now_ms: float) -> tuple[list[Route], int]:
        """Count what an agent sends. Return the route of each copy, and the wire bytes of one."""
        if self.deployment.has_faults:
            routes, wire_bytes = self.faults.launch(sender, outgoing, now_ms)
        else:
            peers, message, label = outgoing
            ledger = self.ledger
            multicast = ledger.multicasts.get((sender, peers, _NO_LINKS))  # spares a call
            if multicast is None:
                multicast = ledger.multicast(sender, peers, _NO_LINKS, self.faults.routes)
            routes = multicast.routes
            wire_bytes = ledger.sent(multicast, len(message), label)
        if self._is_watched:
            if self._log:
                self._log.note_sent(sender, outgoing, routes, now_ms)
            if sender in self._meters:
                receivers = len(outgoing[0])
                copies = len(routes)
                if copies and self.deployment.links.is_broadcast:
                    copies //= receivers
                self._meters[sender].note_sent(receivers, copies * wire_bytes)
        return routes, wire_bytes

    def deliver(
        self, sender: int, receiver: int, message: bytes, wire_bytes: int, now_ms: float
    ) -> None:
        """Hand a message to its receiver, and count it. If that agent is down, it is dropped."""
        if receiver in self.down:
            self.drop(sender, receiver, message, wire_bytes, _CRASH, now_ms)
            return
        own_ms = now_ms - self.starts_ms[receiver]
        if own_ms >= self._deadline_ms:
            self.faults.delays.note_lost(sender, receiver)
        self.ledger.delivered_bytes[receiver] += wire_bytes
        if self._log:
            self._log.note_arrived(sender, receiver, message, now_ms)
        self.sessions[receiver].receive(sender, message, own_ms)

    def drop(
        self, sender: int, receiver: int, message: bytes, wire_bytes: int, drop: Drop, now_ms: float
    ) -> None:
        """Count a message that goes no further."""
        self.faults.drop(sender, receiver, wire_bytes, drop.lane)
        if self._log:
            self._log.note_dropped(sender, receiver, message, drop, now_ms)

    def end(self) -> SlotResult:
        """Close a slot in which no message is left."""
        for me in self.faults.now.messages_left:  # each has crashed by now
            self.running.pop(me, None)
        reports = {me: agent.close() for me, agent in self.running.items()}
        for me in self._meters.keys() & reports.keys():
            reports[me].round_costs = self._meters[me].close()
        self._meters = {}
        self.sessions = {}
        probed = np.concatenate(self._probed)
        agreed_at_ms = [self.starts_ms[me] + report.agreed_at_ms for me, report in reports.items()]
        agree_ms = max(agreed_at_ms, default=0.0)
        if self._log:
            self._log.agreed_at_ms = dict(zip(reports, agreed_at_ms, strict=True))
        effects = self.faults.close_slot()
        return SlotResult(reports, probed, self.ledger.close(), effects, self._log, agree_ms)

    def store(self) -> StoredAgents:
        values = {str(me): agent for me, agent in self.running.items()}
        snapshot = take(values | {"draws": self.faults.draws}, self._context(self.running))
        return StoredAgents(list(self.running), snapshot)

    def restore(self, parts: Sequence[StoredAgents], slot: int) -> None:
        """Go on with this slot, taking this host's agents from whichever processes held them."""
        faults = self.faults
        faults.now = self.deployment.schedule.in_slot(slot - 1)
        for agents, snapshot in parts:
            restored = restorer(snapshot, self._context(agents))
            for me in sorted(set(agents) & set(self.agents)):
                self.running[me] = restored(str(me))
            # Only the SimPy driver has random streams that run on, and stores them.
            if faults.draws and (draws := restored("draws")):
                faults.draws = draws

    def _since_start_ms(self, slot: int, me: int, own_ms: float) -> float:
        if not self.wall_ms:
            return self.starts_ms[me] + own_ms
        # Unasked, it keeps the wall clock out of arrays that would otherwise repeat exactly.
        return self.wall_ms() if slot in self.deployment.convergence_slots else math.nan

    def _context(self, agents: Iterable[int]) -> Context:
        """A cache is stored under the first agent that uses it, which may now be elsewhere."""
        own = self._caches[self.agents[0]]
        caches = {f"cache {me}": self._caches.get(me, own) for me in agents}
        return self.deployment.context(**caches)
