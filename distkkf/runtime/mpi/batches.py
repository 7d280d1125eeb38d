"""One rank's part in a slot: it passes messages among its agents, and to other ranks in batches.

Messages take no time, and the clock moves only when none is under way. So time is logical, and a
busy machine cannot make a live agent look dead. A slot runs in one of two ways.

*Freely*, where the order of arrival cannot matter. Each rank goes as far as its messages let it.
One with nothing to do tells the root how many batches it has sent and received, and the root ends
the slot when these counts match.

*In waves*, under faults or timers. What is sent in one wave is delivered in the next, by the order
of the senders. So the outcome depends neither on the machine nor on the number of ranks.
"""

import math
from collections import defaultdict
from dataclasses import replace
from operator import itemgetter
from time import perf_counter
from typing import NamedTuple

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.mpi.orders import FIRST_SLOT_TAG
from distkkf.runtime.mpi.rank import Rank
from distkkf.runtime.mpi.world import ROOT, Message, World
from distkkf.support.arrays import Floats
from distkkf.transport.channel import longest_wait_ms

_BATCH, _IDLE, _QUIET, _WAVE = range(FIRST_SLOT_TAG, FIRST_SLOT_TAG + 4)

# A rank whose agents still wait is not idle unless they have waited this long.
_STUCK_AFTER_S = 0.05
_LEAST_TICKS_BY_DEADLINE = 200
_DELIVERIES_BETWEEN_POLLS = 64
_AT_ONCE = -math.inf  # in place of the next timer, while messages are under way

Delivery = tuple[int, int, bytes, int]  # sender, receiver, message, wire bytes


class _Idle(NamedTuple):
    """A rank's report that it has nothing to do."""

    sent: list[int]  # batches, by the other rank
    received: list[int]
    next_timer_ms: float


