"""Whole numbers of any size in few bits: Elias's gamma code.

The values 0, 1, -1, lost, 2, -2, 3, ... are numbered from 1. A number of b bits is written as b - 1
zeros and then those bits. So 0 takes one bit, ±1 three, a lost probe five, and a million 41.
"""

import math
from functools import lru_cache

import numpy as np

from distkkf.support.arrays import Floats

_LOST = 4
_WORDS_KEPT = 1024


class WholeNumbers:
    """Packs rounded innovations, which are mostly small."""

    def pack(self, values: Floats, precision: float) -> bytes:
        """Encode exactly, padded with zeros to whole bytes. NaN is a lost probe."""
        bits = "".join(map(_word_of, values.tolist()))
        size = (len(bits) + 7) // 8
        return int(bits.ljust(8 * size, "0") or "0", 2).to_bytes(size, "big")

    def unpack(self, body: bytes, count: int) -> Floats:
        bits = f"{int.from_bytes(body, 'big'):0{8 * len(body)}b}"
        values = []
        end = 0  # of the last word
        for _ in range(count):
            first = bits.index("1", end)
            zeros = first - end
            end = first + zeros + 1
            values.append(_value_of(bits[first:end]))
        return np.array(values)


@lru_cache(_WORDS_KEPT)
def _word_of(value: float) -> str:
    if math.isnan(value):
        number = _LOST
    else:
        number = 2 * int(value) if value > 0 else 1 - 2 * int(value)
        if number >= _LOST:
            number += 1
    return f"{number:0{2 * number.bit_length() - 1}b}"


@lru_cache(_WORDS_KEPT)
def _value_of(word: str) -> float:
    number = int(word, 2)
    if number == _LOST:
        return math.nan
    if number > _LOST:
        number -= 1
    size, negative = divmod(number, 2)
    return float(-size if negative else size)
