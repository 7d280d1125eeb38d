"""One sender's successive vectors, in any encoding."""

import numpy as np

from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen
from distkkf.transport.encoding import Encoding, Float64


class Stream:
    """The sender keeps one, and each receiver one for that sender. All then hold the same `value`.

    A lossy encoding carries the change from `value`. So each message mends the rounding of the one
    before it, and the errors shrink as the vectors converge.
    """

    def __init__(self, encoding: Encoding, length: int) -> None:
        self._encoding = encoding
        self._sends_changes = not isinstance(encoding, Float64)
        self.value: Floats = frozen(np.zeros(length))
        """What the receivers now hold."""

    def encode(self, values: Floats, step_ms: float | None = None) -> bytes:
        """Return the next message. Only the encoding "coded" takes a step."""
        values = np.asarray(values, dtype=float)
        if values.shape != self.value.shape:
            raise ValueError(f"this stream takes the shape {self.value.shape}, not {values.shape}")
        sent = values - self.value if self._sends_changes else values
        body = self._encoding.encode(sent, step_ms)
        self.decode(body)
        return body

    def decode(self, body: bytes | None) -> Floats:
        """Take the sender's next message, and return `value`. None is silence."""
        if body is not None:
            [sent] = self._encoding.decode([body])
            if sent.shape != self.value.shape:
                raise ValueError(f"this stream takes {len(self.value)} values, not {len(sent)}")
            self.value = frozen(self.value + sent if self._sends_changes else sent)
        return self.value
