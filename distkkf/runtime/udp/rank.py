"""One rank's part in a slot on real sockets: it feeds its agents datagrams and the wall clock.

MPI carries no agent's message. It starts the clocks together, and finds the slot's end in rounds:
each rank reports when none of its agents has a timer left, and the root ends the slot once two
rounds are alike. If messages are then unaccounted for, it first waits for them a little, and
counts those that do not come as dropped. After `links.slot_ms` no agent runs.

An agent's timer waits while its packets are queued on this host, as behind a slow link. It would
only repeat what has not left yet, and make the queue longer. Its deadline does not wait.
"""

import math
import secrets
from collections import Counter
from time import perf_counter
from typing import Any, NamedTuple

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.mpi.orders import FIRST_SLOT_TAG
from distkkf.runtime.mpi.rank import Rank
from distkkf.runtime.mpi.world import ROOT, Message, World
from distkkf.runtime.udp.addresses import address_of, this_site
from distkkf.runtime.udp.reach import Packets, Reach
from distkkf.runtime.udp.sockets import COUNTS, Address, Sockets
from distkkf.support.arrays import Floats

_IDLE, _GO_ON, _OVER = range(FIRST_SLOT_TAG, FIRST_SLOT_TAG + 3)
# MPI has no descriptor to wait on, so a rank looks at it this often: while it works, and after.
_LOOK_S, _LOOK_WHEN_IDLE_S = 0.05, 0.001
_LOOK_AT_QUEUES_MS = 1.0
_LINGER_MS = 50.0  # beyond the scenario's longest round trip

Messages = Counter[tuple[int, int, int]]  # by sender, receiver and wire bytes


class _Account(NamedTuple):
    """What one rank sent and received in a slot."""

    sent: Messages
    arrived: Messages
    sent_packets: Packets
    arrived_packets: Packets
    counts: Counter[str]


