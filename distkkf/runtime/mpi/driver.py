"""The driver of the MPI and UDP backends: agents on real processes.

The root is also the observer. It sends the deployment once. For each slot it sends every rank
the delays of that rank's own paths, and afterwards collects the reports. What happens in between is
in batches.py or udp/rank.py. Agents see none of this.
"""

import hashlib
from contextlib import closing
from functools import partial, reduce
from operator import add
from time import perf_counter
from typing import Any, NamedTuple, NoReturn

from threadpoolctl import threadpool_limits

from distkkf.arrays import Floats
from distkkf.plugins import load_sources, loaded_sources
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Driver, Meanwhile, SlotResult, StoredAgents
from distkkf.runtime.interrupt import StopRequest, stop_on_signal
from distkkf.runtime.mpi.batches import MpiRank
from distkkf.runtime.mpi.placement import place
from distkkf.runtime.mpi.rank import ANSWER, ORDER, Rank
from distkkf.runtime.mpi.team import Team
from distkkf.runtime.mpi.world import ROOT, World
from distkkf.snapshot import Bytes, NotStorable


class _Answer(NamedTuple):
    outcome: Any
    stop_requested: bool
    computing_s: float
    processor_s: float  # since the process began


class MpiDriver(Driver):
    """The root's side."""

    def __init__(
        self, team: Team, deployment: Deployment, stop: StopRequest, kind: type[Rank] = MpiRank
    ) -> None:
        self._team, self._stop = team, stop
        self._world = world = team.world
        self._placement = place(deployment.knowledge.graph, world.size)
        self._paths = [deployment.paths_of(agents) for agents in self._placement]
        world.broadcast((loaded_sources(), kind, self._placement))
        team.spread(deployment)
        world.watched = range(1, world.size)
        self._rank = kind(world, deployment, self._placement, team.cache)
        self.counts = self._rank.counts
        self._computing_s, self._processor_s = [0.0] * world.size, [0.0] * world.size
        self._started_s, self._waited_s = perf_counter(), world.waiting_s

    def run_slot(
        self, slot: int, delays_ms: Floats, meanwhile: Meanwhile = lambda: None
    ) -> SlotResult:
        def timed() -> None:
            started_s = _working_s(self._world)
            meanwhile()
            self._computing_s[ROOT] -= _working_s(self._world) - started_s

        self._team.meanwhile = timed
        results = self._on_all("run", [(slot, delays_ms[own]) for own in self._paths])
        meanwhile()
        return reduce(add, results)

    def store(self) -> list[StoredAgents]:
        """Ranks hold equal covariances, so each sends only the buffers that the root lacks."""
        own, others = self._rank.host.store(), range(1, self._world.size)
        held = {_digest(buffer): buffer for buffer in own.snapshot.buffers} if others else {}
        for rank in others:
            self._world.send(rank, ORDER, ("store", (set(held),)))
        parts = [self._world.receive(ANSWER, rank).outcome for rank in others]
        for part in parts:
            if isinstance(part, NotStorable):
                raise part
            buffers = part.snapshot.buffers
            buffers[:] = [held[each] if isinstance(each, bytes) else each for each in buffers]
        return [own, *parts]

    def restore(self, parts: list[StoredAgents], slot: int) -> None:
        needed = ([p for p in parts if set(p.agents) & set(own)] for own in self._placement)
        self._on_all("restore", [(theirs, slot) for theirs in needed])

    def describe(self, agents: tuple[str, ...]) -> dict[str, Any]:
        """Return the summary's account of the ranks. A rank's three times add up to the same."""
        world, elapsed_s = self._world, perf_counter() - self._started_s
        hosts = [member.host for member in world.members]
        observing_s = [self._team.dividing_s.get(rank, 0.0) for rank in range(world.size)]
        waited_s = world.waiting_s - self._waited_s
        observing_s[ROOT] = elapsed_s - self._computing_s[ROOT] - waited_s
        self._processor_s[ROOT] = world.processor_s
        return self._rank.describe() | {
            "mpi_library": self._world.library,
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

    def _on_all(self, task: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        world = self._world
        for rank in range(1, world.size):
            world.send(rank, ORDER, (task, arguments[rank]))
        world.flush()
        answers = [_carry_out(world, self._rank, task, arguments[ROOT], self._stop)]
        answers += [world.receive(ANSWER, rank) for rank in range(1, world.size)]
        for rank, answer in enumerate(answers):
            self._stop.made |= answer.stop_requested
            self._computing_s[rank] += answer.computing_s
            self._processor_s[rank] = answer.processor_s
        return [answer.outcome for answer in answers]


def host_agents(world: World) -> NoReturn:
    """The side of the other ranks."""
    with stop_on_signal(insist=False) as stop, threadpool_limits(1):
        team = Team(world)
        sources, kind, placement = world.broadcast()
        load_sources(sources)
        deployment = team.spread()
        world.watched = [ROOT] * (world.rank == 1)
        with closing(kind(world, deployment, placement, team.cache)) as rank:
            while True:
                task, arguments = world.receive(ORDER)
                world.send(ROOT, ANSWER, _carry_out(world, rank, task, arguments, stop))


def _carry_out(
    world: World, rank: Rank, task: str, arguments: tuple[Any, ...], stop: StopRequest
) -> _Answer:
    started_s = _working_s(world)
    tasks: dict[str, Any] = {
        "run": rank.run_slot,
        "store": partial(_stored, rank),
        "restore": rank.host.restore,
    }
    try:
        outcome = tasks[task](*arguments)
    except NotStorable as error:
        outcome = error
    return _Answer(outcome, stop.made, _working_s(world) - started_s, world.processor_s)


def _working_s(world: World) -> float:
    """Read a clock that stands still while the rank waits."""
    return perf_counter() - world.waiting_s


def _stored(rank: Rank, held: set[bytes]) -> StoredAgents:
    """A buffer that the root holds is replaced by its digest."""
    part = rank.host.store()
    buffers: list[Any] = part.snapshot.buffers
    buffers[:] = [digest if (digest := _digest(each)) in held else each for each in buffers]
    return part


def _digest(buffer: Bytes) -> bytes:
    return hashlib.sha256(buffer.data).digest()
