"""How much later a peer's answers come than the topology says.

A real network, or a busy host, can take far longer than its topology, and messages that come too
soon slow it further. So there a message that wants an answer carries a time stamp, and the answer
returns it. As in TCP, a repeat waits for the round trip so measured, and each repeat doubles the
margin until the next measurement. On a simulated network the lag is zero.
"""

from distkkf.transport.datagrams import Pacing

_FIRST_MARGIN_MS = 200.0  # until an answer has come
_LEAST_DOUBLED_MS = 1.0
# A margin that no measurement supports is at most this long, and this share of the deadline.
_LONGEST_GUESS_MS, _LONGEST_GUESS_SHARE = 1000.0, 1 / 16
_MARGIN_IN_LAGS = 2.0  # as the next answer may be later still
_MESSAGES_IN_A_LAG = 3  # at most
_KEPT_SHARE = 0.8  # of the lag, at each answer that is quicker


class Lag:
    """What an agent adds to its waits for one peer. It outlasts the slot."""

    def __init__(self, pacing: Pacing) -> None:
        self._pacing = pacing
        self.is_real = pacing.is_real
        self._lag_ms = 0.0
        self.is_known = not pacing.is_real
        self.margin_ms = 0.0
        """What a repeat waits beyond the time that an answer should take."""
        if not self.is_known:
            self._guess_margin(_FIRST_MARGIN_MS)

    @property
    def pause_ms(self) -> float:
        """What to add to the interval between two messages, so that each gathers more records."""
        return self._lag_ms / _MESSAGES_IN_A_LAG

    def measure(self, late_ms: float) -> None:
        """Rise at once and fall slowly: too short a wait costs messages, too long a one time."""
        late_ms = max(late_ms, 0.0)
        self._lag_ms = max(late_ms, _KEPT_SHARE * self._lag_ms + (1 - _KEPT_SHARE) * late_ms)
        self.margin_ms = _MARGIN_IN_LAGS * self._lag_ms
        self.is_known = True

    def note_repeat(self) -> None:
        if self.is_real:
            self._guess_margin(max(2 * self.margin_ms, _LEAST_DOUBLED_MS))

    def _guess_margin(self, margin_ms: float) -> None:
        longest_ms = min(_LONGEST_GUESS_MS, _LONGEST_GUESS_SHARE * self._pacing.deadline_ms)
        self.margin_ms = max(self.margin_ms, min(margin_ms, longest_ms))
