"""Notices when a plug-in changes a variable that all agents in a process share.

Those are the attributes of its classes, and whatever their functions can reach by name: globals,
closures and default arguments. Such a variable can carry information that no message does.
"""

import dis
import random
import sys
import sysconfig
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from functools import cache, cached_property, partial
from numbers import Number
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from scipy.sparse import issparse

from distkkf.support.text import listed

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
ADVICE = (
    "which all agents in a process share; keep an agent's state on self, set in __init__, note "
    "measures with self.record, and remember constants with functools.cache"
)

_QUICK_TO_READ = 10_000  # values; a larger variable is read only at the start and at the end
_BYTES_FOR_A_VALUE = 100  # reading this many bytes costs as much as one value


class _Variable(NamedTuple):
    name: str
    value: Callable[[], Any]  # reads it as it is now


class _Content(NamedTuple):
    summary: list[Any]  # equal for equal contents
    cost: int  # of reading it, in values
    objects: list[Any]  # that the summary names by their id, which this keeps in use


class SharedVariables:
    """The shared variables of a user's classes, with the contents that they had at first."""

    def __init__(self, classes: Iterable[type]) -> None:
        self.changed: set[str] = set()
        """The names of those that were seen to change."""
        classes = list(classes)
        self._packages = {cls.__module__.partition(".")[0] for cls in classes}
        self._packages -= {"distkkf", *sys.stdlib_module_names}
        self._packages.add("__main__")
        self._first = [(each, self._content(each.value())) for each in self._find(classes)]

    def look(self, skip_large: bool = False) -> None:
        """Note what has changed."""
        for variable, first in self._first:
            if variable.name in self.changed:
                continue
            if skip_large and first.cost > _QUICK_TO_READ:
                continue
            if self._content(variable.value()).summary != first.summary:
                self.changed.add(variable.name)

    def warnings(self) -> list[str]:
        """Look once more, and return a warning if anything has changed."""
        self.look()
        if not self.changed:
            return []
        return [f"information may move uncounted: the run changed {self.names()}, {ADVICE}"]

    def names(self) -> str:
        return listed(sorted(self.changed))

    def _is_users(self, module: str | None) -> bool:
        """Whether a module is the plug-in's, or one of the user's own that it imports."""
        return module is not None and (
            module.partition(".")[0] in self._packages or _is_outside_libraries(module)
        )

    def _find(self, classes: list[type]) -> Iterator[_Variable]:
        """Follow the user's classes and functions to all others that they name."""
        waiting: list[Any] = list(classes)
        followed = set(waiting)
        while waiting:
            code = waiting.pop()
            variables = self._of_class(code) if isinstance(code, type) else self._of_function(code)
            for variable in variables:
                yield variable
                for other in _code_in(variable.value()):
                    if other not in followed and self._is_users(other.__module__):
                        followed.add(other)
                        waiting.append(other)

    def _of_class(self, cls: type) -> Iterator[_Variable]:
        for name in list(vars(cls)):  # reading an instance can add to them
            if not name.startswith(("_abc_", "__pydantic")):
                yield _Variable(f"{cls.__qualname__}.{name}", partial(vars(cls).get, name))
        # An attribute can also be made during the run.
        yield _Variable(
            f"the attributes of {cls.__qualname__}",
            lambda: [name for name in vars(cls) if not name.startswith("__")],
        )

    def _of_function(self, function: FunctionType) -> Iterator[_Variable]:
        instructions = list(_instructions_of(function.__code__))
        attributes = {each.argval for each in instructions if each.opcode in dis.hasname}
        for name in {each.argval for each in instructions if each.opname.endswith("_GLOBAL")}:
            yield _Variable(name, partial(function.__globals__.get, name))
            module = function.__globals__.get(name)
            if isinstance(module, ModuleType) and self._is_users(module.__name__):
                for member in attributes:
                    yield _Variable(f"{name}.{member}", partial(vars(module).get, member))
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            yield _Variable(name, partial(_in_cell, cell))
        whose = function.__qualname__
        yield _Variable(f"a default argument of {whose}", lambda: function.__defaults__)
        yield _Variable(f"a default argument of {whose}", lambda: function.__kwdefaults__)
        yield _Variable(f"an attribute of {whose}", lambda: vars(function))

    def _content(self, value: Any) -> _Content:
        summary: list[Any] = []
        seen: dict[int, Any] = {}
        size_bytes = 0
        waiting = [value]
        while waiting:
            value = waiting.pop()
            if value is None or isinstance(value, str | bytes | Number):
                summary.append(value if value == value else "NaN")
            elif isinstance(value, GENERATORS):
                continue  # to draw from one moves no measurement
            elif id(value) in seen:
                summary.append(id(value))
            else:
                seen[id(value)] = value
                if (data := _data_of(value)) is not None:
                    summary.append(crc32(data))
                    size_bytes += len(data)
                elif (parts := self._parts_of(value)) is not None:
                    summary.append(len(parts))
                    waiting += parts
                else:
                    summary.append(id(value))
        return _Content(summary, len(summary) + size_bytes // _BYTES_FOR_A_VALUE, [*seen.values()])

    def _parts_of(self, value: Any) -> list[Any] | None:
        """Return what a container holds; None for a library's object, which is not opened."""
        if isinstance(value, dict):
            return [*value, *value.values()]
        if isinstance(value, list | tuple | set | frozenset | deque):
            return list(value)
        if isinstance(value, np.ndarray):
            return list(value.flat)
        if isinstance(value, type | FunctionType | ModuleType | Enum):
            return None
        if isinstance(value, SimpleNamespace) or self._is_users(type(value).__module__):
            state = object.__getstate__(value)
            dictionaries = state if isinstance(state, tuple) else (state,)  # the second has slots
            return [part for each in dictionaries for part in (each or {}).values()]
        return None


def _in_cell(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is not set yet
        return None


def _data_of(value: Any) -> bytes | None:
    if isinstance(value, np.ndarray):
        return None if value.dtype.hasobject else value.tobytes()
    if isinstance(value, bytearray | array):
        return bytes(value)
    return value.tocsr().data.tobytes() if issparse(value) else None


def _code_in(value: Any) -> Iterator[type | FunctionType]:
    """Yield the class or the functions that a value is, or wraps."""
    if isinstance(value, type | FunctionType):
        yield value
    if isinstance(value, property):
        yield from _code_in(value.fget)
    elif isinstance(value, cached_property):
        yield from _code_in(value.func)
    elif isinstance(value, classmethod) or (callable(value) and hasattr(value, "__wrapped__")):
        yield from _code_in(value.__wrapped__)


def _instructions_of(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a lambda, a comprehension or an inner function
            yield from _instructions_of(constant)


@cache
def _is_outside_libraries(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None or module.partition(".")[0] in ("distkkf", *sys.stdlib_module_names):
        return False
    libraries = [sysconfig.get_path("stdlib")]
    libraries += [folder for folder in sys.path if folder.endswith("-packages")]
    return not any(Path(file).is_relative_to(folder) for folder in libraries)
