"""One rank's part in a slot on real sockets: it feeds its agents datagrams and the wall clock.

MPI carries no agent's message. It starts the clocks together, and finds the slot's end in rounds:
each rank reports when none of its agents has a timer left, and the root ends the slot once two
rounds are alike. If messages are then unaccounted for, it first waits for them a little, and
counts those that do not come as dropped. After `links.slot_ms` no agent runs.
"""

import math
import secrets
from collections import ChainMap, Counter
from dataclasses import replace
from time import perf_counter
from typing import Any

from distkkf.arrays import Floats
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.mpi.orders import FIRST_SLOT_TAG
from distkkf.runtime.mpi.rank import Rank
from distkkf.runtime.mpi.world import ROOT, World
from distkkf.runtime.udp.addresses import address_of, this_site
from distkkf.runtime.udp.sockets import COUNTS, Sockets

_IDLE, _GO_ON, _OVER = range(FIRST_SLOT_TAG, FIRST_SLOT_TAG + 3)
# MPI has no descriptor to wait on, so a rank looks at it this often: while it works, and after.
_LOOK_S, _LOOK_WHEN_IDLE_S = 0.05, 0.001
_LINGER_MS = 50.0  # beyond the scenario's longest round trip


Messages = Counter[tuple[int, int, int]]  # by sender, receiver and wire bytes


