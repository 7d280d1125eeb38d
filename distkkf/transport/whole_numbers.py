"""Rounded innovations in few bits: Elias's gamma code, which is golomb.py's of order 0.

The values 0, 1, -1, lost, 2, -2, 3, ... are numbered from 0. So 0 takes one bit, ±1 three, a lost
probe five, and a million 41.
"""

import math
from functools import lru_cache

import numpy as np

from distkkf.support.arrays import Floats
from distkkf.transport import golomb

_LOST = 3
_VALUES_KEPT = 1024


class WholeNumbers:
    """Packs whole numbers exactly. NaN is a lost probe."""

    def pack(self, values: Floats, precision: float) -> bytes:
        return golomb.to_bytes("".join(map(_word_of, values.tolist())))

    def unpack(self, body: bytes, count: int) -> Floats:
        numbers = golomb.WordReader(body).read(0, count)
        return np.array(list(map(_value_of, numbers)))


@lru_cache(_VALUES_KEPT)
def _word_of(value: float) -> str:
    if math.isnan(value):
        return golomb.word(_LOST, 0)
    number = golomb.folded(int(value))
    return golomb.word(number if number < _LOST else number + 1, 0)


@lru_cache(_VALUES_KEPT)
def _value_of(number: int) -> float:
    if number == _LOST:
        return math.nan
    return float(golomb.unfolded(number if number < _LOST else number - 1))
