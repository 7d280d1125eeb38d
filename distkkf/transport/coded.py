"""The encoding "coded": whole multiples of a step, in a code of variable length.

Small values take few bits, and no value is ever clipped. A message holds, as words of golomb.py,

    the step, as a power of two times `precision_ms` | the order, and whether it has a NaN | values
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen
from distkkf.transport import golomb
from distkkf.transport.encoding import Encoding

_HEADER_ORDER = 2
_MOST_BITS = 1000  # of a value in steps, so that this quotient is still a float
_RECENT_MESSAGES = 64


class Coded(Encoding):
    """A sender may pick a step for each message, and the message says which."""

    def __init__(self, precision_ms: float) -> None:
        """`precision_ms` is the step by default."""
        self._precision_ms = precision_ms

    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        """Use the greatest step of the form 2ᵏ × `precision_ms` that is at most `step_ms`."""
        is_known = np.isfinite(values)
        has_gaps = not is_known.all()
        exponent = self._exponent(step_ms, values[is_known] if has_gaps else values)
        steps = np.rint(values / math.ldexp(self._precision_ms, exponent)).tolist()
        if has_gaps:  # then 0 stands for NaN
            numbers = [1 + golomb.folded(int(k)) if math.isfinite(k) else 0 for k in steps]
        else:
            numbers = [golomb.folded(int(k)) for k in steps]
        order = golomb.best_order(numbers)
        header = golomb.folded(exponent), 2 * order + has_gaps
        words = [golomb.word(number, _HEADER_ORDER) for number in header]
        words += [golomb.word(number, order) for number in numbers]
        return golomb.to_bytes("".join(words))

    def decode(self, bodies: Sequence[bytes]) -> Floats:
        return np.array([_decode(body, self._precision_ms) for body in bodies])

    def size_bytes(self, body: bytes, count: int) -> int:
        words = golomb.WordReader(body)
        _, order_and_gaps = words.read(_HEADER_ORDER, count=2)
        words.read(order_and_gaps // 2, count)
        return words.bytes_read

    def pack(self, values: Floats, precision: float) -> bytes:
        return self.encode(values, 2 * precision)

    def unpack(self, body: bytes, count: int) -> Floats:
        return self.decode([body])[0]

    def _exponent(self, step_ms: float | None, values: Floats) -> int:
        exponent = math.floor(math.log2(step_ms / self._precision_ms) + 1e-9) if step_ms else 0
        _, largest_bits = math.frexp(np.abs(values).max(initial=0))
        _, precision_bits = math.frexp(self._precision_ms)
        return max(exponent, largest_bits - precision_bits - _MOST_BITS)


@lru_cache(_RECENT_MESSAGES)  # a sender and all its neighbours decode the same bytes
def _decode(body: bytes, precision_ms: float) -> Floats:
    words = golomb.WordReader(body)
    exponent, order_and_gaps = words.read(_HEADER_ORDER, count=2)
    order, has_gaps = divmod(order_and_gaps, 2)
    numbers = words.read(order)
    steps: Sequence[float]
    if has_gaps:
        steps = [golomb.unfolded(number - 1) if number else math.nan for number in numbers]
    else:
        steps = [golomb.unfolded(number) for number in numbers]
    step_ms = math.ldexp(precision_ms, golomb.unfolded(exponent))
    return frozen(np.array(steps, dtype=float) * step_ms)
