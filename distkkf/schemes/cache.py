"""Values that the nodes of one process would each compute alike, and so compute once.

A value is stored under its function and all that function's arguments: an array by its content, and
a state or a model, which never change, by its identity. So the key covers whatever the value
depends on, provided that the function is pure. Arrays and containers come back read-only.
"""

import hashlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from distkkf.frozen import frozen

T = TypeVar("T")

_LASTING_VALUES = 128
_WORTH_REMEMBERING_BYTES = 4096  # of an array, so that its name is not formed again
_WORTH_A_DIGEST_BYTES = 2**18  # a copy is quicker to make, but takes memory
_UNKNOWN: Any = object()


class Cache:
    def __init__(self) -> None:
        self._slot = -1
        self._values: dict[Hashable, Any] = {}
        self._names: dict[int, tuple[np.ndarray, bytes]] = {}  # the array keeps its id in use
        self.lasting = lru_cache(_LASTING_VALUES)(lambda compute, *args: frozen(compute(*args)))
        """Like calling the cache, for values that outlive a slot. It takes no arrays."""

    def open_slot(self, slot: int) -> None:
        if slot != self._slot:
            self._slot, self._values, self._names = slot, {}, {}

    def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(*arguments)`, which is computed once in a slot."""
        key: list[Hashable] = [function]
        for value in arguments:
            if not isinstance(value, np.ndarray):
                key.append(value)
            elif value.nbytes < _WORTH_REMEMBERING_BYTES:
                key.append((value.dtype, value.shape, value.tobytes()))
            else:
                key.append((value.dtype, value.shape, self._name(value)))
        if (result := self._values.get(tuple(key), _UNKNOWN)) is _UNKNOWN:
            result = self._values[tuple(key)] = frozen(function(*arguments))
        return result

    def _name(self, array: np.ndarray) -> bytes:
        if array.flags.writeable or id(array) not in self._names:
            if array.nbytes < _WORTH_A_DIGEST_BYTES:
                name = array.tobytes()
            else:
                name = hashlib.sha256(np.ascontiguousarray(array).data).digest()
            self._names[id(array)] = array, name
        return self._names[id(array)][1]
