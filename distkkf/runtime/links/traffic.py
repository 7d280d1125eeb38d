"""The one place where messages and bytes are counted, for every driver."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import LinkSettings
from distkkf.support.arrays import Ints
from distkkf.transport.labels import PURPOSES, REPEAT, TRAINING, VALUES, WITHOUT_ROUNDS

BY_PURPOSE = tuple(f"wire_bytes_{name.replace('-', '_')}" for name in PURPOSES)
TOTALS = (
    "messages",
    "payload_bytes",  # the encoded messages
    "wire_bytes",  # with a header for each packet
    "link_bytes",  # wire bytes, each time that a source or a router sends them
    "control_messages",  # those of `messages` that are not the first copy of a protocol's values
    "control_bytes",  # their share of payload_bytes
    "dropped",
    "dropped_bytes",  # wire bytes
    "delivered_bytes",  # wire bytes
    "training_bytes",  # wire bytes of fits and models; the first three leave those messages out
    *BY_PURPOSE,  # these add up to wire_bytes
    "wire_bytes_repeated",  # the part of those that is not a message's first copy
)
BY_AGENT = ("messages", "payload_bytes", "wire_bytes", "link_bytes", "delivered_bytes")


@dataclass(frozen=True)
class Traffic:
    """One slot's traffic."""

    totals: Counter[str]  # by the names in TOTALS
    by_agent: Ints  # N × BY_AGENT: what each sent, and last what it received
    by_direction: Ints  # K × 2: the wire bytes that each lane of a link carried
    drops: Ints  # K × 2: the messages that each lane lost

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            self.totals + other.totals,
            self.by_agent + other.by_agent,
            self.by_direction + other.by_direction,
            self.drops + other.drops,
        )

    @property
    def by_link(self) -> Ints:
        """The wire bytes of both directions together."""
        return self.by_direction.sum(axis=1)


def agent_load(by_agent: Ints) -> Ints:
    """Return the wire bytes that each agent sent and received."""
    sent_bytes = by_agent[:, BY_AGENT.index("wire_bytes")]
    return sent_bytes + by_agent[:, BY_AGENT.index("delivered_bytes")]


class Drop(NamedTuple):
    """Why a message does not arrive."""

    cause: str  # "loss", "queue", "cut" or "crash"
    lane: int = -1  # where, if a link is to blame


class Route(NamedTuple):
    """The way of one copy of a message."""

    receiver: int
    lanes: list[int]
    """The lanes that a message enters."""
    drop: Drop | None = None
    """Set if it is lost at the end of those lanes."""


# Takes the sender, its peers, and the links that routers avoid.
Routing = Callable[[int, tuple[int, ...], frozenset[int]], list[Route]]


class Multicast:
    """The routes of a message that one agent sends to several, and a count of such messages.

    Counting by multicast costs one update for all receivers.
    """

    __slots__ = ("copies", "messages", "payload_bytes", "routes", "sender", "wire_bytes")

    def __init__(self, sender: int, routes: list[Route], is_broadcast: bool) -> None:
        self.sender = sender
        self.routes = routes
        self.copies = min(len(routes), 1) if is_broadcast else len(routes)
        """How often the sender sends each message."""
        self.messages = self.payload_bytes = self.wire_bytes = 0


