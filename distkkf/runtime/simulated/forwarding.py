"""Moves a slot's messages along their routes: through queues, over lanes, and on at routers.

A transmitter sends one message at a time, first come first served. So its whole queue is one
number: the time at which it will be free.

A router forwards each packet as soon as it has it. Yet a message costs one event a hop, when its
first packet arrives. The event carries the times of two more, the last packet of full size and
the very last. They are enough, because a transmitter that sends equal packets falls behind them
by most at the first or at the last.

Packets that come from a slower link leave with gaps between them. Other senders' messages may use
those gaps, so the transmitter is booked only for the time that it sends. The same sender's next
message stays behind the last packet. Two messages never take turns packet by packet.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import simpy
from simpy import Timeout

from distkkf.runtime.host import Host
from distkkf.runtime.links.lane import Lane
from distkkf.runtime.links.traffic import Drop, Route
from distkkf.runtime.simulated.load import OtherTraffic
from distkkf.support.arrays import RandomStream, generator

Message = tuple[int, bytes, int]  # sender, body, wire bytes
Callbacks = list[Callable[[Any], None]]

_ROUNDING_MS = 1e-9


class Train(NamedTuple):
    """When the packets of a long message have passed some place."""

    first_ms: float
    full_ms: float  # the last of full size
    last_ms: float


class Wires:
    """A network in which each lane has its own transmitter, which sends a copy to each receiver."""

    def __init__(self, host: Host, env: simpy.Environment, on_arrival: list[Callbacks]) -> None:
        """`on_arrival` has, for each agent, the callbacks of a message that reaches it."""
        deployment = host.deployment
        self._host = host
        self._faults = host.faults
        self._env = env
        self._on_arrival = on_arrival
        self._at_router: Callbacks = [self._go_on]
        self._lanes = deployment.links.lanes
        self._transmitters = deployment.links.transmitters
        self._mtu_bytes = deployment.link_settings.mtu_bytes
        self._free_at_ms = [0.0] * len(self._lanes)  # by transmitter
        self._known_ms: dict[int, float] = {}  # under load: when that was last worked out
        # By lane and sender: when a last packet arrives that is later than its lane was booked for.
        self._trailing_ms: dict[tuple[int, int], float] = {}
        if deployment.links.has_load:
            self._others = OtherTraffic(generator(deployment.seed, RandomStream.LOAD, host.slot))

    def forward(
        self, message: Message, routes: list[Route], now_ms: float, train: Train | None = None
    ) -> None:
        """Send a message on from a node. At a router, `train` is how a long one comes in."""
        wire_bytes = message[2]
        free_at_ms = self._free_at_ms
        for route in routes:
            receiver, lanes, drop = route
            if not lanes:
                self._drop(message, receiver, drop, now_ms)
                continue
            number = lanes[0]
            lane = self._lanes[number]
            goes_on = drop or len(lanes) > 1
            is_train = train or (goes_on and wire_bytes > self._mtu_bytes)
            if is_train or not lane.is_plain or self._trailing_ms:
                self._transmit(message, lane, [[route]], now_ms, train)
                continue
            # What `_transmit` comes to for nearly all messages, without its calls.
            start_ms = free_at_ms[number]
            if start_ms < now_ms:
                start_ms = now_ms
            sent_ms = free_at_ms[number] = start_ms + wire_bytes * lane.ms_per_byte
            delay_ms = sent_ms + lane.latency_ms - now_ms
            if goes_on:
                onward = message, [Route(receiver, lanes[1:], drop)], None
                Timeout(self._env, delay_ms, onward).callbacks = self._at_router
            else:
                Timeout(self._env, delay_ms, message).callbacks = self._on_arrival[receiver]

    def forward_after(self, delay_ms: float, message: Message, routes: list[Route]) -> None:
        Timeout(self._env, delay_ms, (message, routes, None)).callbacks = self._at_router

    def close(self) -> None:
        """Break its cycle of references, so that the slot's memory is freed at once."""
        self._at_router.clear()

    def _go_on(self, event: Any) -> None:
        message, routes, train = event.value
        self.forward(message, routes, self._env.now, train)

    def _transmit(
        self,
        message: Message,
        sending: Lane,
        by_lane: list[list[Route]],
        now_ms: float,
        train: Train | None,
    ) -> None:
        """Send a message once, at the pace of `sending`, for the routes on each of some lanes."""
        wire_bytes = message[2]
        transmitter = self._transmitters[by_lane[0][0].lanes[0]]
        start_ms = self._free_at_ms[transmitter]
        if sending.load:
            start_ms = self._behind_others(message, transmitter, sending, by_lane, now_ms)
        if start_ms <= now_ms:
            start_ms = now_ms
        elif sending.overflows(start_ms - now_ms, wire_bytes):
            self._overflow(message, [route for routes in by_lane for route in routes], now_ms)
            return
        sent_ms = self._free_at_ms[transmitter] = start_ms + wire_bytes * sending.ms_per_byte
        if wire_bytes > self._mtu_bytes:
            train = self._leaving(train, wire_bytes, sending, start_ms)
        for routes in by_lane:
            self._cross(message, routes, start_ms, sent_ms, train, now_ms)

    def _behind_others(
        self,
        message: Message,
        transmitter: int,
        sending: Lane,
        by_lane: list[list[Route]],
        now_ms: float,
    ) -> float:
        """Return when a transmitter is free, with the other traffic that has come to it."""
        ours_ms = self._free_at_ms[transmitter]
        known_ms = self._known_ms.get(transmitter, -math.inf)
        free_at_ms = self._others.free_at_ms(sending, ours_ms, known_ms, now_ms)
        self._free_at_ms[transmitter] = free_at_ms
        self._known_ms[transmitter] = now_ms
        cause = "load", transmitter
        for routes in by_lane:
            for route in routes:
                self._faults.delays.note(message[0], route.receiver, cause, free_at_ms - now_ms)
        return free_at_ms

    def _leaving(
        self, coming: Train | None, wire_bytes: int, sending: Lane, start_ms: float
    ) -> Train:
        """Return when a transmitter has sent a long message's packets. A source has them all."""
        mtu_bytes = self._mtu_bytes
        packet_ms = mtu_bytes * sending.ms_per_byte
        last_bytes = (wire_bytes - 1) % mtu_bytes + 1
        first_ms = start_ms + packet_ms
        full_ms = start_ms + (wire_bytes - last_bytes) * sending.ms_per_byte
        last_starts_ms = full_ms
        if coming:
            if wire_bytes > 2 * mtu_bytes:  # or the first is the last of full size
                ahead_ms = full_ms - packet_ms
                full_ms = self._turn_ms(sending, ahead_ms, coming.first_ms, coming.full_ms)
                full_ms += packet_ms
            last_starts_ms = self._turn_ms(sending, full_ms, coming.full_ms, coming.last_ms)
        return Train(first_ms, full_ms, last_starts_ms + last_bytes * sending.ms_per_byte)

    def _turn_ms(self, sending: Lane, ahead_ms: float, known_ms: float, comes_ms: float) -> float:
        """Return when a packet can leave. Those before it can be gone by `ahead_ms`."""
        if sending.load:  # other packets get in between
            return self._others.free_at_ms(sending, ahead_ms, known_ms, comes_ms)
        return max(ahead_ms, comes_ms)

    def _cross(
        self,
        message: Message,
        routes: list[Route],
        start_ms: float,
        sent_ms: float,
        train: Train | None,
        now_ms: float,
    ) -> None:
        """Carry a message to the end of a lane. Its transmitter is booked until `sent_ms`."""
        sender = message[0]
        number = routes[0].lanes[0]
        lane = self._lanes[number]
        arrival_ms = sent_ms + lane.latency_ms
        if lane.jitter_ms:
            arrival_ms = self._faults.jittered_ms(
                sender, routes, number, arrival_ms, sent_ms - start_ms
            )
        if train or self._trailing_ms:
            train, arrival_ms = self._arriving(sender, number, train, start_ms, sent_ms, arrival_ms)

        delay_ms = arrival_ms - now_ms
        onward = []
        for receiver, lanes, drop in routes:
            if len(lanes) > 1:
                onward.append(Route(receiver, lanes[1:], drop))
            elif drop:
                self.forward_after(delay_ms, message, [Route(receiver, [], drop)])
            else:
                last_ms = arrival_ms
                if lane.reordering:
                    last_ms += self._faults.held_back_ms(sender, receiver, number, delay_ms)
                Timeout(self._env, last_ms - now_ms, message).callbacks = self._on_arrival[receiver]
        if onward:
            first_ms = train.first_ms - now_ms if train else delay_ms
            Timeout(self._env, first_ms, (message, onward, train)).callbacks = self._at_router

    def _arriving(
        self,
        sender: int,
        number: int,
        leaving: Train | None,
        start_ms: float,
        sent_ms: float,
        booked_ms: float,
    ) -> tuple[Train | None, float]:
        """Return when the packets reach the lane's end, and the last one's time by itself.

        `booked_ms` is when the message would, if it were sent without gaps.
        """
        flight_ms = booked_ms - sent_ms
        ahead_ms = self._trailing_ms.get((number, sender), -math.inf)
        flight_ms = max(flight_ms, ahead_ms - start_ms)
        train = None
        last_ms = max(booked_ms, ahead_ms + sent_ms - start_ms)
        if leaving:
            if leaving.last_ms > sent_ms + _ROUNDING_MS:
                last_ms = leaving.last_ms + flight_ms
            train = Train(leaving.first_ms + flight_ms, leaving.full_ms + flight_ms, last_ms)
        if last_ms > booked_ms:
            self._trailing_ms[number, sender] = last_ms
        return train, last_ms

    def _overflow(self, message: Message, routes: list[Route], now_ms: float) -> None:
        sender, _, wire_bytes = message
        self._host.ledger.spared(sender, routes, [], wire_bytes)
        for receiver, lanes, _ in routes:
            self._drop(message, receiver, Drop("queue", lanes[0]), now_ms)

    def _drop(self, message: Message, receiver: int, drop: Drop | None, now_ms: float) -> None:
        assert drop
        sender, body, wire_bytes = message
        self._host.drop(sender, receiver, body, wire_bytes, drop, now_ms)


class Radios(Wires):
    """A network in which a node has one transmitter, and sends once for all of a message's routes.

    Transmissions never collide, and a node can hear while it sends.
    """

    def __init__(self, host: Host, env: simpy.Environment, on_arrival: list[Callbacks]) -> None:
        super().__init__(host, env, on_arrival)
        lanes = self._lanes
        self._sending = cache(lambda numbers: Lane.at_once([lanes[k] for k in numbers]))

    def forward(
        self, message: Message, routes: list[Route], now_ms: float, train: Train | None = None
    ) -> None:
        receivers = set()
        by_lane: defaultdict[int, list[Route]] = defaultdict(list)
        duplicates = []  # which are a transmission of their own
        for route in routes:
            if route.receiver in receivers:
                duplicates.append(route)
            elif route.lanes:
                by_lane[route.lanes[0]].append(route)
            else:
                self._drop(message, route.receiver, route.drop, now_ms)
            receivers.add(route.receiver)
        if by_lane:
            sending = self._sending(tuple(by_lane))
            self._transmit(message, sending, list(by_lane.values()), now_ms, train)
        if duplicates:
            self.forward(message, duplicates, now_ms, train)