class MpiRank(Rank):
    """A rank whose agents' messages go by MPI, on a logical clock."""

    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        super().__init__(world, deployment, placement)
        scheme = deployment.scheme
        timeouts = deployment.knowledge.timeouts
        is_timed = deployment.has_faults or timeouts or scheme.uses_timers
        self._in_waves = is_timed or scheme.depends_on_order
        self._rank_of = {agent: rank for rank, agents in enumerate(placement) for agent in agents}
        # What the agents have sent and nobody has taken yet, by the receiver's rank.
        self._outgoing: defaultdict[int, list[Delivery]] = defaultdict(list)

        # Where the only timers are those of repeats, the clock moves by at least a tick. One wave
        # then fires all that are due, and not each its own.
        self._tick_ms = 0.0
        self._deadline_ms = math.inf
        if timeouts and not scheme.uses_timers:
            latency_ms = deployment.knowledge.graph.longest_latency_ms
            longest_tick_ms = timeouts.deadline_ms / _LEAST_TICKS_BY_DEADLINE
            self._tick_ms = min(longest_wait_ms(latency_ms), longest_tick_ms)
            self._deadline_ms = timeouts.deadline_ms

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        started_s = perf_counter()
        self.host.wall_ms = lambda: 1e3 * (perf_counter() - started_s)
        self.host.begin(slot, delays_ms)
        self._now_ms = 0.0
        self._wake()
        if self._in_waves:
            self._run_in_waves()
        else:
            next_timer_ms = self._run_freely()
            if next_timer_ms < math.inf:  # a plug-in has set a timer without declaring that it does
                self._run_in_waves()
        # The logical clock says nothing of how long it took.
        return replace(self.host.end(), agree_ms=1e3 * (self._busy_until_s - started_s))

    def _run_freely(self) -> float:
        """Work until no message is left on any rank. Return the time of the next timer."""
        world = self._world
        self._sent = [0] * world.size
        self._received = [0] * world.size
        self._local: list[Delivery] = []  # from this rank's own agents
        self._idle: dict[int, _Idle] = {}  # on the root: each rank's latest report
        self._has_reported = False
        early = world.release(_BATCH, _IDLE, _QUIET)  # from ranks that began sooner
        self._dispatch()
        while True:
            message = early.pop(0) if early else self._work_until_message()
            if message is None:
                return self._announce_quiet()
            rank, tag, body = message
            if tag == _BATCH:
                self._take_batch(rank, body)
            elif tag == _IDLE:
                self._idle[rank] = body
            elif tag == _QUIET:
                self.synchronizations += 1
                return body
            else:
                world.hold(message)

    def _work_until_message(self) -> Message | None:
        """Return the next message from a rank, or None if this is the root and all are quiet."""
        world = self._world
        while self._local:
            # Another rank's batch comes first: that rank may be waiting for the answer.
            if message := world.poll():
                return message
            self._deliver(self._local[:_DELIVERIES_BETWEEN_POLLS])
            del self._local[:_DELIVERIES_BETWEEN_POLLS]
            self._dispatch()
        if not self._has_reported:
            if not self._are_all_done() and (message := world.wait(_STUCK_AFTER_S)):
                return message
            self._report_idle()
        if world.rank == ROOT and _is_quiet(self._idle, world.size):
            return None
        return world.wait()

    def _take_batch(self, rank: int, batch: list[Delivery]) -> None:
        self._received[rank] += 1
        self._has_reported = False
        # The answer to half of it goes first, or two ranks would only take turns.
        if half := len(batch) // 2:
            self._deliver(batch[:half])
            self._dispatch()
        self._deliver(batch[half:])
        self._dispatch()

    def _dispatch(self) -> None:
        """Send each other rank its batch, and queue this rank's own."""
        world = self._world
        while self._outgoing:
            rank, batch = self._outgoing.popitem()
            if rank == world.rank:
                self._local += batch
            else:
                world.send(rank, _BATCH, batch)
                self._sent[rank] += 1

    def _report_idle(self) -> None:
        report = _Idle(self._sent, self._received, self._next_timer_ms())
        self._has_reported = True
        if self._world.rank == ROOT:
            self._idle[ROOT] = report
        else:
            self._world.send(ROOT, _IDLE, report)

    def _announce_quiet(self) -> float:
        next_ms = min(report.next_timer_ms for report in self._idle.values())
        for rank in range(1, self._world.size):
            self._world.send(rank, _QUIET, next_ms)
        self.synchronizations += 1
        return next_ms

    def _run_in_waves(self) -> None:
        while True:
            arrived, next_ms = self._exchange()
            if next_ms == math.inf:
                return
            if next_ms == _AT_ONCE:
                self._deliver(sorted(arrived, key=itemgetter(0)))
                continue
            ticked_ms = self._now_ms + self._tick_ms
            self._now_ms = max(next_ms, ticked_ms) if ticked_ms < self._deadline_ms else next_ms
            self._wake()

    def _exchange(self) -> tuple[list[Delivery], float]:
        """Return this rank's messages, and the next timer of all ranks.

        It takes log₂ R steps among R ranks. In each, a rank passes on the batches whose distance to
        their rank has that step's bit set.
        """
        world = self._world
        batches = self._outgoing
        next_ms = _AT_ONCE if batches else self._next_timer_ms()
        step = 1
        while step < world.size:
            moving = [rank for rank in batches if (rank - world.rank) % world.size & step]
            onward = {rank: batches.pop(rank) for rank in moving}
            world.send((world.rank + step) % world.size, _WAVE, (onward, next_ms))
            theirs, their_next_ms = world.receive(_WAVE, (world.rank - step) % world.size)
            for rank, batch in theirs.items():
                batches[rank] += batch
            next_ms = min(next_ms, their_next_ms)
            step *= 2
        self.synchronizations += 1
        return batches.pop(world.rank, []), next_ms

    def _wake(self) -> None:
        """Fire the timers that are due, and take what the agents have to send."""
        for me, session in self.host.sessions.items():
            if session.wake_at_ms <= self._now_ms and me not in self.host.down:
                session.wake(self._now_ms)
            self._post(me)
        if self._now_ms == 0 or self._outgoing:
            self._busy_until_s = perf_counter()

    def _deliver(self, deliveries: list[Delivery]) -> None:
        host = self.host
        sessions = host.sessions
        for sender, receiver, message, wire_bytes in deliveries:
            host.deliver(sender, receiver, message, wire_bytes, self._now_ms)
            if receiver in sessions and sessions[receiver].outbox:
                self._post(receiver)
        self._busy_until_s = perf_counter()

    def _post(self, me: int) -> None:
        """Move an agent's outbox into the batches."""
        host = self.host
        batches = self._outgoing
        rank_of = self._rank_of
        outbox = host.sessions[me].outbox
        for outgoing in outbox:
            routes, wire_bytes = host.launch(me, outgoing, self._now_ms)
            message = outgoing[1]
            for receiver, _, drop in routes:
                if drop is None:
                    batches[rank_of[receiver]].append((me, receiver, message, wire_bytes))
                else:
                    host.drop(me, receiver, message, wire_bytes, drop, self._now_ms)
        outbox.clear()

    def _are_all_done(self) -> bool:
        for session in self.host.sessions.values():  # noqa: SIM110 (quicker than a generator)
            if math.isnan(session.done_at_ms):
                return False
        return True


def _is_quiet(idle: dict[int, _Idle], size: int) -> bool:
    """Whether every rank is idle, and every batch that was sent has been received."""
    if len(idle) < size:
        return False
    return all(
        idle[sender].sent[receiver] == idle[receiver].received[sender]
        for sender in range(size)
        for receiver in range(size)
    )