class Ledger:
    """Counts the messages and bytes of one host's agents in one slot."""

    def __init__(self, settings: LinkSettings, agents: int, links: Links) -> None:
        self.delivered_bytes = [0] * agents
        """Wire bytes by receiver, which the host adds as it delivers."""
        self.multicasts: dict[tuple[int, tuple[int, ...], frozenset[int]], Multicast] = {}
        self._header_bytes = settings.header_bytes
        self._packet_room = settings.mtu_bytes - settings.header_bytes
        self._totals: Counter[str] = Counter()
        self._control_messages = 0
        self._control_bytes = 0
        self._bytes_by_purpose = [0] * len(PURPOSES)  # without the first copies of values
        self._is_broadcast = links.is_broadcast
        # Until `close`, these two hold only what is to be taken off, for messages that are lost.
        self._link_bytes_by_agent = [0] * agents
        self._bytes_by_lane = [0] * len(links.lanes)
        self._drops_by_lane = [0] * len(links.lanes)

    def multicast(
        self, sender: int, peers: tuple[int, ...], avoided: frozenset[int], routes: Routing
    ) -> Multicast:
        """Return the routes to these peers, where routers avoid these links."""
        key = (sender, peers, avoided)
        if key not in self.multicasts:
            self.multicasts[key] = Multicast(sender, routes(*key), self._is_broadcast)
        return self.multicasts[key]

    def sent(self, multicast: Multicast, payload_bytes: int, label: int) -> int:
        """Count a message to the multicast's receivers, and return the wire bytes of one copy."""
        packets = -(-payload_bytes // self._packet_room) or 1  # rounded up
        wire_bytes = payload_bytes + packets * self._header_bytes
        multicast.messages += 1
        multicast.payload_bytes += payload_bytes
        multicast.wire_bytes += wire_bytes
        if not label or not label & WITHOUT_ROUNDS:  # the first test is the quicker
            return wire_bytes
        copies = multicast.copies
        purpose = label % REPEAT
        if purpose == TRAINING:
            # `close` adds every multicast to these three totals, which are to leave training out.
            self._totals["messages"] -= copies
            self._totals["payload_bytes"] -= copies * payload_bytes
            self._totals["wire_bytes"] -= copies * wire_bytes
            self._totals["training_bytes"] += copies * wire_bytes
            return wire_bytes
        self._control_messages += copies
        self._control_bytes += copies * payload_bytes
        self._bytes_by_purpose[purpose] += copies * wire_bytes
        if label & WITHOUT_ROUNDS >= REPEAT:
            self._totals["wire_bytes_repeated"] += copies * wire_bytes
        return wire_bytes

    def dropped(self, wire_bytes: int, lane: int) -> None:
        """Count a copy that misses its receiver. `lane` is -1 if none is known to be the cause."""
        if lane >= 0:
            self._drops_by_lane[lane] += 1
        self._totals["dropped"] += 1
        self._totals["dropped_bytes"] += wire_bytes

    def spared(
        self, sender: int, counted: list[Route], entered: list[Route], wire_bytes: int
    ) -> None:
        """Take a message off the lanes of its routes that it never enters."""
        self._charge(sender, counted, -wire_bytes)
        self._charge(sender, entered, wire_bytes)

    def _charge(self, sender: int, routes: list[Route], wire_bytes: int) -> None:
        """Add bytes to the lanes of these routes, and to what their sender causes."""
        by_lane = self._bytes_by_lane
        if not self._is_broadcast:
            for _, lanes, _ in routes:
                self._link_bytes_by_agent[sender] += len(lanes) * wire_bytes
                for lane in lanes:
                    by_lane[lane] += wire_bytes
            return
        # Routes share a lane if they came the same way, and a transmission if they came to it so.
        ways = {tuple(lanes[: hop + 1]) for _, lanes, _ in routes for hop in range(len(lanes))}
        transmissions = {way[:-1] for way in ways}
        self._link_bytes_by_agent[sender] += len(transmissions) * wire_bytes
        for way in ways:
            by_lane[way[-1]] += wire_bytes

    def close(self) -> Traffic:
        agents = len(self.delivered_bytes)
        messages = [0] * agents
        payload_bytes = [0] * agents
        wire_bytes = [0] * agents
        for multicast in self.multicasts.values():
            sender = multicast.sender
            copies = multicast.copies
            messages[sender] += copies * multicast.messages
            payload_bytes[sender] += copies * multicast.payload_bytes
            wire_bytes[sender] += copies * multicast.wire_bytes
            self._charge(sender, multicast.routes, multicast.wire_bytes)
        link_bytes = self._link_bytes_by_agent
        columns = [messages, payload_bytes, wire_bytes, link_bytes, self.delivered_bytes]
        sums = Counter(dict(zip(BY_AGENT, map(sum, columns), strict=True)))
        by_agent = np.column_stack(columns)
        totals = self._totals + sums
        totals["control_messages"] = self._control_messages
        totals["control_bytes"] = self._control_bytes
        totals.update(dict(zip(BY_PURPOSE, self._bytes_by_purpose, strict=True)))
        totals[BY_PURPOSE[VALUES]] += totals["wire_bytes"] - sum(self._bytes_by_purpose)
        by_direction = np.array(self._bytes_by_lane, dtype=np.intp).reshape(-1, 2)
        drops = np.array(self._drops_by_lane, dtype=np.intp).reshape(-1, 2)
        return Traffic(totals, by_agent, by_direction, drops)
