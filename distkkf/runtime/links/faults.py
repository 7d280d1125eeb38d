"""Decides the fate of each message, for every driver."""

from collections import defaultdict
from collections.abc import Collection
from functools import lru_cache
from random import Random
from typing import NamedTuple

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.churn import Churn
from distkkf.runtime.links.effects import SLOW, Delays, FaultEffects
from distkkf.runtime.links.lane import Lane
from distkkf.runtime.links.loss import Loss
from distkkf.runtime.links.network import link_of
from distkkf.runtime.links.packets import Reassembly, lost_packets
from distkkf.runtime.links.schedule import SlotFaults
from distkkf.runtime.links.traffic import Drop, Ledger, Route
from distkkf.support.arrays import RandomStream, generator
from distkkf.transport.labels import REPEAT
from distkkf.transport.mailbox import Outgoing

_ROUTES_KEPT, _MULTICASTS_KEPT = 2**18, 2**14
_REORDERING_SPAN = 3.0  # a reordered packet is held back by up to this times its last hop

# Under broadcast, routes share a transmission, and so what each lane loses of it.
_Drawn = dict[int, Collection[int]]


class Draws(NamedTuple):
    """The random streams of the simulated links, which run on from slot to slot."""

    loss: Loss  # its stream also decides duplication and reordering
    jitter: Random


