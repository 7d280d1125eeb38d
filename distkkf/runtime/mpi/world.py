"""Point-to-point messages between ranks. A message is a tag and a body, which is any object.

Sends never block. A rank probes for a message of any tag from any rank, so it hears of a failure
wherever it waits. A large message is announced, and follows in pieces. Collectives are used only
to start.
"""

import atexit
import math
import os
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from mmap import mmap
from pickle import HIGHEST_PROTOCOL, dumps, loads
from time import perf_counter, process_time
from typing import Any, NamedTuple

from distkkf.runtime.mpi.launcher import INSTALL_HINT, launched
from distkkf.support.errors import InputError, RunError
from distkkf.support.text import printable

ROOT = 0
FAILURE, END, _GOODBYE, _LARGE, _PIECE, _PING, _PONG = range(7)  # a world deals with these itself
_BROADCAST, _GATHER, FIRST_FREE_TAG = range(7, 10)

_BUFFER_BYTES = 2**22
_PIECE_BYTES = 2**28  # MPI counts in 32 bits
_SENDS_BETWEEN_SWEEPS = 32
_POLLS_BEFORE_YIELD = 50
_SPIN_S = 0.005
_SLOW_YIELD_S, _CROWDED_FOR_S = 0.001, 0.1
_LONGEST_NAP_S = 0.002
_WAIT_TO_LEAVE_S = 10.0
_STALLED_AFTER_S, _WAIT_FOR_PONG_S = 30.0, 3.0
_MOST_NAMED = 5

Message = tuple[int, int, Any]  # rank, tag, body


class Dismissed(BaseException):
    """The root has ended the job. The argument is the exception that it ended with, or None."""


class Member(NamedTuple):
    """One rank, as the others know it."""

    host: str
    purpose: Any  # what its caller set out to do


