"""Array types, and the random streams that a seed gives."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]


class RandomStream(IntEnum):
    """What a draw is for. Streams are independent, so one setting never shifts another's draws."""

    DELAYS = 0
    PROBES = 1
    TRAINING = 2
    FAULTS = 3
    JITTER = 4
    GRAPH = 5
    TUNING = 6
    CHURN = 7
    SKEW = 8
    AGENTS = 9
    LOAD = 10
    PROBE_LOSS = 11


def generator(seed: int, stream: RandomStream, *key: int) -> np.random.Generator:
    """Return the generator of one stream, or of the part of it that `key` names."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))
