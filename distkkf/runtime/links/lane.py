"""One direction of a link, and its properties.

A property has one name: as a field here, as a key of `[links]`, and as an attribute of the
topology's edge, where inputs/link_values.py reads it. The edge's value wins.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from distkkf.scenario.schema import LinkSettings

NEED_SIMULATED_TIME = ("reordering", "queue_bytes")  # properties that only SimPy can honour


@dataclass(frozen=True)
class Lane:
    """One direction of a link. With the defaults it delivers every message once, and in order."""

    latency_ms: float
    bandwidth_mbps: float
    jitter_ms: float = 0.0
    loss: float = 0.0  # the share of messages
    burst_messages: float | None = None  # the mean length of a run of losses
    reordering: float = 0.0  # the share of messages that are held back
    queue_bytes: int | None = None
    ms_per_byte: float = field(init=False)  # stored, as every message reads it

    def __post_init__(self) -> None:
        object.__setattr__(self, "ms_per_byte", 8e-3 / self.bandwidth_mbps)

    @classmethod
    def of(cls, edge: Mapping[str, Any], settings: LinkSettings) -> "Lane":
        """Return a lane of this edge. `settings` has the properties that the edge lacks."""
        known = vars(settings) | dict(edge)
        return cls(**{each.name: known[each.name] for each in fields(cls) if each.init})

    @property
    def is_reliable(self) -> bool:
        """Whether it can neither lose nor reorder a message."""
        return not (self.loss or self.reordering or self.queue_bytes)

    def transit_ms(self, wire_bytes: int) -> float:
        """Return how long a message takes when the lane is idle."""
        return self.latency_ms + wire_bytes * self.ms_per_byte

    def longest_transit_ms(self, wire_bytes: int) -> float:
        """Return the most that the last of so many bytes takes."""
        return self.latency_ms + self.jitter_ms + wire_bytes * self.ms_per_byte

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
