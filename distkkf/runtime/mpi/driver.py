"""The driver of the MPI and UDP backends: agents on real processes.

The root is also the observer. It sends the deployment once. For each slot it sends every rank
the delays of that rank's own paths, and afterwards collects the reports. What happens in between is
in batches.py or udp/rank.py. Agents see none of this.
"""

import hashlib
from collections.abc import Callable
from contextlib import closing
from functools import reduce
from operator import add
from time import perf_counter
from typing import Any, NoReturn

from threadpoolctl import threadpool_limits

from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Driver, SlotResult, StoredAgents
from distkkf.runtime.interrupt import StopRequest, stop_on_signal
from distkkf.runtime.mpi.batches import MpiRank
from distkkf.runtime.mpi.orders import ANSWER, ORDER, Answer, Order, Task
from distkkf.runtime.mpi.placement import place
from distkkf.runtime.mpi.rank import Rank
from distkkf.runtime.mpi.team import Team
from distkkf.runtime.mpi.world import ROOT, World
from distkkf.support.arrays import Floats
from distkkf.support.plugins import load_sources, loaded_sources
from distkkf.support.snapshot import Bytes, NotStorable


class MpiDriver(Driver):
    """The root's side: it gives every rank its orders, itself too, and collects the answers."""

    def __init__(
        self, team: Team, deployment: Deployment, stop: StopRequest, kind: type[Rank] = MpiRank
    ) -> None:
        """`kind` says how the ranks carry their agents' messages."""
        world = team.world
        self._world = world
        self._team = team
        self._stop = stop
        self._others = range(1, world.size)
        self._placement = place(deployment.knowledge.graph, world.size)
        self._paths = [deployment.paths_of(agents) for agents in self._placement]

        world.broadcast((loaded_sources(), kind, self._placement))
        team.spread(deployment)
        world.watched = self._others
        self._rank = kind(world, deployment, self._placement)
        self._worker = _Worker(team, self._rank, stop)
        self.counts = self._rank.counts

        self._computing_s = [0.0] * world.size
        self._processor_s = [0.0] * world.size
        self._started_s = perf_counter()
        self._waited_before_s = world.waiting_s

    def begin_slot(self, slot: int, delays_ms: Floats) -> None:
        self._give([Order("run", (slot, delays_ms[paths])) for paths in self._paths])

    def finish_slot(self) -> SlotResult:
        return reduce(add, self._collect())

    def store(self) -> list[StoredAgents]:
        """Ranks hold equal covariances, so each sends only the buffers that the root lacks."""
        own = self._rank.host.store()
        if not self._others:
            return [own]
        by_digest = {_digest(buffer): buffer for buffer in own.snapshot.buffers}
        for rank in self._others:
            self._world.send(rank, ORDER, Order("store", (set(by_digest),)))
        parts = [self._world.receive(ANSWER, rank).outcome for rank in self._others]
        for part in parts:
            if isinstance(part, NotStorable):
                raise part
            buffers = part.snapshot.buffers
            buffers[:] = [by_digest[each] if isinstance(each, bytes) else each for each in buffers]
        return [own, *parts]

    def restore(self, parts: list[StoredAgents], slot: int) -> None:
        orders = []
        for agents in self._placement:
            needed = [part for part in parts if set(part.agents) & set(agents)]
            orders.append(Order("restore", (needed, slot)))
        self._give(orders)
        self._collect()

    def describe(self, agents: tuple[str, ...]) -> dict[str, Any]:
        """Return the summary's account of the ranks. A rank's three times add up to the same."""
        world = self._world
        elapsed_s = perf_counter() - self._started_s
        hosts = [member.host for member in world.members]
        observing_s = [self._team.observing_s.get(rank, 0.0) for rank in range(world.size)]
        waited_s = world.waiting_s - self._waited_before_s
        observing_s[ROOT] = elapsed_s - self._computing_s[ROOT] - waited_s
        self._processor_s[ROOT] = world.processor_s
        return self._rank.describe() | {
            "mpi_library": world.library,
            "hosts": list(dict.fromkeys(hosts)),
            "synchronizations": self._rank.synchronizations,
            "by_rank": [
                {
                    "host": hosts[rank],
                    "agents": [agents[agent] for agent in self._placement[rank]],
                    "computing_s": computing_s,
                    "observing_s": observing_s[rank],
                    "waiting_s": max(elapsed_s - computing_s - observing_s[rank], 0.0),
                    "processor_s": self._processor_s[rank],
                }
                for rank, computing_s in enumerate(self._computing_s)
            ],
        }

    def close(self) -> None:
        self._rank.close()

    def _give(self, orders: list[Order]) -> None:
        """Set the other ranks to work. The root's own order waits for `_collect`."""
        for rank in self._others:
            self._world.send(rank, ORDER, orders[rank])
        self._world.flush()
        self._own_order = orders[ROOT]

    def _collect(self) -> list[Any]:
        """Carry out the root's own order, and return every rank's outcome."""
        answers = [self._worker.carry_out(self._own_order)]
        answers += [self._world.receive(ANSWER, rank) for rank in self._others]
        for rank, answer in enumerate(answers):
            self._stop.made |= answer.stop_requested
            self._computing_s[rank] += answer.working_s
            self._processor_s[rank] = answer.processor_s
        return [answer.outcome for answer in answers]


def host_agents(world: World) -> NoReturn:
    """The side of the other ranks: carry out orders until the root ends the job."""
    with stop_on_signal(insist=False) as stop, threadpool_limits(1):
        team = Team(world)
        sources, kind, placement = world.broadcast()
        load_sources(sources)
        deployment = team.spread()
        if world.rank == 1:  # one rank is enough to say that the root has stalled
            world.watched = [ROOT]
        with closing(kind(world, deployment, placement)) as rank:
            worker = _Worker(team, rank, stop)
            while True:
                order = world.receive(ORDER)
                world.send(ROOT, ANSWER, worker.carry_out(order))


class _Worker:
    """Carries out one rank's orders, and times them."""

    def __init__(self, team: Team, rank: Rank, stop: StopRequest) -> None:
        self._team = team
        self._rank = rank
        self._stop = stop

    def carry_out(self, order: Order) -> Answer:
        world = self._team.world
        tasks: dict[Task, Callable[..., Any]] = {
            "run": self._rank.run_slot,
            "store": self._store,
            "restore": self._rank.host.restore,
            "observe": self._team.do_part,
        }
        started_s = perf_counter()
        waited_before_s = world.waiting_s
        outcome = tasks[order.task](*order.arguments)
        working_s = perf_counter() - started_s - (world.waiting_s - waited_before_s)
        return Answer(outcome, self._stop.made, working_s, world.processor_s)

    def _store(self, held_by_root: set[bytes]) -> StoredAgents | NotStorable:
        """A buffer that the root holds is replaced by its digest."""
        try:
            part = self._rank.host.store()
        except NotStorable as error:
            return error
        buffers: list[Any] = part.snapshot.buffers
        for at, digest in enumerate(map(_digest, buffers)):
            if digest in held_by_root:
                buffers[at] = digest
        return part


def _digest(buffer: Bytes) -> bytes:
    return hashlib.sha256(buffer.data).digest()
