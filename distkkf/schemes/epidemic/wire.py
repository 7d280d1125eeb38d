"""The epidemic's one message.

    the slot's last byte | flags | a time stamp and an echo, if the flags say so
    | the grid of what the sender lacks | the grid of the records sent | body

The body is each record's life and then their values, or else the sender's base.

A grid is its newest row, then a bit for each agent that has older bits, then those agents' columns.
"""

import struct
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from distkkf.support.arrays import Mask

_HEADER = struct.Struct("<BB")
_TIME = struct.Struct("<f")
_HAS_STAMP, _HAS_ECHO = 16, 32  # in the byte of the flags


class Flag(IntFlag):
    """What a message says or asks, beside its records."""

    ANSWER = 1  # the sender wants to hear what the receiver holds
    LACKS_BASE = 2
    WANTS_BASE = 4
    HAS_BASE = 8  # the body is the sender's base


class Message(NamedTuple):
    """What one agent sends another: which records it lacks, and some that the other may lack."""

    slot: int
    flags: Flag
    lacking: Mask
    records: Mask
    body: bytes
    stamp_ms: float | None = None  # the sender's time, for the answer to return
    echo_ms: float | None = None  # the stamp of the message that this one answers

    def to_bytes(self) -> bytes:
        bits = int(self.flags)
        times = b""
        for bit, time_ms in (_HAS_STAMP, self.stamp_ms), (_HAS_ECHO, self.echo_ms):
            if time_ms is not None:
                bits |= bit
                times += _TIME.pack(time_ms)
        header = _HEADER.pack(self.slot % 256, bits)
        return header + times + _pack(self.lacking) + _pack(self.records) + self.body

    @classmethod
    def from_bytes(cls, data: bytes, shape: tuple[int, ...]) -> "Message":
        """`shape` is that of a grid."""
        slot, bits = _HEADER.unpack_from(data)
        rest = data[_HEADER.size :]
        stamp_ms, rest = _unpack_time(rest) if bits & _HAS_STAMP else (None, rest)
        echo_ms, rest = _unpack_time(rest) if bits & _HAS_ECHO else (None, rest)
        lacking, rest = _unpack(rest, *shape)
        records, body = _unpack(rest, *shape)
        flags = Flag(bits & ~(_HAS_STAMP | _HAS_ECHO))
        return cls(slot, flags, lacking, records, body, stamp_ms, echo_ms)


def _unpack_time(data: bytes) -> tuple[float, bytes]:
    return _TIME.unpack_from(data)[0], data[_TIME.size :]


def _pack(grid: Mask) -> bytes:
    has_older = grid[1:].any(axis=0)
    bits = np.concatenate([grid[0], has_older, grid[1:, has_older].ravel()])
    return np.packbits(bits).tobytes()


def _unpack(data: bytes, slots: int, agents: int) -> tuple[Mask, bytes]:
    """Return the grid at the start of the data, and what follows it."""
    most_bytes = (slots + 1) * agents // 8 + 1
    bits = np.unpackbits(np.frombuffer(data[:most_bytes], np.uint8)).view(bool)
    has_older = bits[agents : 2 * agents]
    columns = np.count_nonzero(has_older)
    end = 2 * agents + (slots - 1) * columns
    grid = np.zeros((slots, agents), dtype=bool)
    grid[0] = bits[:agents]
    grid[1:, has_older] = bits[2 * agents : end].reshape(slots - 1, columns)
    return grid, data[(end + 7) // 8 :]
