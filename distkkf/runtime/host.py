"""What all drivers do alike: keep the agents of one process, hand them their measurements, and
count what they send.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from distkkf.arrays import Floats
from distkkf.frozen import freeze
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult, StoredAgents
from distkkf.runtime.links.faults import PacketFaults
from distkkf.runtime.links.traffic import Ledger, Route
from distkkf.runtime.message_log import MessageLog
from distkkf.schemes.agent import Agent, Session
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import NodeContext
from distkkf.snapshot import Context, restorer, take
from distkkf.transport.mailbox import Outgoing

_AGENTS_TRACED = 9
_NO_LINKS: frozenset[int] = frozenset()


class Host:
    def __init__(
        self,
        deployment: Deployment,
        agents: Sequence[int],
        draws_by_sender: bool = False,
    ) -> None:
        self.deployment, self.agents = deployment, agents
        self.faults = PacketFaults(deployment, draws_by_sender)
        self._paths = deployment.paths_of(agents)
        freeze(deployment.knowledge, depth=2)  # here, as a copy sent to a rank is writable again
        shared, shares = Cache(), deployment.knowledge.settings.share_steps
        self._caches = {me: shared if shares else Cache() for me in agents}
        self._running: dict[int, Agent] = {}

    def new_agent(self, me: int) -> Agent:
        knowledge = self.deployment.knowledge
        context = NodeContext(me, knowledge, self._caches[me], knowledge.first_memory)
        return self.deployment.scheme.new_agent(context)

    def begin(self, slot: int, delays_ms: Floats) -> dict[int, Session]:
        """Start a slot. `delays_ms` holds the paths of this host's agents, and no others."""
        deployment, knowledge = self.deployment, self.deployment.knowledge
        self.ledger = Ledger(
            deployment.link_settings, len(knowledge.graph), len(deployment.links.ends)
        )
        self.faults.open_slot(slot, self.ledger)
        self._probed = [np.empty(0, dtype=np.intp)]
        trace_stride = -(-len(knowledge.graph) // _AGENTS_TRACED)
        sessions = {}
        for me in self.agents:
            if me in self.faults.now.down:
                self._running.pop(me, None)
                continue
            if me not in self._running:
                self._running[me] = self.new_agent(me)
            probes = self._running[me].choose_probes(slot)
            self._probed.append(probes)
            trace = slot == deployment.traced_slot and me % trace_stride == 0
            measured_ms = delays_ms[self._paths.searchsorted(probes)]
            sessions[me] = self._running[me].open(measured_ms, trace)
        self.log = MessageLog() if slot in deployment.message_slots else None
        return sessions

    def launch(self, sender: int, outgoing: Outgoing, now_ms: float) -> tuple[list[Route], int]:
        """Count what an agent sends. Return the route of each copy, and the wire bytes of one."""
        if self.deployment.has_faults:
            launched = self.faults.launch(sender, outgoing, now_ms)
        else:
            (peers, message, control), ledger = outgoing, self.ledger
            multicast = ledger.multicasts.get((sender, peers, _NO_LINKS)) or ledger.multicast(
                sender, peers, _NO_LINKS, self.faults.routes
            )
            launched = multicast.routes, ledger.sent(multicast, len(message), control)
        if self.log:
            self.log.note_sent(sender, outgoing, launched[0], now_ms)
        return launched

    def end(self) -> SlotResult:
        """Close a slot in which no message is left."""
        for me in self.faults.now.messages_left:
            self._running.pop(me, None)
        reports = {me: agent.close() for me, agent in self._running.items()}
        probed, effects = np.concatenate(self._probed), self.faults.close_slot()
        return SlotResult(reports, probed, self.ledger.close(), effects, self.log)

    def store(self) -> StoredAgents:
        values = {str(me): agent for me, agent in self._running.items()}
        snapshot = take(values | {"draws": self.faults.draws}, self._context(self._running))
        return StoredAgents(list(self._running), snapshot)

    def restore(self, parts: Sequence[StoredAgents], slot: int) -> None:
        """Go on with this slot, taking this host's agents from whichever processes held them."""
        faults = self.faults
        faults.now = self.deployment.schedule.in_slot(slot - 1)
        for agents, snapshot in parts:
            restored = restorer(snapshot, self._context(agents))
            for me in sorted(set(agents) & set(self.agents)):
                self._running[me] = restored(str(me))
            faults.draws = faults.draws and (restored("draws") or faults.draws)

    def _context(self, agents: Iterable[int]) -> Context:
        """A cache is stored under the first agent that uses it, which may now be elsewhere."""
        own = self._caches[self.agents[0]]
        return self.deployment.context(
            **{f"cache {me}": self._caches.get(me, own) for me in agents}
        )
