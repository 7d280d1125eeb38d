"""Lets one process at a time work on a file."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distkkf.results.files import check_writable, remove_drafts
from distkkf.support.errors import InputError

_WAIT_S = 60.0
_RETRY_S = 0.05


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock on a hidden file beside `path`. The system frees it however a process ends.

    That file stays: were it removed, two processes could each lock a file of that name.
    """
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name a file")
    check_writable(path.parent)
    try:
        lock = path.with_name(f".{path.name}.lock").open("ab")
    except OSError as error:
        raise InputError(f"{error.filename}: cannot open this lock: {error.strerror}") from None
    with lock:
        if not acquire(lock.fileno(), _WAIT_S):
            raise InputError(
                f"{path}: another call is still using it after {_WAIT_S:g} s; nothing was "
                "changed, so repeat this one when that has ended"
            )
        remove_drafts(path)
        yield


def acquire(descriptor: int, wait_s: float) -> bool:
    """Lock an open file or folder until it is closed. Return False if another holds it too long."""
    give_up_s = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= give_up_s:
                return False
            time.sleep(_RETRY_S)
        else:
            return True
