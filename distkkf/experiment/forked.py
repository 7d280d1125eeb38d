"""Runs a function in a forked process, so that nothing it does leaves a mark on this one."""

import gc
import os
import pickle
import selectors
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import BinaryIO, NoReturn, TypeVar

import psutil

T = TypeVar("T")

_STALLED_AFTER_S = 2.0


class NoAnswer(Exception):
    """The forked process ended, or was ended, before it had an answer."""

    def __init__(self, status: int) -> None:
        """`status` is its exit status, or minus the signal that ended it."""
        super().__init__(status)
        self.status = status


def forked(work: Callable[[], T], may_idle: bool = False) -> T:
    """Return `work()` from a child process, or raise NoAnswer.

    Unless it `may_idle`, a child that stops using the processor is ended. That happens when it
    waits for a thread, since a fork copies none of those.
    """
    from_child, to_parent = os.pipe()
    from_parent, lifeline = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads
        child = os.fork()
    if child == 0:
        os.close(lifeline)
        _answer(work, to_parent, from_parent)
    os.close(to_parent)
    os.close(from_parent)
    answer = b""
    try:
        with os.fdopen(from_child, "rb") as stream:
            if may_idle or _speaks_before_it_stalls(child, stream):
                answer = stream.read()
    finally:
        os.kill(child, signal.SIGKILL)
        _, status = os.waitpid(child, 0)
        os.close(lifeline)
    try:
        return pickle.loads(answer)
    except (EOFError, pickle.UnpicklingError):
        raise NoAnswer(os.waitstatus_to_exitcode(status)) from None


def _answer(work: Callable[[], object], to_parent: int, from_parent: int) -> NoReturn:
    """Be the child. It must never return into its parent's code."""
    status = 1
    try:
        threading.Thread(target=_end_with_parent, args=(from_parent,)).start()
        gc.freeze()  # or a collection would make the child copy all of its parent's memory
        answer = pickle.dumps(work())
        sys.stdout.flush()
        with os.fdopen(to_parent, "wb") as stream:
            stream.write(answer)
        status = 0
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else 1
    finally:
        os._exit(status)


def _end_with_parent(from_parent: int) -> NoReturn:
    os.read(from_parent, 1)  # nothing is ever written, so this returns when the parent has died
    os._exit(1)


def _speaks_before_it_stalls(child: int, stream: BinaryIO) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(stream, selectors.EVENT_READ)
        used_before = None
        while not selector.select(_STALLED_AFTER_S):
            used = psutil.Process(child).cpu_times()
            if used == used_before:
                return False
            used_before = used
    return True
