"""One slot on SimPy: a process for each agent. forwarding.py carries the messages between them.

Each slot starts at time zero, with no message under way. An agent's own clock may start later.

A message costs one SimPy event for each hop. A SimPy `Store` as an agent's inbox would add three,
and loses messages when it is raced against a timer. So an agent's process waits once for an event,
its `arrival`, which puts the process in that event's list of callbacks. Each of the agent's
messages and timers is then an event that is given this same list, and so resumes the process.
"""

import math
from collections import deque
from collections.abc import Generator
from functools import partial
from typing import Any

import simpy

from distkkf.runtime.host import Host
from distkkf.runtime.simulated.forwarding import Callbacks, Radios, Wires

Process = Generator[simpy.Event, Any, None]


class Simulation:
    """Carries the messages of a host's agents, and fires their timers, until none is left."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._faults = host.faults
        self._env = simpy.Environment()
        # What a process waits for after its first wait. It never fires, and keeps no callbacks.
        self._never = self._env.event()
        self._never.callbacks = deque(maxlen=0)  # type: ignore[assignment]
        # By agent: the callbacks of its messages and timers. One that is down has no process.
        self._on_arrival: list[Callbacks]
        self._on_arrival = [[partial(self._deliver_directly, me)] for me in host.agents]
        medium = Radios if host.deployment.links.is_broadcast else Wires
        self._network = medium(host, self._env, self._on_arrival)
        self._failure: BaseException | None = None

    def run(self) -> None:
        for me in self._host.sessions:
            arrival = self._env.event()
            self._on_arrival[me] = arrival.callbacks
            self._env.process(self._live(me, arrival))
        self._env.run()
        # The processes would wait for ever. Letting go of them frees the slot's memory at once.
        self._let_go()
        self._network.close()
        if self._failure:
            raise self._failure

    def _let_go(self) -> None:
        for callbacks in self._on_arrival:
            callbacks.clear()

    def _live(self, me: int, arrival: simpy.Event) -> Process:
        """An agent's process: send what it has to say, then wait for a message or its timer."""
        env = self._env
        host = self._host
        session = host.sessions[me]
        outbox = session.outbox
        forward = self._network.forward
        work_ms = host.deployment.link_settings.compute_ms + self._faults.now.delay_ms.get(me, 0.0)
        start_ms = host.starts_ms[me]
        now_ms = start_ms
        timer_ms = math.inf  # on the agent's own clock
        if start_ms:
            yield from self._start_late(me, arrival)
            arrival = self._never
        try:
            while True:
                for outgoing in outbox:
                    routes, wire_bytes = host.launch(me, outgoing, now_ms)
                    packet = (me, outgoing[1], wire_bytes)
                    if work_ms:
                        self._network.forward_after(work_ms, packet, routes)
                    else:
                        forward(packet, routes, now_ms)
                outbox.clear()
                if session.wake_at_ms < timer_ms:
                    timer_ms = session.wake_at_ms
                    wait_ms = max(timer_ms - (now_ms - start_ms), 0.0)
                    env.timeout(wait_ms, timer_ms).callbacks = self._on_arrival[me]

                news = yield arrival  # a packet, or the time that a timer was set for
                arrival = self._never
                now_ms = env.now
                if type(news) is tuple:
                    sender, message, wire_bytes = news
                    host.deliver(sender, me, message, wire_bytes, now_ms)
                elif news == timer_ms and me not in host.down:
                    timer_ms = math.inf
                    session.wake(max(now_ms - start_ms, news))
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            # Left to SimPy, the next message would resume the dead process, and hide the error.
            self._failure = self._failure or error
            self._let_go()

    def _start_late(self, me: int, arrival: simpy.Event) -> Process:
        """Wait for the agent's slot to start. What comes earlier waits with it, as in a socket."""
        env = self._env
        start_ms = self._host.starts_ms[me]
        env.timeout(start_ms).callbacks = self._on_arrival[me]
        early = []
        while packet := (yield arrival):
            arrival = self._never
            self._faults.delays.note(packet[0], me, "skew", start_ms - env.now)
            early.append(packet)
        for packet in early:
            env.timeout(0, packet).callbacks = self._on_arrival[me]

    def _deliver_directly(self, receiver: int, event: simpy.Event) -> None:
        """For an agent that has no process."""
        packet: Any = event.value
        sender, message, wire_bytes = packet
        self._host.deliver(sender, receiver, message, wire_bytes, self._env.now)
