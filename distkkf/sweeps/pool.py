"""Hands cells to workers. Each worker is a process, so whatever ends it costs one cell only."""

import os
import select
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Protocol

from distkkf.results.cell import Outcome
from distkkf.runtime.interrupt import StopRequest
from distkkf.sweeps.cell_request import CellRequest

NAP_S = 0.01


class Worker(Protocol):
    """Runs one cell at a time, here or on another rank."""

    def start(self, request: CellRequest) -> None: ...

    def poll(self) -> Outcome | None:
        """Return the outcome of the cell that was started, once there is one."""


class LocalWorker:
    """Starts its process when it has work, and again after that process has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, request: CellRequest) -> None:
        if self._process is None or self._process.poll() is not None:
            self.close()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the parent to act on
            )
        assert self._process.stdin
        with suppress(BrokenPipeError):  # poll() reports its death
            self._process.stdin.write(request.to_line())
            self._process.stdin.flush()

    def poll(self) -> Outcome | None:
        process = self._process
        if process is None or process.stdout is None:
            return None
        readable, _, _ = select.select([process.stdout], [], [], 0)
        if not readable:
            return None
        line = process.stdout.readline()
        if line.endswith(b"\n"):
            return Outcome.model_validate_json(line)
        status = process.wait()
        self.close()
        return Outcome.of_death(status)

    def close(self) -> None:
        if self._process:
            with suppress(BrokenPipeError), self._process as process:
                process.kill()
            self._process = None


@contextmanager
def local_workers(count: int | None) -> Iterator[list[LocalWorker]]:
    """By default, there is one for each core that this process may use."""
    with ExitStack() as stack:
        yield [stack.enter_context(closing(LocalWorker())) for _ in range(count or _cores())]


def run_cells(
    requests: Mapping[int, CellRequest], workers: Sequence[Worker], stop: StopRequest
) -> Iterator[tuple[int, Outcome]]:
    """Yield (cell, outcome) as cells end. On a stop, those under way are given up."""
    waiting = deque(requests)
    idle = list(reversed(workers))
    busy: dict[Worker, int] = {}
    while (waiting or busy) and not stop.made:
        while waiting and idle:
            worker = idle.pop()
            cell = waiting.popleft()
            worker.start(requests[cell])
            busy[worker] = cell
        time.sleep(NAP_S)
        for worker in list(busy):
            outcome = worker.poll()
            # A scheduler signals every process of a job; a cell that this ended has not failed.
            if outcome and (outcome.done or not stop.made):
                yield busy.pop(worker), outcome
                idle.append(worker)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
