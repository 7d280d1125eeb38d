"""Names the measurements behind a state, so that agents can tell whether theirs are the same."""

import hashlib
import struct
from array import array
from typing import NamedTuple

import numpy as np

from distkkf.support.arrays import Ints

_HISTORY = struct.Struct("<QQ")


class History(NamedTuple):
    """A short name for the measurements behind a state. Of two states, the greater name wins."""

    weight: int = 0  # the agents that took part, summed over the slots
    digest: int = 0
    absent: tuple[int, ...] = ()  # those that a majority did without in the last slot

    def extended(
        self, slot: int, members: tuple[int, ...], agents: int, observed: Ints
    ) -> "History":
        """Return the history after a slot in which these members shared the paths `observed`."""
        record = np.concatenate([[slot, len(members)], members, observed]).astype("<i8").tobytes()
        digest = hashlib.blake2b(self.to_bytes() + record, digest_size=8).digest()
        absent: tuple[int, ...] = ()
        # A minority knows of none that is absent: it may be the one that is cut off.
        if agents / 2 < len(members) < agents:
            absent = tuple(sorted(set(range(agents)) - set(members)))
        return History(self.weight + len(members), int.from_bytes(digest, "little"), absent)

    def to_bytes(self) -> bytes:
        return _HISTORY.pack(self.weight, self.digest) + array("H", self.absent).tobytes()

    @classmethod
    def from_bytes(cls, body: bytes) -> "History":
        weight, digest = _HISTORY.unpack_from(body)
        return cls(weight, digest, tuple(array("H", body[_HISTORY.size :])))
