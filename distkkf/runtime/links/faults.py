"""Decides the fate of each packet, for every driver, and notes whom the faults reached."""

import math
from collections import Counter, defaultdict
from functools import lru_cache
from random import Random
from typing import NamedTuple

from distkkf.arrays import RandomStream, generator
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.churn import Churn
from distkkf.runtime.links.schedule import SlotFaults
from distkkf.runtime.links.traffic import Ledger, Route
from distkkf.scenario.schema import LinkSettings
from distkkf.transport.mailbox import Outgoing

_ROUTES_KEPT, _MULTICASTS_KEPT = 2**18, 2**14
_REORDERING_SPAN = 3.0  # a reordered packet is held back by up to this times its last hop
# An agent waits a timeout, and 1.2 round trips. Less than this share of those is never noticed.
_NOTICED_SHARE = 0.1


class FaultEffects(NamedTuple):
    """What the faults did to one slot's messages."""

    lost: bool = False  # one was dropped, or came after `scheme.deadline_ms`
    slowed: bool = False  # a slow agent held one up noticeably
    silenced: frozenset[int] = frozenset()  # the ends of one that was lost, or noticeably late

    def merged(self, other: "FaultEffects") -> "FaultEffects":
        silenced = self.silenced | other.silenced
        return FaultEffects(self.lost or other.lost, self.slowed or other.slowed, silenced)


class Loss:
    """Draws which messages each lane loses: independently, or in bursts.

    Bursts follow a Gilbert-Elliott chain that steps once a message. Its good state loses nothing,
    and its bad state everything. The first `lanes` get a state at once, the others on first use.
    """

    def __init__(self, settings: LinkSettings, lanes: int, random: Random) -> None:
        loss, burst = settings.loss, settings.burst_messages
        self._after_loss = 1 - 1 / burst if burst else loss
        self._after_delivery = loss / (1 - loss) / burst if burst else loss
        self.random, self._loss = random, loss
        self._lost_last = {lane: random.random() < loss for lane in range(lanes)}

    def strikes(self, lane: int) -> bool:
        lost_last = self._lost_last.get(lane)
        chance = self._after_loss if lost_last else self._after_delivery
        lost = self.random.random() < (self._loss if lost_last is None else chance)
        self._lost_last[lane] = lost
        return lost


class Draws(NamedTuple):
    """The random streams of the simulated links, which run on from slot to slot."""

    loss: Loss  # its stream also decides duplication and reordering
    jitter: Random


