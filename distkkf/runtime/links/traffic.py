"""The one place where messages and bytes are counted, for every driver."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkkf.arrays import Ints
from distkkf.scenario.schema import LinkSettings
from distkkf.transport.mailbox import TRAINING

TOTALS = (
    "messages",
    "payload_bytes",  # the encoded messages
    "wire_bytes",  # with a header for each packet
    "link_bytes",  # wire bytes, on every link that they crossed
    "control_messages",  # those of `messages` that are not the first copy of a protocol's values
    "control_bytes",  # their share of payload_bytes
    "dropped",
    "dropped_bytes",  # wire bytes
    "delivered_bytes",  # wire bytes
    "training_bytes",  # wire bytes of fits and models; the first three leave those messages out
)
BY_AGENT = ("messages", "payload_bytes", "wire_bytes", "link_bytes", "delivered_bytes")


@dataclass(frozen=True)
class Traffic:
    """One slot's traffic."""

    totals: Counter[str]  # by the names in TOTALS
    by_agent: Ints  # N × BY_AGENT: what each sent, and last what it received
    by_link: Ints  # wire bytes, both directions together

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            self.totals + other.totals, self.by_agent + other.by_agent, self.by_link + other.by_link
        )


def agent_load(by_agent: Ints) -> Ints:
    """Return the wire bytes that each agent sent and received."""
    return (
        by_agent[:, BY_AGENT.index("wire_bytes")] + by_agent[:, BY_AGENT.index("delivered_bytes")]
    )


class Route(NamedTuple):
    receiver: int
    lanes: list[int]
    """The lanes that a message enters."""
    arrives: bool = True
    """False if it is lost at the end of those lanes."""


Routing = Callable[[int, tuple[int, ...], frozenset[int]], list[Route]]  # as Ledger.multicast


class Multicast:
    """The routes of a message that one agent sends to several, and a count of such messages.

    Counting by multicast costs one update for all receivers.
    """

    __slots__ = ("messages", "payload_bytes", "routes", "sender", "wire_bytes")

    def __init__(self, sender: int, routes: list[Route]) -> None:
        self.sender, self.routes = sender, routes
        self.messages = self.payload_bytes = self.wire_bytes = 0


class Ledger:
    """Counts one slot."""

    def __init__(self, settings: LinkSettings, agents: int, links: int) -> None:
        self.delivered_bytes = [0] * agents
        """By receiver. A driver adds each message's wire bytes as it hands the message over."""
        self.multicasts: dict[tuple[int, tuple[int, ...], frozenset[int]], Multicast] = {}
        self._header_bytes = settings.header_bytes
        self._packet_room = settings.mtu_bytes - settings.header_bytes
        self._totals: Counter[str] = Counter()
        self._spared_by_agent = [0] * agents
        self._spared_by_link = [0] * links

    def multicast(
        self, sender: int, peers: tuple[int, ...], avoided: frozenset[int], routes: Routing
    ) -> Multicast:
        """Return the routes to these peers, where routers avoid these links."""
        if (key := (sender, peers, avoided)) not in self.multicasts:
            self.multicasts[key] = Multicast(sender, routes(*key))
        return self.multicasts[key]

    def sent(self, multicast: Multicast, payload_bytes: int, control: int) -> int:
        """Count one message on each of the multicast's routes, and return the wire bytes of one."""
        packets = -(-payload_bytes // self._packet_room) or 1
        wire_bytes = payload_bytes + packets * self._header_bytes
        multicast.messages += 1
        multicast.payload_bytes += payload_bytes
        multicast.wire_bytes += wire_bytes
        if control == TRAINING:
            sizes = {"messages": -1, "payload_bytes": -payload_bytes, "wire_bytes": -wire_bytes}
            for name, size in (sizes | {"training_bytes": wire_bytes}).items():
                self._totals[name] += len(multicast.routes) * size
        elif control:
            self._totals["control_messages"] += len(multicast.routes)
            self._totals["control_bytes"] += len(multicast.routes) * payload_bytes
        return wire_bytes

    def dropped(self, wire_bytes: int) -> None:
        self._totals["dropped"] += 1
        self._totals["dropped_bytes"] += wire_bytes

    def spared(self, sender: int, lanes: list[int], wire_bytes: int) -> None:
        """Take a message off the lanes of its route that it never enters."""
        for lane in lanes:
            self._spared_by_link[lane // 2] += wire_bytes
            self._spared_by_agent[sender] += wire_bytes

    def close(self) -> Traffic:
        by_link = [-spared for spared in self._spared_by_link]
        by_agent = [
            [0, 0, 0, -spared, delivered]
            for spared, delivered in zip(self._spared_by_agent, self.delivered_bytes, strict=True)
        ]
        for multicast in self.multicasts.values():
            row = by_agent[multicast.sender]
            for _, lanes, _ in multicast.routes:
                row[0] += multicast.messages
                row[1] += multicast.payload_bytes
                row[2] += multicast.wire_bytes
                for lane in lanes:
                    row[3] += multicast.wire_bytes
                    by_link[lane // 2] += multicast.wire_bytes
        sums = dict(zip(BY_AGENT, map(sum, zip(*by_agent, strict=True)), strict=True))
        return Traffic(
            self._totals + Counter(sums), np.array(by_agent), np.array(by_link, dtype=np.intp)
        )
