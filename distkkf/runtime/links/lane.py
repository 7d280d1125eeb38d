"""One direction of a link, and its properties.

A property has one name: as a field here, as a key of `[links]`, and as an attribute of the
topology's edge, where inputs/link_values.py reads it. The edge's value wins.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from distkkf.scenario.schema import LinkSettings

NEED_SIMULATED_TIME = ("reordering", "queue_bytes", "load")  # only SimPy can honour these


@dataclass(frozen=True)
class Lane:
    """One direction of a link. With the defaults it delivers every message once, and in order."""

    latency_ms: float
    bandwidth_mbps: float
    jitter_ms: float = 0.0
    loss: float = 0.0  # the share of messages
    burst_messages: float | None = None  # the mean length of a run of losses
    reordering: float = 0.0  # the share of messages that are held back
    queue_bytes: float | None = None
    packet_loss: float = 0.0  # the share of packets
    load: float = 0.0  # the share of its time that other traffic takes
    mtu_bytes: int = 1500  # the size of that traffic's packets
    # These two are stored, as every message reads them.
    ms_per_byte: float = field(init=False)
    is_plain: bool = field(init=False)  # whether only its latency and bandwidth time a message

    def __post_init__(self) -> None:
        object.__setattr__(self, "ms_per_byte", 8e-3 / self.bandwidth_mbps)
        is_plain = not (self.jitter_ms or self.reordering or self.queue_bytes or self.load)
        object.__setattr__(self, "is_plain", is_plain)

    @classmethod
    def of(cls, edge: Mapping[str, Any], settings: LinkSettings) -> "Lane":
        """Return a lane of this edge. `settings` has the properties that the edge lacks."""
        known = vars(settings) | dict(edge)
        return cls(**{each.name: known[each.name] for each in fields(cls) if each.init})

    @classmethod
    def at_once(cls, lanes: Sequence["Lane"]) -> "Lane":
        """Return how a radio sends on several lanes at once: as the worst of them allows."""
        limits = [lane.queue_bytes for lane in lanes if lane.queue_bytes]
        return cls(
            latency_ms=0.0,
            bandwidth_mbps=min(lane.bandwidth_mbps for lane in lanes),
            queue_bytes=min(limits, default=None),
            load=max(lane.load for lane in lanes),
            mtu_bytes=lanes[0].mtu_bytes,
        )

    @property
    def is_reliable(self) -> bool:
        """Whether it can neither lose nor reorder a message."""
        return not (self.loss or self.packet_loss or self.reordering or self.queue_bytes)

    @property
    def packet_ms(self) -> float:
        """How long it takes to send a packet of full size."""
        return self.mtu_bytes * self.ms_per_byte

    def transit_ms(self, wire_bytes: int) -> float:
        """Return how long a message takes when the lane is idle."""
        return self.latency_ms + wire_bytes * self.ms_per_byte

    @property
    def loaded_ms_per_byte(self) -> float:
        """What a byte takes in the long run, beside the other traffic."""
        return self.ms_per_byte / (1 - self.load)

    def longest_wait_ms(self, chance: float) -> float:
        """Return a wait behind other traffic that is exceeded with at most this chance.

        A message waits for more than k packets' time with a chance below load^(k + 1).
        """
        if not self.load:
            return 0.0
        return self.packet_ms * math.ceil(math.log(chance) / math.log(self.load) - 1)

    def chance_to_cross(self, packets: int) -> float:
        """Return the chance that a message of so many packets is not lost on it, or a bit less."""
        chance = (1 - self.loss) * (1 - self.packet_loss) ** packets
        if self.load and self.queue_bytes:
            room = max(self.queue_bytes // self.mtu_bytes - packets, 0)
            chance *= 1 - self.load ** (room + 1)
        return chance

    def overflows(self, backlog_ms: float, wire_bytes: int) -> bool:
        """Whether its queue has no room for a message, when it is busy for so long yet."""
        if self.queue_bytes is None:
            return False
        return backlog_ms / self.ms_per_byte + wire_bytes > self.queue_bytes

    def chance_of_loss(self, lost_last: bool | None) -> float:
        """Return the next message's, given the fate of the last, if there was one.

        Bursts follow a Gilbert-Elliott chain that steps once a message. Its good state loses
        nothing, and its bad state everything.
        """
        if lost_last is None or not self.burst_messages:
            return self.loss
        if lost_last:
            return 1 - 1 / self.burst_messages
        return self.loss / (1 - self.loss) / self.burst_messages
