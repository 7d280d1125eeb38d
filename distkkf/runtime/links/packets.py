"""Which packets of a message the lanes lose, and when a receiver has them all.

As on UDP (runtime/udp/frames.py), a receiver keeps the packets of a message that came in part.
A repeat is sent whole, but need only bring its first, which has its header, and those that are
missing. Otherwise a message of some hundred packets, such as a filter's state, would never arrive.
"""

from collections.abc import Collection
from random import Random

from distkkf.scenario.schema import LinkSettings


def lost_packets(random: Random, packets: int, chance: float) -> set[int]:
    """Return the numbers of those that one lane loses."""
    return {number for number in range(packets) if random.random() < chance}


class Reassembly:
    """What the receivers still lack of the long messages of one slot."""

    def __init__(self, settings: LinkSettings) -> None:
        self._room_bytes = settings.mtu_bytes - settings.header_bytes
        self._missing: dict[tuple[int, int, bytes], set[int]] = {}

    def blame(
        self, sender: int, receiver: int, message: bytes, lost_by_lane: dict[int, Collection[int]]
    ) -> int | None:
        """Take in one try. Return the first lane that lost a packet which is still needed."""
        if len(message) <= self._room_bytes:
            return next((lane for lane, lost in lost_by_lane.items() if lost), None)
        # Repeats differ only in their header, which is in the first packet.
        key = (sender, receiver, message[self._room_bytes :])
        needed = self._missing.pop(key, None)
        missing: set[int] = set()
        blamed = None
        for lane, lost in lost_by_lane.items():
            missing.update(lost if needed is None else needed.intersection(lost))
            if missing and blamed is None:
                blamed = lane
        if missing:
            self._missing[key] = missing | {0}
        return blamed
