"""The one place where messages and bytes are counted, for both drivers."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from distkkf.arrays import Ints
from distkkf.scenario.schema import LinkSettings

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


class Route:
    """The lanes from one agent to another, and what was sent along them in this slot."""

    __slots__ = ("lanes", "messages", "payload_bytes", "receiver", "sender", "wire_bytes")

    def __init__(self, sender: int, receiver: int, lanes: list[int]) -> None:
        self.sender, self.receiver, self.lanes = sender, receiver, lanes
        self.messages = self.payload_bytes = self.wire_bytes = 0


class Ledger:
    """Counts one slot."""

    def __init__(self, settings: LinkSettings, agents: int, links: int) -> None:
        self.routes: list[Route] = []
        self._header_bytes = settings.header_bytes
        self._packet_room = settings.mtu_bytes - settings.header_bytes
        self._totals: Counter[str] = Counter()
        self._delivered_bytes = [0] * agents
        self._spared_by_agent = [0] * agents
        self._spared_by_link = [0] * links

    def wire_bytes(self, payload_bytes: int) -> int:
        return payload_bytes - (-payload_bytes // self._packet_room) * self._header_bytes

    def sent(self, route: Route, payload_bytes: int, wire_bytes: int, control: bool) -> None:
        route.messages += 1
        route.payload_bytes += payload_bytes
        route.wire_bytes += wire_bytes
        if control:
            self._totals["control_messages"] += 1
            self._totals["control_bytes"] += payload_bytes

    def delivered(self, receiver: int, wire_bytes: int) -> None:
        self._delivered_bytes[receiver] += wire_bytes

    def dropped(self, wire_bytes: int) -> None:
        self._totals["dropped"] += 1
        self._totals["dropped_bytes"] += wire_bytes

    def dropped_on(self, route: Route, lanes_used: int, wire_bytes: int) -> None:
        """Count a message that put bytes on only the first `lanes_used` lanes of its route."""
        self.dropped(wire_bytes)
        for lane in route.lanes[lanes_used:]:
            self._spared_by_link[lane // 2] += wire_bytes
            self._spared_by_agent[route.sender] += wire_bytes

    def close(self) -> Traffic:
        by_link = [-spared for spared in self._spared_by_link]
        by_agent = [
            [0, 0, 0, -spared, delivered]
            for spared, delivered in zip(self._spared_by_agent, self._delivered_bytes, strict=True)
        ]
        for route in self.routes:
            row = by_agent[route.sender]
            row[0] += route.messages
            row[1] += route.payload_bytes
            row[2] += route.wire_bytes
            row[3] += route.wire_bytes * len(route.lanes)
            for lane in route.lanes:
                by_link[lane // 2] += route.wire_bytes
        sums = dict(zip(BY_AGENT, map(sum, zip(*by_agent, strict=True)), strict=True))
        return Traffic(
            self._totals + Counter(sums), np.array(by_agent), np.array(by_link, dtype=np.intp)
        )