class PacketFaults:
    def __init__(self, deployment: Deployment, draws_by_sender: bool) -> None:
        """With `draws_by_sender`, what chance does to an agent's messages in a slot does not depend
        on the other agents, and so not on which of them share this process."""
        self._deployment, self._links = deployment, deployment.links
        self._settings = settings = deployment.link_settings
        self.lanes = lanes = lru_cache(_ROUTES_KEPT)(self._links.route)
        self.routes = lru_cache(_MULTICASTS_KEPT)(
            lambda sender, peers, cut: [Route(peer, lanes(sender, peer, cut)) for peer in peers]
        )
        self.now = SlotFaults()
        seed, links = deployment.seed, len(self._links.ends)
        self._churn = Churn(settings, links, seed) if settings.churn else None
        loss, jitter = (
            Random(int(generator(seed, *stream).integers(2**63)))
            for stream in ((RandomStream.FAULTS, 0), (RandomStream.JITTER,))
        )
        self.draws = None if draws_by_sender else Draws(Loss(settings, 2 * links, loss), jitter)

    def open_slot(self, slot: int, ledger: Ledger) -> None:
        schedule = self._deployment.schedule
        self._earlier_cut, self.now = self.now.cut, schedule.in_slot(slot)
        self._slot, self._start_ms, self._ledger = slot, slot * self._settings.slot_ms, ledger
        self._losses: dict[int, Loss] = {}
        self._last_arrival_ms: defaultdict[int, float] = defaultdict(float)  # by lane
        self._held_ms: dict[tuple[int, int, object], float] = {}  # by sender, receiver and cause

    def close_slot(self) -> FaultEffects:
        knowledge, held_ms = self._deployment.knowledge, Counter[tuple[int, int]]()
        for (a, b, _), time_ms in self._held_ms.items():
            held_ms[min(a, b), max(a, b)] += time_ms  # type: ignore[assignment]
        timeout_ms = knowledge.timeouts.timeout_ms if knowledge.timeouts else 0.0

        def is_noticed(ends: tuple[int, int], time_ms: float, waited_ms: float) -> bool:
            return time_ms >= _NOTICED_SHARE * max(waited_ms, 2 * knowledge.graph.latency_ms[ends])

        late = [ends for ends, time_ms in held_ms.items() if is_noticed(ends, time_ms, timeout_ms)]
        silenced = frozenset(agent for ends in late for agent in ends)
        causes = self._held_ms.items()
        slowed = any(is_noticed((a, b), ms, 0) for (a, b, cause), ms in causes if cause == "slow")
        return FaultEffects(math.inf in held_ms.values(), slowed, silenced)

    def launch(self, sender: int, outgoing: Outgoing, now_ms: float) -> tuple[list[Route], int]:
        """Count what an agent sends. Return the route of each copy, and the wire bytes of one."""
        (peers, message, control), now, settings = outgoing, self.now, self._settings
        if sender in now.messages_left:
            if len(peers) > now.messages_left[sender]:
                now.down.add(sender)
                peers = peers[: now.messages_left[sender]]
            now.messages_left[sender] -= len(peers)
            if not peers:
                return [], 0
        avoided = self._avoided_links(sender, peers, now_ms)
        multicast = self._ledger.multicast(sender, peers, avoided, self.routes)
        wire_bytes = self._ledger.sent(multicast, len(message), control)
        routes, slow_ms = multicast.routes, now.delay_ms.get(sender, 0.0)
        for peer, lanes, _ in routes if avoided or slow_ms else ():
            usual = self.lanes(sender, peer, frozenset())
            detour_ms = self._transit_ms(lanes, wire_bytes) - self._transit_ms(usual, wire_bytes)
            self.note_delay(sender, peer, "detour", detour_ms)
            self.note_delay(sender, peer, "slow", slow_ms)
        if settings.duplication and self._loss_of(sender).random.random() < settings.duplication:
            self._ledger.sent(multicast, len(message), control or True)
            routes = routes * 2
        leaves_ms = now_ms + settings.compute_ms + slow_ms
        return [self._fate(sender, route, wire_bytes, leaves_ms) for route in routes], wire_bytes

    def drop(self, sender: int, receiver: int, wire_bytes: int) -> None:
        self._ledger.dropped(wire_bytes)
        self.note_lost(sender, receiver)

    def note_lost(self, sender: int, receiver: int) -> None:
        self.note_delay(sender, receiver, "lost", math.inf)

    def note_delay(self, sender: int, receiver: int, cause: object, time_ms: float) -> None:
        """Note that a message is this much later than on a sound network."""
        if time_ms > self._held_ms.get((sender, receiver, cause), 0.0):
            self._held_ms[sender, receiver, cause] = time_ms

    def overflows(self, lane: int, backlog_ms: float, wire_bytes: int) -> bool:
        limit = self._settings.queue_bytes
        return limit is not None and backlog_ms / self._links.ms_per_byte[lane] + wire_bytes > limit

    def jittered_ms(
        self, sender: int, receiver: int, lane: int, arrival_ms: float, sending_ms: float
    ) -> float:
        """Jitter delays the packets behind too, so it never changes their order."""
        assert self.draws
        jittered_ms = arrival_ms + self._settings.jitter_ms * self.draws.jitter.random()
        last_ms = self._last_arrival_ms
        last_ms[lane] = max(jittered_ms, last_ms[lane] + sending_ms)
        self.note_delay(sender, receiver, lane, last_ms[lane] - arrival_ms)
        return last_ms[lane]

    def held_back_ms(self, sender: int, receiver: int, last_hop_ms: float) -> float:
        """Return how long reordering holds a packet back."""
        chance = self._loss_of(sender).random.random
        if chance() >= self._settings.reordering:
            return 0.0
        held_ms = chance() * _REORDERING_SPAN * last_hop_ms
        self.note_delay(sender, receiver, "order", held_ms)
        return held_ms

    def _transit_ms(self, lanes: list[int], wire_bytes: int) -> float:
        links = self._links
        return sum(links.latency_ms[k] + wire_bytes * links.ms_per_byte[k] for k in lanes)

    def _loss_of(self, sender: int) -> Loss:
        if self.draws:
            return self.draws.loss
        if sender not in self._losses:
            random = Random(
                f"{self._deployment.seed} {RandomStream.FAULTS:d} {self._slot} {sender}"
            )
            self._losses[sender] = Loss(self._settings, 0, random)
        return self._losses[sender]

    def _avoided_links(self, sender: int, peers: tuple[int, ...], now_ms: float) -> frozenset[int]:
        """Return the links that have been down long enough for routers to know."""
        time_ms, reroute_ms = self._start_ms + now_ms, self._settings.reroute_ms
        cut = self.now.cut if now_ms >= reroute_ms else self._earlier_cut
        while churn := self._churn:
            used = {lane // 2 for peer in peers for lane in self.lanes(sender, peer, cut)}
            if not (down := {k for k in used - cut if churn.is_down(k, time_ms, reroute_ms)}):
                break
            cut |= down
        return cut

    def _fate(self, sender: int, route: Route, wire_bytes: int, time_ms: float) -> Route:
        """A message stops before a link that is down, and a lost one at the far end of its link."""
        for passed, lane in enumerate(route.lanes):
            cut = lane // 2 in self.now.cut
            if self._churn and not cut:
                cut = self._churn.is_down(lane // 2, self._start_ms + time_ms)
                time_ms += self._links.latency_ms[lane]
            if cut or self._loss_of(sender).strikes(lane):
                entered = passed if cut else passed + 1
                self._ledger.spared(sender, route.lanes[entered:], wire_bytes)
                return Route(route.receiver, route.lanes[:entered], arrives=False)
        return route
