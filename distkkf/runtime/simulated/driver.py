"""The SimPy driver: one process an agent, and links with latency, bandwidth and queues.

A lane sends one message at a time, first come first served, and a router forwards a message once
it has all of it. So a lane's whole queue is one number: the time at which it will be free.
Each slot starts at time zero, on an idle network. An agent's own clock may start later.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import simpy
from simpy import Timeout

from distkkf.arrays import Floats, RandomStream, generator
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Driver, SlotResult, StoredAgents
from distkkf.runtime.host import Host
from distkkf.runtime.links.traffic import Route
from distkkf.schemes.agent import Session

Packet = tuple[int, bytes, int]  # sender, message, wire bytes


class SimulatedDriver(Driver):
    def __init__(self, deployment: Deployment) -> None:
        agents, skew_ms = deployment.knowledge.graph.members, deployment.link_settings.clock_skew_ms
        self.host, self.counts = Host(deployment, agents), Counter()
        shares = generator(deployment.seed, RandomStream.SKEW).random(len(agents))
        self._starts_ms: list[float] = (skew_ms * shares).tolist()

    def begin_slot(self, slot: int, delays_ms: Floats) -> None:
        self._sessions = self.host.begin(slot, delays_ms)

    def finish_slot(self) -> SlotResult:
        _Simulation(self.host, self._starts_ms).run(self._sessions)
        result = self.host.end()
        times_ms = (self._starts_ms[me] + r.agreed_at_ms for me, r in result.reports.items())
        return replace(result, agree_ms=max(times_ms, default=0.0))

    def store(self) -> list[StoredAgents]:
        return [self.host.store()]

    def restore(self, parts: list[StoredAgents], slot: int) -> None:
        self.host.restore(parts, slot)


class _Simulation:
    """One slot."""

    def __init__(self, host: Host, starts_ms: list[float]) -> None:
        links, settings = host.deployment.links, host.deployment.link_settings
        self._host, self._faults, self._starts_ms = host, host.faults, starts_ms
        self._jitters, self._reorders = bool(settings.jitter_ms), bool(settings.reordering)
        self._env = simpy.Environment()
        self._never = self._env.event()
        self._never.callbacks = deque(maxlen=0)  # type: ignore[assignment]
        self._latency_ms, self._ms_per_byte = links.latency_ms, links.ms_per_byte
        self._free_at_ms = [0.0] * len(links.latency_ms)
        # What each agent's arrivals call. An agent that is down has no process to resume.
        self._on_arrival: list[list[Callable[[Any], None]]]
        self._on_arrival = [[partial(self._drop, me)] for me in range(len(starts_ms))]
        self._failure: BaseException | None = None

    def run(self, sessions: dict[int, Session]) -> None:
        for me, session in sessions.items():
            if self._host.log:
                self._host.log.watch(me, session, self._starts_ms[me])
            doorbell = self._env.event()
            self._on_arrival[me] = doorbell.callbacks
            self._env.process(self._live(me, session, doorbell))
        self._env.run()
        # The processes would wait for ever. Letting go of them frees the slot's memory at once.
        self._let_go()
        if self._failure:
            raise self._failure

    def _let_go(self) -> None:
        for callbacks in self._on_arrival:
            callbacks.clear()

    def _live(
        self, me: int, session: Session, doorbell: simpy.Event
    ) -> Generator[simpy.Event, Any, None]:
        """An agent's process: send what it has to say, then wait for a message or its timer.

        Waiting once at the doorbell puts the process in its list of callbacks. Every arrival and
        alarm is given that list, and so resumes the process itself. A Store would take three
        events a message, and loses messages when it is raced against a timer.
        """
        env, host, outbox, receive = self._env, self._host, session.outbox, session.receive
        launch, forward, faults = host.launch, self._forward, host.faults
        resume = doorbell.callbacks
        down, delivered_bytes = faults.now.down, host.ledger.delivered_bytes
        work_ms = host.deployment.link_settings.compute_ms + faults.now.delay_ms.get(me, 0.0)
        deadline_ms = host.deployment.deadline_ms or math.inf
        alarm_ms, own_ms = math.inf, 0.0  # on the agent's clock, like the deadline
        now_ms = start_ms = self._starts_ms[me]
        if start_ms:
            yield from self._start_late(me, doorbell)
            doorbell = self._never
        try:
            while True:
                if outbox:
                    for outgoing in outbox:
                        routes, wire_bytes = launch(me, outgoing, now_ms)
                        if work_ms:
                            self._forward_after(work_ms, (me, outgoing[1], wire_bytes), routes)
                        else:
                            forward((me, outgoing[1], wire_bytes), routes, now_ms)
                    outbox.clear()
                if session.wake_at_ms < alarm_ms:
                    alarm_ms = session.wake_at_ms
                    env.timeout(max(alarm_ms - own_ms, 0.0), alarm_ms).callbacks = resume

                news = yield doorbell
                doorbell = self._never
                now_ms = env.now
                own_ms = now_ms - start_ms
                if type(news) is tuple:
                    sender, message, wire_bytes = news
                    if me in down:
                        faults.drop(sender, me, wire_bytes)
                        continue
                    if own_ms >= deadline_ms:
                        faults.hold(sender, me, "lost", math.inf)
                    delivered_bytes[me] += wire_bytes
                    receive(sender, message, own_ms)
                elif news == alarm_ms and me not in down:
                    alarm_ms = math.inf
                    session.wake(max(own_ms, news))
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            # Left to SimPy, the next arrival would resume the dead process, and hide the error.
            self._failure = self._failure or error
            self._let_go()

    def _start_late(self, me: int, doorbell: simpy.Event) -> Generator[simpy.Event, Any, None]:
        """Wait for the agent's slot to start. What comes earlier waits with it, as in a socket."""
        env, start_ms, early = self._env, self._starts_ms[me], []
        env.timeout(start_ms).callbacks = self._on_arrival[me]
        while packet := (yield doorbell):
            doorbell = self._never
            self._faults.hold(packet[0], me, "skew", start_ms - env.now)
            early.append(packet)
        for packet in early:
            env.timeout(0, packet).callbacks = self._on_arrival[me]

    def _forward(self, packet: Packet, routes: list[Route], now_ms: float) -> None:
        """Put a copy of the packet on the first lane of each route."""
        (sender, _, wire_bytes), free_at_ms, faults = packet, self._free_at_ms, self._faults
        for receiver, lanes, arrives in routes:
            if not lanes:
                faults.drop(sender, receiver, wire_bytes)
                continue
            lane = lanes[0]
            start_ms = free_at_ms[lane]
            if start_ms <= now_ms:
                start_ms = now_ms
            elif faults.overflows(lane, start_ms - now_ms, wire_bytes):
                self._host.ledger.spared(sender, lanes, wire_bytes)
                faults.drop(sender, receiver, wire_bytes)
                continue
            free_at_ms[lane] = sent_ms = start_ms + wire_bytes * self._ms_per_byte[lane]
            arrival_ms = sent_ms + self._latency_ms[lane]
            if self._jitters:
                sending_ms = sent_ms - start_ms
                arrival_ms = faults.jittered_ms(sender, receiver, lane, arrival_ms, sending_ms)
            if len(lanes) > 1 or not arrives:
                onward = [Route(receiver, lanes[1:], arrives)]
                self._forward_after(arrival_ms - now_ms, packet, onward)
                continue
            if self._reorders:
                arrival_ms += faults.held_back_ms(sender, receiver, arrival_ms - now_ms)
            Timeout(self._env, arrival_ms - now_ms, packet).callbacks = self._on_arrival[receiver]

    def _forward_after(self, delay_ms: float, packet: Packet, routes: list[Route]) -> None:
        event = self._env.timeout(delay_ms)
        event.callbacks.append(lambda _: self._forward(packet, routes, self._env.now))

    def _drop(self, receiver: int, arrival: Any) -> None:
        self._faults.drop(arrival.value[0], receiver, arrival.value[2])
