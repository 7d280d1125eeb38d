"""How the rival filters' measurements and vectors become bytes, in each `consensus.encoding`.

    encoding    a measurement                                  a vector
    floats      a float                                        floats
    delta8      a float32                                      its change since the last message
    coded       its change from what training predicts         its change since the last message

The agents' states differ, so a measurement cannot be coded against the current prediction.
"""

import numpy as np

from distkkf.consensus.protocol import coded_step_ms
from distkkf.schemes.context import CommonKnowledge
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.coded import Coded
from distkkf.transport.encoding import ENCODINGS, Encoding

ENCODINGS_OF_CHANGES = ("delta8", "coded")


class Wire:
    """The encodings that all agents of a run use."""

    def __init__(self, knowledge: CommonKnowledge) -> None:
        name = knowledge.settings.encoding
        self.sends_changes = name in ENCODINGS_OF_CHANGES
        self.vectors: Encoding
        self._values: Encoding
        self.rounding_ms2 = 0.0
        """The variance that rounding adds to a measurement."""
        self._origin_ms = np.zeros(knowledge.model.paths)
        if name == "coded":
            step_ms = coded_step_ms(knowledge.settings)
            self.vectors = self._values = Coded(step_ms)
            self.rounding_ms2 = step_ms**2 / 12
            self._origin_ms = knowledge.model.delays_ms(knowledge.first_state.trend)
        else:
            self.vectors = ENCODINGS[name]
            self._values = ENCODINGS["float32" if name == "delta8" else name]

    def write_values(self, paths: Ints, values_ms: Floats) -> bytes:
        if not len(paths):
            return b""
        return self._values.encode(values_ms - self._origin_ms[paths])

    def read_values(self, paths: Ints, body: bytes) -> Floats:
        return self._origin_ms[paths] + self._values.decode([body])[0]

    def values_bytes(self, body: bytes, count: int) -> int:
        """Return the length of the `count` measurements with which `body` starts."""
        return self._values.size_bytes(body, count) if count else 0
