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

from distkkf.arrays import Floats
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.mpi.orders import FIRST_SLOT_TAG
from distkkf.runtime.mpi.rank import Rank
from distkkf.runtime.mpi.world import ROOT, Message, World
from distkkf.transport.channel import longest_wait_ms

_BATCH, _IDLE, _QUIET, _WAVE = range(FIRST_SLOT_TAG, FIRST_SLOT_TAG + 4)

# A rank whose agents still wait is not idle unless they have waited this long.
_STUCK_AFTER_S = 0.05
_LEAST_TICKS_BY_DEADLINE = 200
_DELIVERIES_BETWEEN_POLLS = 64

Delivery = tuple[int, int, bytes, int]  # sender, receiver, message, wire bytes


class _Idle(NamedTuple):
    sent: list[int]  # batches, by the other rank
    received: list[int]
    next_timer_ms: float


class MpiRank(Rank):
    def __init__(self, world: World, deployment: Deployment, placement: list[list[int]]) -> None:
        super().__init__(world, deployment, placement)
        scheme = deployment.scheme
        self._rank_of = {agent: rank for rank, agents in enumerate(placement) for agent in agents}
        is_timed = deployment.has_faults or deployment.knowledge.timeouts or scheme.uses_timers
        self._in_waves = is_timed or scheme.depends_on_order
        self._outgoing: defaultdict[int, list[Delivery]] = defaultdict(list)  # by rank, this too
        # Where the only timers are those of repeats, one tick fires all that are then due.
        self._tick_ms, self._deadline_ms = 0.0, math.inf
        if (timeouts := deployment.knowledge.timeouts) and not scheme.uses_timers:
            graph, self._deadline_ms = deployment.knowledge.graph, timeouts.deadline_ms
            latency_ms = max((float(graph.latency_ms[edge]) for edge in graph.edges), default=0.0)
            self._tick_ms = min(
                longest_wait_ms(latency_ms), timeouts.deadline_ms / _LEAST_TICKS_BY_DEADLINE
            )

    def run_slot(self, slot: int, delays_ms: Floats) -> SlotResult:
        started_s = perf_counter()
        self._begin(slot, delays_ms)
        self._now_ms = 0.0
        self._wake()
        if self._in_waves or self._run_freely() < math.inf:
            self._run_in_waves()
        return replace(self.host.end(), agree_ms=1e3 * (self._busy_until_s - started_s))

    def _run_freely(self) -> float:
        """Work until no message is left on any rank. Return the time of the next timer."""
        world, outgoing, here = self._world, self._outgoing, self._world.rank
        sent, received = [0] * world.size, [0] * world.size
        idle: dict[int, _Idle] = {}  # on the root: each rank's latest counts
        early, reported = world.release(_BATCH, _IDLE, _QUIET), False
        queue: list[Delivery] = []  # from this rank's own agents
        rest: list[Delivery] = []  # of the last batch
        message: Message | None
        while True:
            while outgoing:
                rank, batch = outgoing.popitem()
                if rank == here:
                    queue += batch
                else:
                    world.send(rank, _BATCH, batch)
                    sent[rank] += 1
            if rest:
                self._deliver(rest)
                rest = []
                continue
            if early:
                message = early.pop(0)
            elif queue:
                # Another rank's batch comes first: that rank may be waiting for the answer.
                if not (message := world.poll()):
                    self._deliver(queue[:_DELIVERIES_BETWEEN_POLLS])
                    del queue[:_DELIVERIES_BETWEEN_POLLS]
                    continue
            elif reported:
                if here == ROOT and _is_quiet(idle, world.size):
                    return self._announce_quiet(idle)
                message = world.wait()
            elif self._are_all_done() or not (message := world.wait(_STUCK_AFTER_S)):
                idle[here], reported = _Idle(sent, received, self._next_timer_ms()), True
                if here != ROOT:
                    world.send(ROOT, _IDLE, idle[here])
                continue
            assert message
            rank, tag, body = message
            if tag == _BATCH:
                received[rank] += 1
                reported = False
                if len(body) > 1:
                    # The answer to half of it goes first, or two ranks would only take turns.
                    body, rest = body[: len(body) // 2], body[len(body) // 2 :]
                self._deliver(body)
            elif tag == _IDLE:
                idle[rank] = body
            elif tag == _QUIET:
                self.synchronizations += 1
                return body
            else:
                world.hold(message)

    def _announce_quiet(self, idle: dict[int, _Idle]) -> float:
        next_ms = min(each.next_timer_ms for each in idle.values())
        for rank in range(1, self._world.size):
            self._world.send(rank, _QUIET, next_ms)
        self.synchronizations += 1
        return next_ms

    def _run_in_waves(self) -> None:
        while True:
            arrived, next_ms = self._exchange()
            if next_ms == math.inf:
                return
            if next_ms == -math.inf:
                self._deliver(sorted(arrived, key=itemgetter(0)))
            else:
                ticked_ms = self._now_ms + self._tick_ms
                self._now_ms = max(next_ms, ticked_ms if ticked_ms < self._deadline_ms else 0.0)
                self._wake()

    def _exchange(self) -> tuple[list[Delivery], float]:
        """Return this rank's messages, and the next timer of all: -inf if any message was sent.

        It takes log₂ R steps among R ranks. A batch moves by one bit of its distance in each.
        """
        world, batches = self._world, self._outgoing
        here, size, distance = world.rank, world.size, 1
        next_ms = -math.inf if batches else self._next_timer_ms()
        while distance < size:
            onward = {k: batches.pop(k) for k in list(batches) if (k - here) % size & distance}
            world.send((here + distance) % size, _WAVE, (onward, next_ms))
            theirs, their_next_ms = world.receive(_WAVE, (here - distance) % size)
            for rank, batch in theirs.items():
                batches[rank] += batch
            next_ms, distance = min(next_ms, their_next_ms), 2 * distance
        self.synchronizations += 1
        return batches.pop(here, []), next_ms

    def _wake(self) -> None:
        for me, session in self._sessions.items():
            if session.wake_at_ms <= self._now_ms and me not in self.host.faults.now.down:
                session.wake(self._now_ms)
            self._post(me)
        if not self._now_ms or self._outgoing:
            self._busy_until_s = perf_counter()

    def _deliver(self, deliveries: list[Delivery]) -> None:
        sessions, now_ms, host = self._sessions, self._now_ms, self.host
        down, ledger = host.faults.now.down, host.ledger
        for sender, receiver, message, wire_bytes in deliveries:
            if receiver in down:
                host.faults.drop(sender, receiver, wire_bytes)
            else:
                ledger.delivered_bytes[receiver] += wire_bytes
                session = sessions[receiver]
                session.receive(sender, message, now_ms)
                if session.outbox:
                    self._post(receiver)
        self._busy_until_s = perf_counter()

    def _post(self, me: int) -> None:
        outbox, batches, rank_of = self._sessions[me].outbox, self._outgoing, self._rank_of
        for outgoing in outbox:
            routes, wire_bytes = self.host.launch(me, outgoing, self._now_ms)
            for receiver, _, arrives in routes:
                if arrives:
                    batches[rank_of[receiver]].append((me, receiver, outgoing[1], wire_bytes))
                else:
                    self.host.faults.drop(me, receiver, wire_bytes)
        outbox.clear()

    def _are_all_done(self) -> bool:
        for session in self._sessions.values():  # noqa: SIM110 (quicker than a generator)
            if math.isnan(session.done_at_ms):
                return False
        return True


def _is_quiet(idle: dict[int, _Idle], size: int) -> bool:
    """Whether every rank is idle, and every batch that was sent has been received."""
    if len(idle) < size:
        return False
    sent = zip(*(idle[rank].sent for rank in range(size)), strict=True)
    return all(list(column) == idle[rank].received for rank, column in enumerate(sent))
