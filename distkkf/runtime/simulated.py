"""The SimPy driver: one process an agent, and links with latency, bandwidth and queues.

A lane sends one message at a time, first come first served, and a router forwards a message once
it has all of it. So a lane's whole queue is one number: the time at which it will be free.
Each slot starts at time zero, on an idle network.
"""

import math
from collections.abc import Generator
from random import Random
from typing import Any

import simpy

from distkkf.agent.agent import Session
from distkkf.arrays import Floats, Stream, generator
from distkkf.runtime.host import Deployment, Host, SlotResult
from distkkf.runtime.traffic import Route

# A reordered message is held back by up to this many times its route's latency.
_REORDERING_SPAN = 3.0


class SimulatedDriver:
    ranks = 1

    def __init__(self, deployment: Deployment) -> None:
        self._host = Host(deployment, deployment.briefing.graph.members)
        self._jitter = Random(int(generator(deployment.seed, Stream.JITTER).integers(2**63)))

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        _Simulation(self._host, self._jitter).run(self._host.begin(slot, delays_ms))
        return self._host.end()


class _Simulation:
    """One slot. A parcel is (route, message, wire bytes, lanes that it enters, if it arrives)."""

    def __init__(self, host: Host, jitter: Random) -> None:
        links = host.deployment.links
        self._host = host
        self._settings = host.deployment.link_settings
        self._jitter = jitter
        self._env = simpy.Environment()
        self._latency_ms, self._ms_per_byte = links.latency_ms, links.ms_per_byte
        self._free_at_ms = [0.0] * len(links.latency_ms)
        self._last_arrival_ms = [0.0] * len(links.latency_ms)
        self._doorbells: dict[int, simpy.Event] = {}

    def run(self, sessions: dict[int, Session]) -> None:
        for me, session in sessions.items():
            self._doorbells[me] = self._env.event()
            self._env.process(self._live(me, session))
        self._env.run()
        # The processes wait for ever now. Letting go frees the slot's memory without a collector.
        for doorbell in self._doorbells.values():
            doorbell.callbacks.clear()

    def _live(self, me: int, session: Session) -> Generator[simpy.Event, Any, None]:
        """An agent's process: send what it has to say, then wait for a message or its timer."""
        env, host, doorbell, outbox = self._env, self._host, self._doorbells[me], session.outbox
        ledger, receive, forward = host.ledger, session.receive, self._forward
        wire_bytes_of, sent, delivered = ledger.wire_bytes, ledger.sent, ledger.delivered
        work_ms = self._settings.compute_ms + host.faults.delay_ms.get(me, 0.0)
        direct = not host.faulty and not work_ms
        routes = {
            peer: host.route(me, peer) for peer in host.deployment.briefing.graph.neighbours[me]
        }
        alarm_ms, now_ms = math.inf, 0.0
        while True:
            if outbox:
                for peers, message, control in outbox:
                    size = len(message)
                    wire_bytes = wire_bytes_of(size)
                    for peer in peers:
                        if direct:
                            route = routes[peer]
                            sent(route, size, wire_bytes, control)
                            forward((route, message, wire_bytes, len(route.lanes), True), 0, now_ms)
                            continue
                        for route, entered, arrives in host.launch(me, peer, size, control, now_ms):
                            self._later(work_ms, (route, message, wire_bytes, entered, arrives), 0)
                outbox.clear()
            if session.wake_at_ms < alarm_ms:
                alarm_ms = session.wake_at_ms
                alarm = env.timeout(max(alarm_ms - now_ms, 0.0), alarm_ms)
                alarm.callbacks.append(lambda event: doorbell.callbacks.pop()(event))

            news = yield doorbell
            now_ms = env.now
            if type(news) is tuple:
                if direct:
                    delivered(me, news[2])
                elif not host.accepts(me, news[2]):
                    continue
                receive(news[0].sender, news[1], now_ms)
            elif news == alarm_ms and me not in host.faults.down:
                alarm_ms = math.inf
                session.wake(max(now_ms, news))

    def _forward(
        self, parcel: tuple[Route, bytes, int, int, bool], hop: int, now_ms: float
    ) -> None:
        """Put a parcel on lane number `hop` of its route."""
        route, _, wire_bytes, entered, arrives = parcel
        if hop == entered:
            self._host.ledger.dropped_on(route, hop, wire_bytes)
            return
        lane, settings = route.lanes[hop], self._settings
        sending_ms = wire_bytes * self._ms_per_byte[lane]
        start_ms = self._free_at_ms[lane]
        if start_ms <= now_ms:
            start_ms = now_ms
        elif settings.queue_bytes:
            backlog_bytes = (start_ms - now_ms) / self._ms_per_byte[lane]
            if backlog_bytes + wire_bytes > settings.queue_bytes:
                self._host.ledger.dropped_on(route, hop, wire_bytes)
                return
        self._free_at_ms[lane] = start_ms + sending_ms
        arrival_ms = start_ms + sending_ms + self._latency_ms[lane]
        if settings.jitter_ms:
            # Jitter delays the messages behind too: it never changes their order.
            arrival_ms += settings.jitter_ms * self._jitter.random()
            arrival_ms = max(arrival_ms, self._last_arrival_ms[lane] + sending_ms)
            self._last_arrival_ms[lane] = arrival_ms
        if hop + 1 < entered or not arrives:
            self._later(arrival_ms - now_ms, parcel, hop + 1)
            return
        if settings.reordering and self._host.random.random() < settings.reordering:
            span_ms = _REORDERING_SPAN * sum(self._latency_ms[lane] for lane in route.lanes)
            arrival_ms += self._host.random.random() * (span_ms + sending_ms)
        simpy.Timeout(self._env, arrival_ms - now_ms, parcel).callbacks.append(self._ring)

    def _later(
        self, delay_ms: float, parcel: tuple[Route, bytes, int, int, bool], hop: int
    ) -> None:
        if delay_ms:
            event = self._env.timeout(delay_ms)
            event.callbacks.append(lambda _: self._forward(parcel, hop, self._env.now))
        else:
            self._forward(parcel, hop, self._env.now)

    def _ring(self, arrival: simpy.Event) -> None:
        """Resume the receiver's process with the arrival itself.

        A Store would take three events a message, and loses messages when raced against a timer.
        """
        parcel: Any = arrival.value
        doorbell = self._doorbells.get(parcel[0].receiver)
        if doorbell is None:
            self._host.ledger.dropped(parcel[2])
        else:
            doorbell.callbacks.pop()(arrival)
