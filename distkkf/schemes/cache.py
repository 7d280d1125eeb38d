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

from distkkf.support.frozen import frozen

T = TypeVar("T")

_LASTING_VALUES = 128
_WORTH_REMEMBERING_BYTES = 4096  # of an array, so that its content is not read again
_WORTH_A_DIGEST_BYTES = 2**18  # a copy is quicker to make, but takes memory
_UNKNOWN: Any = object()


class Cache:
    """Remembers what pure functions return, until the next slot. Call it like `operator.call`."""

    def __init__(self) -> None:
        self._slot = -1
        self._values: dict[Hashable, Any] = {}
        # By a large array's id. The array is held too, so that its id is not used again.
        self._contents: dict[int, tuple[np.ndarray, bytes]] = {}
        self.lasting = lru_cache(_LASTING_VALUES)(_frozen_call)
        """Like calling the cache, for values that outlive a slot. It takes no arrays."""

    def open_slot(self, slot: int) -> None:
        if slot != self._slot:
            self._slot = slot
            self._values = {}
            self._contents = {}

    def __call__(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(*arguments)`, which is computed once in a slot."""
        parts: list[Hashable] = [function]
        for value in arguments:
            if not isinstance(value, np.ndarray):
                parts.append(value)
            elif value.nbytes < _WORTH_REMEMBERING_BYTES:
                parts.append((value.dtype, value.shape, value.tobytes()))
            else:
                parts.append((value.dtype, value.shape, self._content(value)))
        key = tuple(parts)
        result = self._values.get(key, _UNKNOWN)
        if result is _UNKNOWN:
            result = _frozen_call(function, *arguments)
            self._values[key] = result
        return result

    def _content(self, array: np.ndarray) -> bytes:
        """Return a large array's bytes, or a digest of them. A read-only one is read once."""
        if array.flags.writeable or id(array) not in self._contents:
            if array.nbytes < _WORTH_A_DIGEST_BYTES:
                content = array.tobytes()
            else:
                content = hashlib.sha256(np.ascontiguousarray(array).data).digest()
            self._contents[id(array)] = array, content
        _, content = self._contents[id(array)]
        return content


def _frozen_call(function: Callable[..., Any], *arguments: Any) -> Any:
    return frozen(function(*arguments))
