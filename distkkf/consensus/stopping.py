"""When to stop averaging, decided by the agents alone.

The graph's convergence rate gives a first number of rounds. After those, the agents bound their
error. An averaging protocol conserves a mass: the mean of the agents' masses m is the answer. Let
s be the value that an agent sent last, and x its estimate. For any agents i and j,

    |x_i - m_j| ≤ |x_i - s_i| + (the gaps in s along the tree from i to j) + |s_j - m_j|

and so the largest of these bounds every |x_i - mean m|. Each piece is known to one agent, and one
echo of one number adds them up. The root then says "done", or how many more rounds to run.
"""

import math
import struct

from distkkf.consensus.echo import echo
from distkkf.consensus.protocol import SHARE_OF_TOLERANCE
from distkkf.scenario.schema import ConsensusSettings
from distkkf.transport.labels import STOPPING
from distkkf.transport.mailbox import Conversation, Mailbox

# The root's verdict is one of these, or else the number of further rounds.
REACHED = 0
FAILED = -1

_REACH = struct.Struct("<f")  # the largest sum of gaps from an agent down to one below it
_VERDICT = struct.Struct("<i")
_LARGEST_REACH_MS = 1e38  # fits a float32
_FASTEST_RATE = 1e-3
_CHECKS_WITHOUT_PROGRESS = 3


class Stopping:
    """One agent's part in stopping one consensus."""

    def __init__(self, settings: ConsensusSettings, rate: float) -> None:
        """`rate` is the factor by which the error is expected to shrink each round."""
        self._settings = settings
        self._log_rate = math.log(min(max(rate, _FASTEST_RATE), 1 - 1e-9))
        self._target_ms = settings.tolerance_ms * SHARE_OF_TOLERANCE
        self._best_bound_ms = math.inf
        self._idle_checks = 0

    def first_rounds(self, spread_ms: float) -> int:
        return min(self._rounds_to_shrink(spread_ms / self._target_ms), self._settings.max_rounds)

    def check(
        self, mailbox: Mailbox, own_gap_ms: float, parent_gap_ms: float, rounds: int
    ) -> Conversation[int]:
        """Return REACHED, FAILED or the number of further rounds, after `rounds` so far."""

        def merge(reports: list[bytes]) -> bytes:
            below_ms = max([own_gap_ms, *(_REACH.unpack(report)[0] for report in reports)])
            reach_ms = below_ms + parent_gap_ms
            # Written so that NaN counts as far.
            return _REACH.pack(reach_ms if reach_ms < _LARGEST_REACH_MS else _LARGEST_REACH_MS)

        def decide(report: bytes) -> bytes:
            [reach_ms] = _REACH.unpack(report)
            bound_ms = 2 * reach_ms  # from one agent up to the root, and down to another
            return _VERDICT.pack(self._verdict(bound_ms, rounds))

        decision = yield from echo(mailbox, STOPPING, merge, decide)
        [verdict] = _VERDICT.unpack(decision)
        return verdict

    def _verdict(self, bound_ms: float, rounds: int) -> int:
        if bound_ms <= self._target_ms:
            return REACHED
        if bound_ms < 0.9 * self._best_bound_ms:
            self._best_bound_ms = bound_ms
            self._idle_checks = 0
        else:
            self._idle_checks += 1
        rounds_left = self._settings.max_rounds - rounds
        if self._idle_checks == _CHECKS_WITHOUT_PROGRESS or not rounds_left:
            # Rounding errors set a floor that more rounds cannot lower.
            return REACHED if bound_ms <= self._settings.tolerance_ms else FAILED
        # Aim a little beyond the target: another check costs more time than a round does.
        return min(self._rounds_to_shrink(2 * bound_ms / self._target_ms), rounds_left)

    def _rounds_to_shrink(self, factor: float) -> int:
        return max(1, math.ceil(math.log(max(factor, 1.0)) / -self._log_rate))
