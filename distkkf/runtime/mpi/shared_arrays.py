"""Large read-only arrays of which the processes of one host hold a single copy.

Each is a file in memory that has no name, so it goes with its last holder, also after a kill. It is
pickled as the place where another process finds it, which holds while the sender keeps the array.
"""

import io
import mmap
import os
import pickle
import socket
import weakref
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

LARGE_BYTES = 2**20

Place = tuple[str, tuple[int, ...], np.dtype, bool]  # path, shape, type, and whether by column

_by_inode: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
_descriptors: dict[int, int] = {}  # by the id of each array that is shared


def sharing_group() -> Hashable:
    """Processes can share arrays if this is equal for them."""
    with suppress(AttributeError, OSError):  # as on macOS
        with os.fdopen(os.memfd_create("distkkf")) as file:
            Path(f"/proc/{os.getpid()}/fd/{file.fileno()}").read_bytes()
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return socket.gethostname(), boot, Path("/proc/self/ns/pid").stat().st_ino, os.geteuid()
    return socket.gethostname(), os.getpid()


def _is_large(value: object) -> bool:
    return type(value) is np.ndarray and value.nbytes >= LARGE_BYTES and not value.dtype.hasobject


def shared(array: np.ndarray) -> np.ndarray:
    """Return the array if it is shared, or else a copy that is."""
    if id(array) in _descriptors:
        return array
    descriptor, by_column = os.memfd_create("distkkf"), np.isfortran(array)
    with os.fdopen(descriptor, "wb", closefd=False) as file:
        file.write(np.ascontiguousarray(array.T if by_column else array).data)
    return _mapped(descriptor, array.shape, array.dtype, by_column)


def share_in_place(holder: object) -> None:
    """Swap an object's large arrays for shared ones, so that the first copies can go."""
    for name, value in vars(holder).items():
        if _is_large(value):
            vars(holder)[name] = shared(value)
        elif isinstance(value, csr_array):
            share_in_place(value)


def dumps(value: object, known: Sequence[object], kept: list[np.ndarray]) -> Place:
    """Pickle for a process of this group, which has its own of what is `known`.

    The pickle is shared too, as MPI moves a long message only while both ends attend to it. Hold on
    to `kept` until that process has loaded it.
    """
    numbers = {id(each): number for number, each in enumerate(known)}
    places: dict[int, Place] = {}

    def place_of(array: np.ndarray) -> Place:
        if id(array) not in places:
            kept.extend([array, copy := shared(array)])  # the first, so that its id stays in use
            path = f"/proc/{os.getpid()}/fd/{_descriptors[id(copy)]}"
            places[id(array)] = path, copy.shape, copy.dtype, np.isfortran(copy)
        return places[id(array)]

    class Pickler(pickle.Pickler):
        def persistent_id(self, each: Any) -> Any:
            return place_of(each) if _is_large(each) else numbers.get(id(each))

    Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return place_of(np.frombuffer(file.getvalue(), np.uint8))


def loads(place: Place, known: Sequence[object]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, each: int | Place) -> Any:
            return known[each] if isinstance(each, int) else _found(each)

    return Unpickler(io.BytesIO(_found(place))).load()


def _found(place: Place) -> Any:
    held = _by_inode.get(Path(place[0]).stat().st_ino)
    return _mapped(os.open(place[0], os.O_RDONLY), *place[1:]) if held is None else held


def _mapped(descriptor: int, shape: tuple[int, ...], dtype: np.dtype, by_column: bool) -> Any:
    memory = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    array = np.ndarray(shape, dtype, memory, order="F" if by_column else "C")
    _by_inode[os.fstat(descriptor).st_ino], _descriptors[id(array)] = array, descriptor
    weakref.finalize(array, lambda key: os.close(_descriptors.pop(key)), id(array))
    return array
