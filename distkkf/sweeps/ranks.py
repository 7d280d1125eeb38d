"""Workers on the ranks of an MPI job.

Only the root reads the input, prints and writes. Every rank, the root too, runs its cells in a
worker process: the rank stays free to answer, and outlives a cell that takes its process down.
"""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import NoReturn

from distkkf.results.cell import Outcome
from distkkf.runtime.interrupt import stop_on_signal
from distkkf.runtime.mpi.world import FIRST_FREE_TAG, ROOT, World
from distkkf.sweeps.cell_request import CellRequest
from distkkf.sweeps.pool import NAP_S, LocalWorker, Worker


class _RemoteWorker:
    def __init__(self, world: World, rank: int, inbox: dict[int, Outcome]) -> None:
        self._world = world
        self._rank = rank
        self._inbox = inbox  # shared: a poll takes in the answers of all ranks

    def start(self, request: CellRequest) -> None:
        self._world.send(self._rank, FIRST_FREE_TAG, request.to_line())

    def poll(self) -> Outcome | None:
        while message := self._world.poll():
            rank, _, outcome = message
            self._inbox[rank] = outcome
        return self._inbox.pop(self._rank, None)


@contextmanager
def rank_workers(job: AbstractContextManager[World | None]) -> Iterator[list[Worker]]:
    """Give the root one worker a rank. The others serve until it leaves the block, and get none."""
    with job as world:
        if world is None:
            yield []
            return
        inbox: dict[int, Outcome] = {}
        with closing(LocalWorker()) as own:
            yield [own, *(_RemoteWorker(world, rank, inbox) for rank in range(1, world.size))]


def serve_cells(world: World) -> NoReturn:
    # The launcher passes a signal to every rank, and the root decides what follows.
    with stop_on_signal(insist=False), closing(LocalWorker()) as worker:
        busy = False
        while True:
            if message := world.poll():
                _, _, line = message
                worker.start(CellRequest.from_line(line))
                busy = True
            if busy and (outcome := worker.poll()):
                world.send(ROOT, FIRST_FREE_TAG, outcome)
                busy = False
            time.sleep(NAP_S)
