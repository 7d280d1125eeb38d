"""Large read-only arrays of which the processes of one host hold a single copy.

Each is a file in memory that has no name, so it goes with its last holder, also after a kill.
Another process opens it through its maker's entry in /proc.

Only Linux has such files, and a container or a limit can forbid any step. An array that cannot be
shared stays an ordinary one. A process that cannot open a shared one gets an OSError.
"""

import ctypes
import io
import mmap
import os
import pickle
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

LARGE_BYTES = 2**20
_CLOSE_ON_EXEC = 1  # MFD_CLOEXEC


class _Place(NamedTuple):
    """Where another process finds an array."""

    path: str
    file_id: tuple[int, int]  # the device and the inode
    shape: tuple[int, ...]
    dtype: np.dtype
    by_column: bool


_places: dict[int, _Place] = {}  # by the id of each array that this process has shared


def shared(array: np.ndarray) -> np.ndarray:
    """Return a read-only copy that other processes can open, or the array if there can be none."""
    if id(array) in _places:
        return array
    try:
        descriptor = _new_memory_file()
    except OSError:
        return array
    try:
        place = _write(array, descriptor)
        copy = _mapped(descriptor, place)
    except OSError:
        os.close(descriptor)
        return array
    _places[id(copy)] = place
    weakref.finalize(copy, _forget, id(copy), descriptor)
    return copy


def share_in_place(holder: object) -> None:
    """Swap an object's large arrays for shared ones, so that the first copies can go."""
    for name, value in vars(holder).items():
        if _is_large(value):
            vars(holder)[name] = shared(value)
        elif isinstance(value, csr_array):
            share_in_place(value)


class SharedPickle:
    """A value, pickled with each large array as the place where it is shared.

    Other processes can `load` its `data` for as long as this object lives.
    """

    def __init__(self, value: object) -> None:
        # By the original's id. The original is held too, so that its id is not used again.
        self._copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        file = io.BytesIO()
        pickler = _Pickler(file, pickle.HIGHEST_PROTOCOL)
        pickler.copies = self._copies
        pickler.dump(value)
        self.data = file.getvalue()


def load(data: bytes) -> Any:
    """Return the value of a `SharedPickle`. Raise OSError if one of its arrays cannot be opened."""
    unpickler = _Unpickler(io.BytesIO(data))
    unpickler.opened = {}
    return unpickler.load()


class _Pickler(pickle.Pickler):
    copies: dict[int, tuple[np.ndarray, np.ndarray]]

    def persistent_id(self, value: Any) -> _Place | None:
        if not _is_large(value):
            return None
        if id(value) not in self.copies:
            self.copies[id(value)] = value, shared(value)
        _, copy = self.copies[id(value)]
        return _places.get(id(copy))


class _Unpickler(pickle.Unpickler):
    opened: dict[str, np.ndarray]  # by path

    def persistent_load(self, place: _Place) -> np.ndarray:
        if place.path not in self.opened:
            self.opened[place.path] = _open(place)
        return self.opened[place.path]


def _is_large(value: object) -> bool:
    return type(value) is np.ndarray and value.nbytes >= LARGE_BYTES and not value.dtype.hasobject


def _new_memory_file() -> int:
    """Ask the C library, as a Python built for old systems, like conda's, lacks os.memfd_create."""
    create = getattr(ctypes.CDLL(None), "memfd_create", None)
    descriptor = create(b"distkkf", _CLOSE_ON_EXEC) if create else -1
    if descriptor < 0:
        raise OSError("cannot make a file in memory")
    return descriptor


def _write(array: np.ndarray, descriptor: int) -> _Place:
    by_column = np.isfortran(array)
    with os.fdopen(descriptor, "wb", closefd=False) as file:
        file.write(np.ascontiguousarray(array.T if by_column else array).data)
    status = os.fstat(descriptor)
    path = f"/proc/{os.getpid()}/fd/{descriptor}"
    return _Place(path, (status.st_dev, status.st_ino), array.shape, array.dtype, by_column)


def _open(place: _Place) -> np.ndarray:
    path = Path(place.path)
    status = path.stat()
    # In a container with process ids of its own, the path can lead to another process's file.
    if (status.st_dev, status.st_ino) != place.file_id:
        raise FileNotFoundError(f"{path} is not the shared array")
    with path.open("rb") as file:
        return _mapped(file.fileno(), place)


def _mapped(descriptor: int, place: _Place) -> np.ndarray:
    memory = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    return np.ndarray(place.shape, place.dtype, memory, order="F" if place.by_column else "C")


def _forget(array_id: int, descriptor: int) -> None:
    del _places[array_id]
    os.close(descriptor)