class PacketFaults:
    """Applies the faults of links and agents to what one host's agents send."""

    def __init__(self, deployment: Deployment, draws_by_sender: bool) -> None:
        """With `draws_by_sender`, what chance does to an agent's messages in a slot does not depend
        on the other agents, and so not on which of them share this process."""
        links = deployment.links
        settings = deployment.link_settings
        self._deployment = deployment
        self._settings = settings
        self._lanes = links.lanes
        self._is_broadcast = links.is_broadcast
        self._has_packet_loss = links.has_packet_loss
        route = lru_cache(_ROUTES_KEPT)(links.route)
        self._route = route
        self.routes = lru_cache(_MULTICASTS_KEPT)(
            lambda sender, peers, cut: [Route(peer, route(sender, peer, cut)) for peer in peers]
        )
        """Returns the routes from an agent to several, where routers avoid some links."""
        self.now = SlotFaults()
        self._churn = Churn(settings, len(links.ends), deployment.seed) if settings.churn else None
        self.draws: Draws | None = None
        if not draws_by_sender:
            loss = Loss(_random(deployment.seed, RandomStream.FAULTS, 0), links.lanes)
            self.draws = Draws(loss, _random(deployment.seed, RandomStream.JITTER))

    def open_slot(self, slot: int, ledger: Ledger) -> None:
        self._earlier_cut = self.now.cut
        self.now = self._deployment.schedule.in_slot(slot)
        self.delays = Delays()
        self._slot = slot
        self._slot_start_ms = slot * self._settings.slot_ms
        self._ledger = ledger
        self._reassembly = Reassembly(self._settings)
        self._loss_by_sender: dict[int, Loss] = {}
        self._last_arrival_ms: defaultdict[int, float] = defaultdict(float)  # by lane

    def close_slot(self) -> FaultEffects:
        knowledge = self._deployment.knowledge
        timeout_ms = knowledge.timeouts.timeout_ms if knowledge.timeouts else 0.0
        return self.delays.effects(knowledge.graph.latency_ms, timeout_ms)

    def launch(self, sender: int, outgoing: Outgoing, now_ms: float) -> tuple[list[Route], int]:
        """Count what an agent sends. Return the route of each copy, and the wire bytes of one."""
        peers, message, label = outgoing
        if sender in self.now.messages_left:
            peers = self._reached_before_crash(sender, peers)
            if not peers:
                return [], 0
        avoided = self._avoided_links(sender, peers, now_ms)
        multicast = self._ledger.multicast(sender, peers, avoided, self.routes)
        wire_bytes = self._ledger.sent(multicast, len(message), label)
        routes = multicast.routes
        slow_ms = self.now.delay_ms.get(sender, 0.0)
        if avoided or slow_ms:
            self._note_delays(sender, routes, wire_bytes, slow_ms)
        duplication = self._settings.duplication
        is_doubled = duplication and self._loss_of(sender).random.random() < duplication
        leaves_ms = now_ms + self._settings.compute_ms + slow_ms
        fates = self._fates(sender, routes, message, wire_bytes, leaves_ms)
        if is_doubled:
            self._ledger.sent(multicast, len(message), label + REPEAT)
            fates = fates + self._fates(sender, routes, message, wire_bytes, leaves_ms)
        return fates, wire_bytes

    def drop(self, sender: int, receiver: int, wire_bytes: int, lane: int = -1) -> None:
        """Count a message that does not arrive, and the lane that lost it if that is known."""
        self._ledger.dropped(wire_bytes, lane)
        self.delays.note_lost(sender, receiver)

    def jittered_ms(
        self, sender: int, routes: list[Route], lane: int, arrival_ms: float, sending_ms: float
    ) -> float:
        """Return when a message reaches a lane's end. It never overtakes the one before it."""
        assert self.draws
        jittered_ms = arrival_ms + self._lanes[lane].jitter_ms * self.draws.jitter.random()
        jittered_ms = max(jittered_ms, self._last_arrival_ms[lane] + sending_ms)
        self._last_arrival_ms[lane] = jittered_ms
        for route in routes:
            self.delays.note(sender, route.receiver, ("jitter", lane), jittered_ms - arrival_ms)
        return jittered_ms

    def held_back_ms(self, sender: int, receiver: int, lane: int, last_hop_ms: float) -> float:
        """Return how long reordering holds a packet back, at the end of its last lane."""
        random = self._loss_of(sender).random
        if random.random() >= self._lanes[lane].reordering:
            return 0.0
        held_ms = random.random() * _REORDERING_SPAN * last_hop_ms
        self.delays.note(sender, receiver, "reordering", held_ms)
        return held_ms

    def _reached_before_crash(self, sender: int, peers: tuple[int, ...]) -> tuple[int, ...]:
        """For an agent that crashes after so many messages: return the peers that get this one."""
        left = self.now.messages_left[sender]
        copies = min(len(peers), 1) if self._is_broadcast else len(peers)
        self.now.messages_left[sender] = max(left - copies, 0)
        if copies <= left:
            return peers
        self.now.down.add(sender)
        return peers[:left]

    def _note_delays(
        self, sender: int, routes: list[Route], wire_bytes: int, slow_ms: float
    ) -> None:
        for peer, lanes, _ in routes:
            usual = self._route(sender, peer, frozenset())
            detour_ms = self._transit_ms(lanes, wire_bytes) - self._transit_ms(usual, wire_bytes)
            self.delays.note(sender, peer, "detour", detour_ms)
            self.delays.note(sender, peer, SLOW, slow_ms)

    def _transit_ms(self, lanes: list[int], wire_bytes: int) -> float:
        return sum(self._lanes[lane].transit_ms(wire_bytes) for lane in lanes)

    def _loss_of(self, sender: int) -> Loss:
        if self.draws:
            return self.draws.loss
        if sender not in self._loss_by_sender:
            seed = f"{self._deployment.seed} {RandomStream.FAULTS:d} {self._slot} {sender}"
            self._loss_by_sender[sender] = Loss(Random(seed))
        return self._loss_by_sender[sender]

    def _avoided_links(self, sender: int, peers: tuple[int, ...], now_ms: float) -> frozenset[int]:
        """Return the links that have been down long enough for routers to know."""
        reroute_ms = self._settings.reroute_ms
        cut = self.now.cut if now_ms >= reroute_ms else self._earlier_cut
        if not self._churn:
            return cut
        # A way around one link that is down may lead over another.
        time_ms = self._slot_start_ms + now_ms
        while True:
            used = {link_of(lane) for peer in peers for lane in self._route(sender, peer, cut)}
            down = {link for link in used - cut if self._churn.is_down(link, time_ms, reroute_ms)}
            if not down:
                return cut
            cut |= down

    def _fates(
        self, sender: int, routes: list[Route], message: bytes, wire_bytes: int, time_ms: float
    ) -> list[Route]:
        """Return the routes as far as the message gets on each."""
        drawn: _Drawn | None = {} if self._is_broadcast else None
        fates = routes
        for at, route in enumerate(routes):
            fate = self._fate(sender, route, message, wire_bytes, time_ms, drawn)
            if fate is not route:
                fates = list(routes) if fates is routes else fates
                fates[at] = fate
        if fates is not routes:
            self._ledger.spared(sender, routes, fates, wire_bytes)
        return fates

    def _fate(
        self,
        sender: int,
        route: Route,
        message: bytes,
        wire_bytes: int,
        time_ms: float,
        drawn: _Drawn | None,
    ) -> Route:
        """A message stops before a link that is down, and a lost one at the far end of its link.

        One that has lost only some of its packets goes on, but does not arrive.
        """
        loss = self._loss_of(sender)
        lost_by_lane: dict[int, Collection[int]] = {}
        for passed, number in enumerate(route.lanes):
            lane = self._lanes[number]
            link = link_of(number)
            is_down = link in self.now.cut
            if self._churn and not is_down:
                is_down = self._churn.is_down(link, self._slot_start_ms + time_ms)
                time_ms += lane.latency_ms
            if is_down:
                return Route(route.receiver, route.lanes[:passed], Drop("cut", number))
            if drawn is None and not lane.packet_loss:
                is_gone = loss.strikes(number, lane)
            else:
                packets = -(-wire_bytes // self._settings.mtu_bytes) or 1  # rounded up
                lost_by_lane[number] = _lost_on(number, lane, packets, loss, drawn)
                is_gone = len(set().union(*lost_by_lane.values())) == packets
            if is_gone:
                return Route(route.receiver, route.lanes[: passed + 1], Drop("loss", number))
        if not self._has_packet_loss:
            return route
        blamed = self._reassembly.blame(sender, route.receiver, message, lost_by_lane)
        return route if blamed is None else route._replace(drop=Drop("loss", blamed))


def _lost_on(
    number: int, lane: Lane, packets: int, loss: Loss, drawn: _Drawn | None
) -> Collection[int]:
    """Return the packets of a message that a lane loses."""
    if drawn is not None and number in drawn:
        return drawn[number]
    lost: Collection[int] = ()
    if loss.strikes(number, lane):
        lost = range(packets)
    elif lane.packet_loss:
        lost = lost_packets(loss.random, packets, lane.packet_loss)
    if drawn is not None:
        drawn[number] = lost
    return lost


def _random(seed: int, stream: RandomStream, *key: int) -> Random:
    """Python's generator is quicker than NumPy's at one number a call."""
    return Random(int(generator(seed, stream, *key).integers(2**63)))
