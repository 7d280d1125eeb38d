"""Makes values read-only, so that agents in one process can share them without a leak."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, NoReturn, TypeVar

import numpy as np
from scipy.sparse import csr_array

T = TypeVar("T")


def _refuse(self: object, *_: object, **__: object) -> NoReturn:
    raise ValueError(f"this {type(self).__mro__[1].__name__} is read-only")


class FrozenList(list):
    """Unlike a tuple, it can be added to a list. A copy of it is a plain list."""

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class FrozenDict(dict):
    """A dictionary that refuses every change. A copy of it is a plain one."""

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def frozen(value: Any) -> Any:
    """Return an array or a container, and all within it, as read-only. Other objects pass."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, csr_array):
        value.sum_duplicates()  # or SciPy would do it later, in place
        frozen((value.data, value.indices, value.indptr))
    elif isinstance(value, tuple):
        members = list(map(frozen, value))
        return tuple(members) if type(value) is tuple else value
    elif type(value) is list:
        return FrozenList(map(frozen, value))
    elif type(value) is dict:
        return FrozenDict(zip(value, map(frozen, value.values()), strict=True))
    return frozenset(value) if type(value) is set else value


def freeze(holder: object, depth: int = 0) -> None:
    """Make an object's public attributes read-only, and to that depth those of distkkf's in it."""
    attributes = getattr(holder, "__dict__", {})
    for name, value in attributes.items():
        if not name.startswith("_"):
            attributes[name] = frozen(value)
            if depth and any(cls.__module__.startswith("distkkf.") for cls in type(value).__mro__):
                freeze(value, depth - 1)


def frozen_property(compute: Callable[[Any], T]) -> "cached_property[T]":
    """Like `cached_property`, with a read-only value."""
    return cached_property(wraps(compute)(lambda self: frozen(compute(self))))
