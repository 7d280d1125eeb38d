"""Point-to-point byte messages between ranks, and an end for the job when one of them fails.

Sends never block, and each is kept with its buffer until it completes. A receive is sized from a
matched probe, so no message is too large. No collective is used after the start.
"""

import atexit
import os
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distkkf.errors import InputError, RunError
from distkkf.runtime.launcher import INSTALL_HINT, launched_as

ROOT = 0
CONTROL = 0  # the tag of pickled objects; the others are free for raw bytes
_FAILURE = 1
FIRST_FREE_TAG = 2

_SENDS_BETWEEN_SWEEPS = 32
_POLLS_BEFORE_YIELD = 20
_SPIN_S = 0.005
_SLOW_YIELD_S, _CROWDED_FOR_S = 0.001, 0.1
_LONGEST_NAP_S = 0.002
_WAIT_FOR_ABORT_S = 20.0


class World:
    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise InputError(f"mpi4py finds no MPI library; {INSTALL_HINT}") from None
        # A communicator of our own, so that no message can meet one of the user's.
        self._comm = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._comm.Get_rank(), self._comm.Get_size()
        launched_size = launched_as()[1]
        if self.size == 1 < launched_size:
            library = " ".join(MPI.Get_library_version().splitlines()[0].split())
            raise InputError(
                f"the launcher started {launched_size} processes, but MPI sees each as alone: "
                f"it is not the mpirun of the library that mpi4py loads ({library}); "
                "use that library's mpirun, or --ranks"
            )
        self.ranks_here = self._comm.allgather(MPI.Get_processor_name()).count(
            MPI.Get_processor_name()
        )
        self.failed = False
        self._mpi = MPI
        self._status = MPI.Status()
        self._requests: list[MPI.Request] = []  # each holds on to its buffer
        self._idle_polls = 0
        self._idle_since_s = self._crowded_until_s = 0.0

    def send(self, rank: int, tag: int, data: bytes) -> None:
        self._requests.append(self._comm.Isend(data, rank, tag))
        if not len(self._requests) % _SENDS_BETWEEN_SWEEPS:
            self._sweep()

    def tell(self, rank: int, word: object) -> None:
        self.send(rank, CONTROL, pickle.dumps(word, pickle.HIGHEST_PROTOCOL))

    def poll(self) -> tuple[int, int, bytearray] | None:
        """Return (rank, tag, data) if a message is there. Raise if it tells of a failure."""
        status = self._status
        message = self._comm.Improbe(status=status)
        if message is None:
            return None
        self._idle_polls = 0
        data = bytearray(status.Get_count())
        message.Recv(data)
        if status.tag == _FAILURE:
            raise RunError(f"rank {status.source}: {data.decode()}")
        return status.source, status.tag, data

    def rest(self) -> float:
        """Give way to ranks that share this core. Return the seconds since the last message."""
        self._idle_polls += 1
        if self._idle_polls <= _POLLS_BEFORE_YIELD:
            self._idle_since_s = time.monotonic()
            return 0.0
        now_s = time.monotonic()
        idle_s = now_s - self._idle_since_s
        if idle_s > _SPIN_S or now_s < self._crowded_until_s:
            time.sleep(min(idle_s / 50, _LONGEST_NAP_S) + 1e-6)
        else:
            os.sched_yield()
            # A busy process keeps the core for a whole time slice. A sleeper gets it back sooner.
            if time.monotonic() - now_s > _SLOW_YIELD_S:
                self._crowded_until_s = now_s + _CROWDED_FOR_S
        return idle_s

    def listen(self) -> tuple[int, Any]:
        """Wait for the next word, where no raw message can come. Return (rank, word)."""
        while (message := self.poll()) is None:
            self.rest()
        return message[0], pickle.loads(message[2])

    def flush(self) -> None:
        """Wait until all sends are complete. Their receivers must be listening."""
        while self._sweep():
            os.sched_yield()

    def close(self) -> None:
        self.flush()
        self._comm.Free()

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Let an exception on any rank surface once, on the root, and then end the job."""
        try:
            yield
        except BaseException as error:
            self.failed = True
            if self.rank != ROOT:
                cause = str(error) if isinstance(error, RunError) else repr(error)
                self._comm.Send(cause.encode(), ROOT, _FAILURE)
                time.sleep(_WAIT_FOR_ABORT_S)  # reached only if the root does not respond
            if self.size > 1:
                atexit.register(self._abort)
            raise

    def _sweep(self) -> int:
        self._mpi.Request.Testsome(self._requests)
        self._requests = [request for request in self._requests if request]
        return len(self._requests)

    def _abort(self) -> None:
        """Finalizing would wait for ever for ranks that wait for this one."""
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own words would add nothing
        self._comm.Abort(1)
