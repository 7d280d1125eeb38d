"""When an agent may take another's silence for an answer.

Where no message is lost and no agent fails, a message that has not come by some time was never
sent. So a round in which agents may stay silent runs by the clock:

    | all send |  every message arrives  | listening ends |  all clocks pass that  | next round

Each agent works the times out from the rounds that have passed, so no message carries a number.
"""

from typing import NamedTuple

_TIMER_ERROR_MS = 1e-6


class Lossless(NamedTuple):
    """Delivery over links that lose nothing, among agents that never fail."""

    slack_ms: float  # the most that a short message takes beyond its route's latency
    ms_per_byte: float = 0.0  # the most that each further byte adds to that
    skew_ms: float = 0.0  # the most that two agents' clocks differ
    is_broadcast: bool = False  # whether one transmission reaches several peers


class RoundTimes(NamedTuple):
    """One round, on each agent's own clock."""

    latest_start_ms: float  # what is sent later may not arrive in time
    listen_until_ms: float
    end_ms: float


def round_bytes_for(values: int) -> int:
    """Return room for two vectors of so many values as float64, and for a short header."""
    return 2 * 8 * values + 64


def round_times(
    links: Lossless, longest_latency_ms: float, message_bytes: int, rounds_passed: int
) -> RoundTimes:
    transit_ms = longest_latency_ms + links.slack_ms + message_bytes * links.ms_per_byte
    round_ms = links.skew_ms + transit_ms + links.skew_ms
    start_ms = rounds_passed * round_ms
    return RoundTimes(
        latest_start_ms=start_ms + links.skew_ms + _TIMER_ERROR_MS,
        listen_until_ms=start_ms + round_ms - links.skew_ms,
        end_ms=start_ms + round_ms,
    )
