"""How numbers become bytes. A receiver only ever has what it decodes."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache

import numpy as np

from distkkf.support.arrays import Floats

_HAS_GAPS = 0x80  # in a packed message's first byte, which also counts its layers
_MOST_LAYERS = 9  # enough for delta8 to exhaust a float64
_FLOAT32 = struct.Struct("<f")
_BITS32 = struct.Struct("<I")
# Every float32 whose lower half is zero, by its upper half.
with np.errstate(invalid="ignore"):  # some are NaN
    _SCALES = (np.arange(2**16, dtype=np.uint32) << 16).view(np.float32).astype(float)


class Encoding(ABC):
    """One value of `consensus.encoding`."""

    @abstractmethod
    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        """Encode finite values, perhaps with loss. Only coded.py lets the sender pick a step."""

    @abstractmethod
    def decode(self, bodies: Sequence[bytes]) -> Floats:
        """Decode messages of equal length into one row each."""

    @abstractmethod
    def size_bytes(self, body: bytes, count: int) -> int:
        """Return the length of the `count` encoded values with which `body` starts."""

    def pack(self, values: Floats, precision: float) -> bytes:
        """Encode values that are sent only once, to within `precision`. NaN is allowed.

        A lossy encoding adds layers, each coding what the earlier ones left over.
        """
        gaps = np.isnan(values)
        rest = np.where(gaps, 0.0, values)
        layers: list[bytes] = []
        while len(layers) < _MOST_LAYERS and np.abs(rest).max(initial=0) > precision:
            layers.append(self.encode(rest))
            rest = rest - self.decode(layers[-1:])[0]
        if not gaps.any():
            return b"".join([bytes([len(layers)]), *layers])
        return b"".join([bytes([len(layers) | _HAS_GAPS]), np.packbits(gaps).tobytes(), *layers])

    def unpack(self, body: bytes, count: int) -> Floats:
        """Decode `count` values from `pack`."""
        layers = body[0] & ~_HAS_GAPS
        start = 1 + ((count + 7) // 8 if body[0] & _HAS_GAPS else 0)
        values = np.zeros(count)
        if layers:
            size = (len(body) - start) // layers
            parts = [body[at : at + size] for at in range(start, len(body), size)]
            values += self.decode(parts).sum(axis=0)
        gaps = np.unpackbits(np.frombuffer(body[1:start], np.uint8))
        values[np.flatnonzero(gaps)] = np.nan
        return values


class Float64(Encoding):
    """8 bytes a value, exact."""

    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        return values.tobytes()

    def decode(self, bodies: Sequence[bytes]) -> Floats:
        return np.frombuffer(b"".join(bodies)).reshape(len(bodies), -1)

    def size_bytes(self, body: bytes, count: int) -> int:
        return 8 * count

    def pack(self, values: Floats, precision: float) -> bytes:
        return self.encode(values)

    def unpack(self, body: bytes, count: int) -> Floats:
        return np.frombuffer(body, count=count)


class Float32(Encoding):
    """4 bytes a value."""

    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        return values.astype(np.float32).tobytes()

    def decode(self, bodies: Sequence[bytes]) -> Floats:
        return np.frombuffer(b"".join(bodies), np.float32).reshape(len(bodies), -1).astype(float)

    def size_bytes(self, body: bytes, count: int) -> int:
        return 4 * count


class Delta8(Encoding):
    """A 2-byte scale, which is the top half of a float32, then 1 byte a value."""

    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        sizes = np.abs(values)  # on few values, `max` takes several times as long as `argmax`
        largest = sizes.item(sizes.argmax())
        [bits] = _BITS32.unpack(_FLOAT32.pack(largest / 127))
        # Rounded up, so that the scale is never zero and no value overflows its byte.
        scale_bytes = _BITS32.pack((bits | 0xFFFF) + 1)
        [scale] = _FLOAT32.unpack(scale_bytes)
        return scale_bytes[2:] + np.rint(values / scale).astype(np.int8).tobytes()

    def decode(self, bodies: Sequence[bytes]) -> Floats:
        rows = np.frombuffer(b"".join(bodies), _delta8_layout(len(bodies[0])))
        return _SCALES.take(rows["scale"]) * rows["steps"].astype(float)

    def size_bytes(self, body: bytes, count: int) -> int:
        return 2 + count


@cache
def _delta8_layout(size_bytes: int) -> np.dtype:
    return np.dtype([("scale", "<u2", (1,)), ("steps", np.int8, (size_bytes - 2,))])


ENCODINGS: dict[str, Encoding] = {"float64": Float64(), "float32": Float32(), "delta8": Delta8()}