class UdpRank(Rank):
    """A rank whose agents' messages go by UDP, on the wall clock."""

    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        super().__init__(world, deployment, placement)
        knowledge = deployment.knowledge
        self._settings = deployment.link_settings
        self._linger_ms = _LINGER_MS + 2 * float(knowledge.graph.latency_ms.max())
        self._reach = Reach()

        sites = world.all_gather(this_site())
        address = address_of(sites[world.rank], sites)
        relies_on_order = knowledge.lossless is not None
        self._sockets = Sockets(
            address, self.host.agents, self._settings.mtu_bytes, relies_on_order
        )
        by_agent: dict[int, Address] = {}
        for addresses in world.all_gather(self._sockets.addresses()):
            by_agent |= addresses
        self._sockets.introduce(by_agent, world.broadcast(secrets.token_bytes()))
        self._address_by_rank = [by_agent[agents[0]][0] for agents in placement]

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        host = self.host
        host.begin(slot, delays_ms)
        self._sockets.open_slot(slot)
        self._sent = Messages()
        self._arrived = Messages()
        self._start_clocks()
        for me in host.sessions:
            self._post(me)
        self._run()
        self._account()
        # Nothing is under way, so timers that wait for the slot's end need not wait in earnest.
        for me in host.sessions.keys() - host.down:
            host.sessions[me].wake(self._settings.slot_ms)
        return host.end()

    def describe(self) -> dict[str, Any]:
        udp: dict[str, Any] = {name: self.counts[name] for name in COUNTS}
        udp["addresses"] = self._address_by_rank
        udp["unreached"] = [list(hosts) for hosts in self._reach.unreached()]
        return {"udp": udp}

    def close(self) -> None:
        self._sockets.close()

    def _start_clocks(self) -> None:
        """Wait until all ranks are ready."""
        self._world.gather(None)
        if self._world.rank == ROOT:
            self._tell_all(_GO_ON)
        self._world.receive(_GO_ON)
        self._started_s = perf_counter()

    def _run(self) -> None:
        world = self._world
        self._round: list[tuple[int, int]] = []  # on the root: each rank's messages sent and got
        self._last_totals = (-1, -1)
        self._quiet_since_ms = 0.0
        for _, _, report in world.release(_IDLE):
            self._tally(report)
        has_reported = False
        while True:
            next_ms = self._work()
            if next_ms == math.inf and not has_reported:
                has_reported = True
                world.send(ROOT, _IDLE, (self._sent.total(), self._arrived.total()))
            message = self._wait(next_ms, has_reported)
            if message is None:
                continue
            _, tag, body = message
            if tag == _IDLE:
                self._tally(body)
            elif tag == _GO_ON:
                has_reported = False
            elif tag == _OVER:
                return
            else:
                world.hold(message)

    def _wait(self, until_ms: float, has_reported: bool) -> Message | None:
        """Return a message from a rank if there is one. Else wait a while on the sockets."""
        world = self._world
        if has_reported and self._now_ms() >= self._settings.slot_ms:
            return world.wait()
        if message := world.poll():
            self._sockets.poll(0.0)  # or rounds that follow at once would starve the sockets
            return message
        look_s = _LOOK_WHEN_IDLE_S if until_ms == math.inf else _LOOK_S
        started_s = perf_counter()
        self._sockets.poll(min(look_s, (until_ms - self._now_ms()) / 1e3))
        world.waiting_s += perf_counter() - started_s
        return None

    def _work(self) -> float:
        """Deliver what has come, and then fire the timers. Return when there is more to do."""
        inbox = self._sockets.inbox
        end_ms = self._settings.slot_ms
        polled_ms = self._now_ms()
        if polled_ms >= end_ms:
            inbox.clear()
            self._sockets.drop_backlogs()
            return math.inf
        for _ in range(len(inbox)):
            self._deliver(*inbox.popleft())
        # Only timers that were due at the last poll: an answer may have come since.
        is_any_held = self._fire_timers(polled_ms)
        if inbox:
            return 0.0
        if is_any_held:
            return min(self._now_ms() + _LOOK_AT_QUEUES_MS, end_ms)
        timer_ms = self._next_timer_ms()
        if timer_ms < end_ms:
            return timer_ms
        return end_ms if self._sockets.has_backlog else math.inf

    def _fire_timers(self, due_ms: float) -> bool:
        """Fire those that are due by then. Return whether one is held by its agent's queue."""
        deadline_ms = self.host.deployment.deadline_ms or math.inf
        is_any_held = False
        for me, session in self.host.sessions.items():
            if session.wake_at_ms > due_ms or me in self.host.down:
                continue
            misses_deadline = session.wake_at_ms <= deadline_ms <= due_ms
            if self._sockets.is_sending(me) and not misses_deadline:
                is_any_held = True
            else:
                session.wake(self._now_ms())
                self._post(me)
        return is_any_held

    def _deliver(self, sender: int, me: int, message: bytes) -> None:
        wire_bytes = self._settings.wire_bytes(len(message))
        self._arrived[sender, me, wire_bytes] += 1
        self.host.deliver(sender, me, message, wire_bytes, self._now_ms())
        if me in self.host.sessions:
            self._post(me)

    def _post(self, me: int) -> None:
        """Send what is in an agent's outbox."""
        outbox = self.host.sessions[me].outbox
        for outgoing in outbox:
            routes, wire_bytes = self.host.launch(me, outgoing, self._now_ms())
            message = outgoing[1]
            for receiver, _, drop in routes:
                if drop is None:
                    self._sent[me, receiver, wire_bytes] += 1
                    self._sockets.send(me, receiver, message)
                else:
                    self.host.drop(me, receiver, message, wire_bytes, drop, self._now_ms())
        outbox.clear()

    def _tally(self, report: tuple[int, int]) -> None:
        """On the root: take a rank's report, and answer all once the round is complete."""
        self._round.append(report)
        if len(self._round) < self._world.size:
            return
        sent = sum(sent for sent, _ in self._round)
        arrived = sum(arrived for _, arrived in self._round)
        self._round.clear()
        now_ms = self._now_ms()
        is_alike = (sent, arrived) == self._last_totals
        if not is_alike:
            self._last_totals = (sent, arrived)
            self._quiet_since_ms = now_ms
        has_lingered = now_ms >= self._quiet_since_ms + self._linger_ms
        is_over = is_alike and (sent == arrived or has_lingered)
        self._tell_all(_OVER if is_over else _GO_ON)

    def _tell_all(self, tag: int) -> None:
        for rank in range(self._world.size):
            self._world.send(rank, tag, None)
        self.synchronizations += 1

    def _account(self) -> None:
        """Only the ranks together know what the network lost. The root counts that."""
        sockets = self._sockets
        sockets.drop_backlogs()
        sockets.poll(0.0)  # what came too late for the agents still shows that it gets through
        own = _Account(self._sent, self._arrived, sockets.sent, sockets.arrived, sockets.counts)
        missing = Messages()
        for account in self._world.gather(own):
            missing.update(account.sent)
            missing.subtract(account.arrived)
            self.counts.update(account.counts)
            self._reach.add(account.sent_packets, account.arrived_packets)
        for sender, receiver, wire_bytes in missing.elements():
            self.host.faults.drop(sender, receiver, wire_bytes)
        self._reach.check_sizes(self._settings.mtu_bytes, self._now_ms())

    def _now_ms(self) -> float:
        return 1e3 * (perf_counter() - self._started_s)
