"""Says whose rounds are traced, and adds to each round what only a host knows: bytes and time.

A round ends in the midst of an agent's work, with messages of that round and of the next still in
its outbox. So the agent notes how many of them belong to the round, and the meter reads its count
of bytes once those are launched. Nothing goes back to the agent.
"""

import math
from collections import deque
from collections.abc import Callable

from distkkf.runtime.deployment import Deployment
from distkkf.schemes.agent import Session
from distkkf.schemes.report import RoundCost
from distkkf.schemes.round_log import RoundLog

# Tracing a round takes a prediction of every path. These limit the slot that is traced unasked,
# and those whose messages are logged.
_SMALL_NETWORK = 50_000  # agents × paths
_LARGE_NETWORK = 250_000
_ROUNDS_IF_SMALL = 100
_ROUNDS_OTHERWISE = 40
_AGENTS_IF_LARGE = 9


def new_round_log(deployment: Deployment, slot: int, agent: int) -> RoundLog | None:
    """Return a log for an agent's rounds, if they are traced in this slot."""
    is_logged = slot in deployment.message_slots
    if slot in deployment.convergence_slots:
        return RoundLog(None, is_logged)
    if slot != deployment.traced_slot and not is_logged:
        return None
    agents = len(deployment.knowledge.graph)
    size = agents * deployment.knowledge.model.paths
    if size > _LARGE_NETWORK and agent % math.ceil(agents / _AGENTS_IF_LARGE):
        return RoundLog(0, is_logged) if is_logged else None
    return RoundLog(_ROUNDS_IF_SMALL if size <= _SMALL_NETWORK else _ROUNDS_OTHERWISE, is_logged)


class RoundMeter:
    """Follows one agent through a traced slot."""

    def __init__(self, log: RoundLog, session: Session, clock: Callable[[float], float]) -> None:
        """`clock` turns the agent's own time into the time since the slot's start."""
        self._log = log
        self._session = session
        self._clock = clock
        self._launched = 0  # messages, one for each receiver
        self._wire_bytes = 0
        # Rounds that have ended: the count of messages that completes each, its number, its time.
        self._waiting: deque[tuple[int, int, float]] = deque()
        self._costs: dict[int, RoundCost] = {}  # a talk that starts again overwrites them
        self._note_rounds(0.0)

        # Wrapping this one session leaves the drivers, and all other slots, without a check.
        receive, wake = session.receive, session.wake

        def metered_receive(sender: int, message: bytes, now_ms: float) -> None:
            receive(sender, message, now_ms)
            self._note_rounds(now_ms)

        def metered_wake(now_ms: float) -> None:
            wake(now_ms)
            self._note_rounds(now_ms)

        vars(session).update(receive=metered_receive, wake=metered_wake)

    def note_sent(self, receivers: int, wire_bytes: int) -> None:
        """Count one entry of the outbox. `wire_bytes` is that of all its copies."""
        self._launched += receivers
        self._wire_bytes += wire_bytes
        self._settle(self._launched)

    def close(self) -> dict[int, RoundCost]:
        """Return each round's cost. One that is recorded after the talk has the whole slot's."""
        self._note_rounds(self._own_ms)
        self._settle(math.inf)
        del self._session.receive, self._session.wake  # or a cycle would keep it in memory
        return self._costs

    def _note_rounds(self, own_ms: float) -> None:
        self._own_ms = own_ms
        for number, unsent in self._log.take_ends():
            complete_at = self._launched + self._session.upkeep_frames + unsent
            self._waiting.append((complete_at, number, self._clock(own_ms)))
        self._settle(self._launched)

    def _settle(self, launched: float) -> None:
        while self._waiting and self._waiting[0][0] <= launched:
            _, number, time_ms = self._waiting.popleft()
            self._costs[number] = RoundCost(self._wire_bytes, time_ms)
