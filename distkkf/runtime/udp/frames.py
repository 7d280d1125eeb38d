"""Turns one agent's messages to another into datagrams, and back.

A datagram is

    signature (8) | slot (4) | number (4) | piece (2) | pieces (2) | body

The signature is keyed with the job's secret, and covers the sender, the receiver and all the rest.
The number counts the pair's datagrams in the slot, so that one which the network repeats is known.

A long message goes in pieces, each of which starts with a digest of all pieces but the first. A
repeat of a message differs only in its header, which is in the first. So the pieces of several
tries add up, where one try with all of them might never get through. Only the first piece must be
of the try that completes the message. An earlier header would return an old time stamp, and the
sender would take the round trip to be several times as long.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from hashlib import blake2s
from hmac import compare_digest

from distkkf.support.errors import RunError

_SIGNATURE_BYTES = _DIGEST_BYTES = 8
_HEADER = struct.Struct("<IIHH")
FRAMING_BYTES = _SIGNATURE_BYTES + _HEADER.size
IP_AND_UDP_BYTES = 28
LARGEST_PACKET_BYTES = 2**16 - 1
LEAST_MTU_BYTES = 128  # so that the first piece holds a channel's header
_MOST_PIECES = 2**16 - 1
_UNFINISHED_KEPT = 32  # twice as many as a channel repeats at once
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Unused(Exception):
    """A datagram is dropped. The argument is the count that it adds to."""


@dataclass
class _Held:
    """What has come of a long message."""

    pieces: dict[int, bytes] = field(default_factory=dict)
    header_number: int = 0  # of the datagram that brought the first piece


class Framer:
    """One direction between two agents, in one slot. The two ends each have their own."""

    def __init__(
        self, secret: bytes, sender: int, receiver: int, slot: int, mtu_bytes: int, in_order: bool
    ) -> None:
        """`in_order` is for agents that rely on it: nothing is passed on after a gap."""
        self._signer = blake2s(
            struct.pack("<II", sender, receiver), key=secret, digest_size=_SIGNATURE_BYTES
        )
        self._slot = slot
        self._in_order = in_order
        self._room_bytes = min(mtu_bytes, LARGEST_PACKET_BYTES) - IP_AND_UDP_BYTES - FRAMING_BYTES
        self._sent = 0
        self._received: set[int] = set()
        self._unfinished: dict[bytes, _Held] = {}  # by digest, the latest last

    def datagrams(self, message: bytes) -> Iterator[bytes]:
        if len(message) <= self._room_bytes:
            yield self._datagram(0, 1, message)
            return
        size = self._room_bytes - _DIGEST_BYTES
        pieces = math.ceil(len(message) / size)
        if pieces > _MOST_PIECES:
            raise RunError(f"a message of {len(message):,} bytes is too long for the udp backend")
        digest = blake2s(message[size:], digest_size=_DIGEST_BYTES).digest()
        # Every try needs its header, so that goes first. A full buffer drops the end of a burst, so
        # each try then goes on at another piece. Steps of the golden ratio spread those evenly.
        tries = self._sent / pieces
        second = 1 + int(tries * _GOLDEN_RATIO % 1 * (pieces - 1))
        for piece in (0, *range(second, pieces), *range(1, second)):
            body = digest + message[piece * size : (piece + 1) * size]
            yield self._datagram(piece, pieces, body)

    def take(self, datagram: bytes) -> bytes | None:
        """Return the message that this datagram completes, if any."""
        signed = datagram[_SIGNATURE_BYTES:]
        if not compare_digest(datagram[:_SIGNATURE_BYTES], self._signature(signed)):
            raise Unused("rejected")
        slot, number, piece, pieces = _HEADER.unpack_from(signed)
        is_out_of_turn = self._in_order and number != len(self._received)
        if slot != self._slot or number in self._received or is_out_of_turn:
            raise Unused("stale")
        self._received.add(number)
        body = signed[_HEADER.size :]
        return body if pieces == 1 else self._add_piece(number, piece, pieces, body)

    def _add_piece(self, number: int, piece: int, pieces: int, body: bytes) -> bytes | None:
        digest = body[:_DIGEST_BYTES]
        held = self._unfinished.pop(digest, None) or _Held()
        held.pieces[piece] = body[_DIGEST_BYTES:]
        if piece == 0:
            held.header_number = number
        is_of_later_try = number >= held.header_number + pieces
        if len(held.pieces) == pieces and not is_of_later_try:
            return b"".join(held.pieces[piece] for piece in range(pieces))
        self._unfinished[digest] = held
        if len(self._unfinished) > _UNFINISHED_KEPT:
            oldest = next(iter(self._unfinished))
            del self._unfinished[oldest]
        return None

    def _datagram(self, piece: int, pieces: int, body: bytes) -> bytes:
        signed = _HEADER.pack(self._slot, self._sent, piece, pieces) + body
        self._sent += 1
        return self._signature(signed) + signed

    def _signature(self, signed: bytes) -> bytes:
        signer = self._signer.copy()
        signer.update(signed)
        return signer.digest()