class UdpRank(Rank):
    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        super().__init__(world, deployment, placement)
        knowledge, self._settings = deployment.knowledge, deployment.link_settings
        self._linger_ms = _LINGER_MS + 2 * float(knowledge.graph.latency_ms.max())
        sites = world.all_gather(this_site())
        address = address_of(sites[world.rank], sites)
        relies_on_order = knowledge.slack_ms is not None
        self._sockets = Sockets(
            address, self.host.agents, self._settings.mtu_bytes, relies_on_order
        )
        everyone = dict(ChainMap(*world.all_gather(self._sockets.addresses())))
        self._sockets.introduce(everyone, world.broadcast(secrets.token_bytes()))
        self._hosts = {agent: host for agent, (host, _) in everyone.items()}
        self._addresses = [self._hosts[agents[0]] for agents in placement]
        self._has_reached: dict[tuple[str, str], bool] = {}  # whether one host has another

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        self._begin(slot, delays_ms)
        self._sockets.open_slot(slot)
        self._sent, self._got = Messages(), Messages()
        if self._world.gather(None):  # on the root, once all are ready
            self._tell_all(_GO_ON)
        self._world.receive(_GO_ON)
        self._started_s = perf_counter()
        for me in self._sessions:
            self._post(me)
        self._run()
        if reports := self._world.gather((self._sent, self._got, self._sockets.counts)):
            self._account(*(sum(column, Counter()) for column in zip(*reports, strict=True)))
        # Nothing is under way, so timers that wait for the slot's end need not wait in earnest.
        for me in self._sessions.keys() - self.host.faults.now.down:
            self._sessions[me].wake(self._settings.slot_ms)
        result = self.host.end()
        times_ms = (report.agreed_at_ms for report in result.reports.values())
        return replace(result, agree_ms=max(times_ms, default=0.0))

    def describe(self) -> dict[str, Any]:
        udp = {name: self.counts[name] for name in COUNTS}
        unreached = [hosts for hosts, has in sorted(self._has_reached.items()) if not has]
        return {
            "udp": udp | {"addresses": self._addresses, "unreached": list(map(list, unreached))}
        }

    def close(self) -> None:
        self._sockets.close()

    def _run(self) -> None:
        world, has_reported = self._world, False
        self._round: list[tuple[int, int]] = []  # on the root: each rank's messages sent and got
        self._last_totals, self._quiet_since_ms = (-1, -1), 0.0
        for _, _, report in world.release(_IDLE):
            self._tally(report)
        while True:
            timer_ms = self._work()
            if timer_ms == math.inf and not has_reported:
                has_reported = True
                world.send(ROOT, _IDLE, (self._sent.total(), self._got.total()))
            is_late = has_reported and self._now_ms() >= self._settings.slot_ms
            if not (message := world.wait() if is_late else world.poll()):
                look_s = _LOOK_WHEN_IDLE_S if timer_ms == math.inf else _LOOK_S
                waited_s = perf_counter()
                self._sockets.read(min(look_s, (timer_ms - self._now_ms()) / 1e3))
                world.waiting_s += perf_counter() - waited_s
            elif message[1] == _IDLE:
                self._tally(message[2])
            elif message[1] == _GO_ON:
                has_reported = False
            elif message[1] == _OVER:
                return
            else:
                world.hold(message)

    def _work(self) -> float:
        """Deliver what has come, and then fire the timers. Return when there is more to do."""
        inbox, down, end_ms = self._sockets.inbox, self.host.faults.now.down, self._settings.slot_ms
        if (now_ms := self._now_ms()) >= end_ms:
            inbox.clear()
            return math.inf
        for _ in range(len(inbox)):
            self._deliver(*inbox.popleft())
        # By the time of the last read: an answer may have come since, while agents were busy.
        for me, session in self._sessions.items():
            if session.wake_at_ms <= now_ms and me not in down:
                session.wake(self._now_ms())
                self._post(me)
        timer_ms = 0.0 if inbox else self._next_timer_ms()
        return timer_ms if timer_ms < end_ms else math.inf

    def _deliver(self, sender: int, me: int, message: bytes) -> None:
        host, now_ms = self.host, self._now_ms()
        wire_bytes = self._settings.wire_bytes(len(message))
        self._got[sender, me, wire_bytes] += 1
        if me in host.faults.now.down:
            host.faults.drop(sender, me, wire_bytes)
            return
        if now_ms >= (host.deployment.deadline_ms or math.inf):
            host.faults.hold(sender, me, "lost", math.inf)
        host.ledger.delivered_bytes[me] += wire_bytes
        self._sessions[me].receive(sender, message, now_ms)
        self._post(me)

    def _post(self, me: int) -> None:
        outbox = self._sessions[me].outbox
        for outgoing in outbox:
            routes, wire_bytes = self.host.launch(me, outgoing, self._now_ms())
            for receiver, _, arrives in routes:
                if arrives:
                    self._sent[me, receiver, wire_bytes] += 1
                    self._sockets.send(me, receiver, outgoing[1])
                else:
                    self.host.faults.drop(me, receiver, wire_bytes)
        outbox.clear()

    def _tally(self, report: tuple[int, int]) -> None:
        """On the root: take a rank's report, and answer all once the round is complete."""
        self._round.append(report)
        if len(self._round) < self._world.size:
            return
        sent, got = map(sum, zip(*self._round, strict=True))
        is_alike, now_ms = (sent, got) == self._last_totals, self._now_ms()
        if not is_alike:
            self._last_totals, self._quiet_since_ms = (sent, got), now_ms
        is_over = is_alike and (sent == got or now_ms >= self._quiet_since_ms + self._linger_ms)
        self._tell_all(_OVER if is_over else _GO_ON)
        self._round.clear()

    def _tell_all(self, tag: int) -> None:
        for rank in range(self._world.size):
            self._world.send(rank, tag, None)
        self.synchronizations += 1

    def _account(self, sent: Messages, got: Messages, counts: Counter[Any]) -> None:
        """On the root: only the ranks together know what the network lost."""
        self.counts += counts
        for sender, receiver, wire_bytes in (sent - got).elements():
            self.host.faults.drop(sender, receiver, wire_bytes)
        for kind in sent:
            hosts = self._hosts[kind[0]], self._hosts[kind[1]]
            self._has_reached[hosts] = self._has_reached.get(hosts) or kind in got

    def _now_ms(self) -> float:
        return 1e3 * (perf_counter() - self._started_s)