class World:
    """This rank's connection to all ranks of the job."""

    def __init__(self, purpose: object = None) -> None:
        """All ranks make theirs together."""
        mpi = _load_mpi()
        self._mpi = mpi
        self.library = _library_name(mpi)
        self.rank: int = mpi.COMM_WORLD.Get_rank()
        self.size: int = mpi.COMM_WORLD.Get_size()
        if self.size == 1:
            _refuse_if_launched_with_others(self.library)
        # A communicator of our own, so that no message can meet one of the user's.
        self._comm = mpi.COMM_WORLD.Dup()
        me = Member(mpi.Get_processor_name(), purpose)
        self.members: list[Member] = self._comm.allgather(me)
        self.ranks_here = sum(member.host == me.host for member in self.members)
        self.waiting_s = 0.0
        self.watched: Iterable[int] = ()
        """The ranks to name, if they keep this one waiting for long."""

        # Between hosts, a receive for any source misses earlier messages on MPICH 5.0.
        self._probe = self._comm.Improbe
        self._status = mpi.Status()
        self._buffer = mmap(-1, _BUFFER_BYTES)
        self._requests: list[Any] = []  # of sends; each holds on to its buffer
        self._held: list[Message] = []  # that came before anything waited for them
        self._silent: set[int] = set()  # the ranks that have not answered a ping
        self._goodbyes = 0
        self._is_leaving = False
        self._spinning_s = 0.0  # processor time, in long waits
        self._crowded_until_s = 0.0

    @property
    def processor_s(self) -> float:
        """The processor time of this process, without its long waits."""
        return process_time() - self._spinning_s

    def send(self, rank: int, tag: int, body: object) -> None:
        data = dumps(body, HIGHEST_PROTOCOL)
        if len(data) > _BUFFER_BYTES:
            self._send_in_pieces(rank, tag, data)
        else:
            self._requests.append(self._comm.Isend(data, rank, tag))
        if len(self._requests) >= _SENDS_BETWEEN_SWEEPS:
            self._sweep()

    def poll(self) -> Message | None:
        """Return a new message if one is there. Raise if it ends the job."""
        found = self._probe(status=self._status)
        return None if found is None else self._take(found)

    def wait(self, most_s: float = math.inf) -> Message | None:
        """Return the next new message, or None if it takes too long."""
        started_s = perf_counter()
        for _ in range(_POLLS_BEFORE_YIELD):
            if message := self.poll():
                break
        else:
            message = self._wait_long(started_s, most_s)
        self.waiting_s += perf_counter() - started_s
        return message

    def receive(self, tag: int, rank: int | None = None) -> Any:
        """Wait for the next body with this tag, from one rank or any. Others are held."""
        for at, (source, their_tag, _) in enumerate(self._held):
            if their_tag == tag and rank in (source, None):
                return self._held.pop(at)[2]
        while True:
            message = self.wait()
            assert message
            if message[1] == tag and rank in (message[0], None):
                return message[2]
            self.hold(message)

    def hold(self, message: Message) -> None:
        """Keep a message that has come early, for a later `receive` or `release`."""
        self._held.append(message)

    def release(self, *tags: int) -> list[Message]:
        """Return the held messages with these tags."""
        released = [message for message in self._held if message[1] in tags]
        self._held = [message for message in self._held if message[1] not in tags]
        return released

    def broadcast(self, body: object = None, among: Sequence[int] = ()) -> Any:
        """Return the first rank's body on all, or on those `among`. It goes down a binary tree."""
        ranks = among or range(self.size)
        if len(ranks) == 1:
            return body
        place = ranks.index(self.rank)
        if place == 0:
            data = dumps(body, HIGHEST_PROTOCOL)
        else:
            parent = ranks[(place - 1) // 2]
            data = self.receive(_BROADCAST, parent)
        for child in ranks[2 * place + 1 : 2 * place + 3]:
            self._send_in_pieces(child, _BROADCAST, data)
        self.flush()
        return body if place == 0 else loads(data)

    def gather(self, body: object) -> list[Any]:
        """Return every rank's body on the root, and nothing elsewhere."""
        if self.rank == ROOT:
            return [body, *(self.receive(_GATHER, rank) for rank in range(1, self.size))]
        self.send(ROOT, _GATHER, body)
        return []

    def all_gather(self, body: object) -> list[Any]:
        return self.broadcast(self.gather(body))

    def flush(self) -> None:
        """Wait until all sends are complete. Their receivers must be listening."""
        while self._sweep():
            if message := self.wait(0.0):
                self.hold(message)

    def leave(self) -> None:
        """Read away what the other ranks still send, until each has said goodbye."""
        self._is_leaving = True
        self.watched = ()
        for rank in set(range(self.size)) - {self.rank}:
            self.send(rank, _GOODBYE, None)
        deadline_s = time.monotonic() + _WAIT_TO_LEAVE_S
        while self._sweep() or self._goodbyes < self.size - 1:
            if time.monotonic() > deadline_s:
                # Some rank is stuck, and finalizing would wait for it for ever.
                atexit.register(self.abort)
                return
            with suppress(RunError, Dismissed):
                self.wait(0.0)
        self._comm.Free()

    def abort(self) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        self._comm.Abort(1)

    def _take(self, found: Any) -> Message | None:
        """Receive the message that a probe has found. Return it, unless it is the world's own."""
        found.Recv(self._buffer)
        rank = self._status.source
        tag = self._status.tag
        body = loads(self._buffer)
        if tag >= FIRST_FREE_TAG:
            return rank, tag, body
        if tag == _LARGE:
            tag, size = body
            data = self._receive_pieces(rank, size)
            if self._is_leaving:
                return None
            body = data if tag == _BROADCAST else loads(data)  # a broadcast is passed on as it is
        self._silent.discard(rank)
        if tag >= _BROADCAST:
            return rank, tag, body
        self._act_on(rank, tag, body)
        return None

    def _act_on(self, rank: int, tag: int, body: Any) -> None:
        if tag == FAILURE:
            cause, traceback = body
            error = RunError(f"rank {rank}: {cause}")
            error.add_note(f"On rank {rank}:\n{traceback}")
            raise error
        if tag == END:
            raise Dismissed(body)
        if tag == _PING and not self._is_leaving:
            self.send(rank, _PONG, None)
        elif tag == _GOODBYE:
            self._goodbyes += 1

    def _send_in_pieces(self, rank: int, tag: int, data: bytes | bytearray) -> None:
        self.send(rank, _LARGE, (tag, len(data)))
        self._requests += [self._comm.Isend(piece, rank, _PIECE) for piece in _pieces(data)]

    def _receive_pieces(self, rank: int, size: int) -> bytearray:
        data = bytearray(size)
        started_s = perf_counter()
        patience_s = _STALLED_AFTER_S
        requests = [self._comm.Irecv(piece, rank, _PIECE) for piece in _pieces(data)]
        while not self._mpi.Request.Testall(requests):
            os.sched_yield()
            if perf_counter() - started_s > patience_s:
                self._say_stalled([rank], patience_s)
                patience_s *= 2
        return data

    def _wait_long(self, started_s: float, most_s: float) -> Message | None:
        """Wait without hogging the core. After a long silence, find out whose it is, and say so."""
        ping_after_s = _STALLED_AFTER_S
        name_after_s = math.inf
        processor_before_s = process_time()
        while not (message := self.poll()):
            idle_s = perf_counter() - started_s
            self._give_way(idle_s)
            if idle_s >= most_s:
                break
            if idle_s > ping_after_s:
                self._silent = set(self.watched)
                for rank in self._silent:
                    self.send(rank, _PING, None)
                ping_after_s = 2 * idle_s
                name_after_s = idle_s + _WAIT_FOR_PONG_S
            if idle_s > name_after_s:
                self._say_stalled(sorted(self._silent), idle_s)
                name_after_s = math.inf
        self._spinning_s += process_time() - processor_before_s
        return message

    def _give_way(self, idle_s: float) -> None:
        """Let other processes on this core run: by yielding at first, and later by sleeping."""
        now_s = perf_counter()
        if idle_s > _SPIN_S or now_s < self._crowded_until_s:
            time.sleep(min(idle_s / 50, _LONGEST_NAP_S) + 1e-6)
            return
        os.sched_yield()
        # A busy process keeps the core for a time slice. A sleeper gets it back sooner.
        if perf_counter() - now_s > _SLOW_YIELD_S:
            self._crowded_until_s = now_s + _CROWDED_FOR_S

    def _say_stalled(self, ranks: Sequence[int], idle_s: float) -> None:
        if not ranks:
            return
        named = ", ".join(f"rank {k} on {self.members[k].host}" for k in ranks[:_MOST_NAMED])
        if len(ranks) > _MOST_NAMED:
            named += f" and {len(ranks) - _MOST_NAMED} more"
        line = f"rank {self.rank} has waited {idle_s:.0f} s for {named}"
        with suppress(OSError):
            print(f"warning: {printable(line)} (busy, stopped or cut off)", file=sys.stderr)

    def _sweep(self) -> int:
        """Forget the sends that are complete, and return how many are left."""
        if self._mpi.Request.Testall(self._requests):
            self._requests.clear()
        else:
            self._requests[:] = [request for request in self._requests if not request.Test()]
        return len(self._requests)


def _pieces(data: bytes | bytearray) -> list[memoryview]:
    return [memoryview(data)[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]


def _load_mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if library := os.environ.get("MPI4PY_LIBMPI"):
            raise InputError(f"MPI4PY_LIBMPI: mpi4py cannot load {library}") from None
        raise InputError(f"mpi4py finds no MPI library; {INSTALL_HINT}") from None
    return MPI


def _library_name(mpi: Any) -> str:
    first_line = mpi.Get_library_version().splitlines()[0]
    name_and_version = first_line.split(",")[0]
    return " ".join(name_and_version.split())


def _refuse_if_launched_with_others(library: str) -> None:
    launch = launched()
    if launch.size == 1 or (launch.size is None and launch.rank == 0):
        return
    started = f"started {launch.size or 'several'} processes, but MPI sees each as alone"
    if launch.by_slurm:
        raise InputError(
            f"srun {started}; give srun --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI (mpi4py "
            f"loads {library}). To run this process by itself, pass --backend simpy to distkkf "
            "run, or --jobs N to a sweep"
        )
    raise InputError(
        f"the launcher {started}: it is not the mpirun of the library that mpi4py loads "
        f"({library}); use that library's mpirun, or --ranks"
    )
