"""Stores objects as JSON and raw bytes, and makes them again. Unlike a pickle, it holds no code.

It takes numbers, text, arrays, the usual containers, random generators, and plain objects of
distkkf's and a plug-in's classes. An object is made without calling its class, and is given its
attributes. A class may name some in `not_stored`. Objects that were one stay one.

*Landmarks* are objects that never change and that the reader has anyway, such as the model. They
and their attributes are stored by name.
"""

import dataclasses
import json
import sys
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import cached_property
from importlib import import_module
from random import Random
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from distkkf.support.frozen import FrozenDict, FrozenList

_ATOMS = (type(None), bool, int, float, str)
_FROZEN = {"tuple": tuple, "frozenset": frozenset, "set": set}
_MAPPINGS = {"dict": dict, "Counter": Counter, "defaultdict": defaultdict}
_SPARSE = {"csr_array": csr_array, "csc_array": csc_array}
_FACTORIES = {cls.__name__: cls for cls in (list, set, dict, deque, int, float, Counter)}
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_LANDMARK_DEPTH = 3
_MOST_DEPTH = 120  # writer and reader recurse, with up to six frames a level
_OWN_BUFFER_BYTES = 65_536  # smaller arrays share buffer 0

Bytes = NDArray[np.uint8]


class NotStorable(Exception):
    """The argument says what cannot be stored, as in "an array of objects"."""


class Snapshot(NamedTuple):
    """Stored objects: their structure as JSON, and their arrays as bytes."""

    index: str  # type: ignore[assignment]
    buffers: list[Bytes]  # these may be the objects' own memory, so write them before going on


class Context(NamedTuple):
    """What writer and reader have in common."""

    landmarks: Mapping[str, object]
    plugin_modules: Sequence[str] = ()  # stored by position, as their names may differ


def take(values: Mapping[str, object], context: Context) -> Snapshot:
    writer = _Writer(context)
    roots = {name: writer.put(value) for name, value in values.items()}
    index = json.dumps({"roots": roots, "entries": writer.entries})
    return Snapshot(index, [np.frombuffer(writer.small, np.uint8), *writer.large])


def restorer(snapshot: Snapshot, context: Context) -> Callable[[str], Any]:
    """Return a function that makes the value of one name, and only what that needs."""
    index = json.loads(snapshot.index)
    reader = _Reader(index["entries"], snapshot.buffers, context)
    return lambda name: reader.get(index["roots"][name])


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("distkkf.")


class _Writer:
    """A value that is no atom becomes an entry [kind, *fields], and is referred to as [number]."""

    def __init__(self, context: Context) -> None:
        self.entries: list[Any] = []
        self._depth = 0
        self.small, self.large = bytearray(), list[Bytes]()
        self._modules = list(context.plugin_modules)
        self._seen: dict[int, tuple[int, object]] = {}  # the object keeps its id in use
        self._paths: dict[int, list[str]] = {}
        level = [([name], value) for name, value in context.landmarks.items()]
        for _ in range(_LANDMARK_DEPTH + 1):
            new = [
                (path, value)
                for path, value in level
                if self._paths.setdefault(id(value), path) is path and _is_ours(type(value))
            ]
            level = [
                ([*path, name], member)
                for path, value in new
                for name, member in getattr(value, "__dict__", {}).items()
                if not isinstance(member, (*_ATOMS, Enum))
            ]

    def put(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._seen:
            number = len(self.entries)
            self._seen[id(value)] = number, value
            self.entries.append(None)
            if self._depth == _MOST_DEPTH:
                raise NotStorable(f"objects nested more than {_MOST_DEPTH} deep")
            self._depth += 1
            self.entries[number] = self._entry(value)
            self._depth -= 1
        return [self._seen[id(value)][0]]

    def _all(self, values: Any) -> list[Any]:
        return [self.put(value) for value in values]

    def _entry(self, value: Any) -> list[Any]:
        if id(value) in self._paths:
            return ["landmark", *self._paths[id(value)]]
        return self._of_numbers(value) or self._of_container(value) or self._of_object(value)

    def _of_numbers(self, value: Any) -> list[Any] | None:
        cls, kind = type(value), type(value).__name__
        if cls is np.ndarray:
            return self._array(value)
        if isinstance(value, np.generic):
            return ["scalar", self.put(np.array(value))]
        if cls in (bytes, bytearray):
            return [kind, self._buffer(np.frombuffer(bytes(value), np.uint8))]
        if cls is array:
            return ["numbers", value.typecode, self.put(value.tobytes())]
        if cls in _SPARSE.values():
            return [kind, *self._all((value.data, value.indices, value.indptr, value.shape))]
        return None

    def _of_container(self, value: Any) -> list[Any] | None:
        cls, kind = type(value), type(value).__name__
        if cls in (FrozenList, FrozenDict):
            return self._of_container(value.copy())
        if cls in (list, *_FROZEN.values()):
            return [kind, *self._all(value)]
        if cls is deque:
            return [kind, value.maxlen, *self._all(value)]
        if cls in (range, slice):
            return [kind, *self._all((value.start, value.stop, value.step))]
        if cls in _MAPPINGS.values():
            factory = self._factory(getattr(value, "default_factory", None))
            return [kind, factory, self._all(value), self._all(value.values())]
        return None

    def _of_object(self, value: Any) -> list[Any]:
        cls, kind = type(value), type(value).__name__
        if cls is Random:
            return [kind, self.put(value.getstate())]
        if cls is np.random.Generator and type(value.bit_generator).__name__ in _BIT_GENERATORS:
            return [kind, self.put(value.bit_generator.state)]
        if isinstance(value, Enum):
            return ["member", self._class(cls), value.name]
        if isinstance(value, tuple) and hasattr(cls, "_fields"):
            return ["record", self._class(cls), *self._all(value)]
        return ["object", self._class(cls), self._attributes(value)]

    def _attributes(self, value: Any) -> dict[str, Any]:
        cls: Any = type(value)
        if cls.__new__ is not object.__new__:
            raise NotStorable(f"an object of type {cls.__qualname__}")
        state = object.__getstate__(value)
        parts = state if isinstance(state, tuple) else (state,)  # the second has the slots
        left_out = {name for base in cls.__mro__ for name in vars(base).get("not_stored", ())}
        return {
            name: self.put(member)
            for part in parts
            for name, member in (part or {}).items()
            if name not in left_out
        }

    def _array(self, value: NDArray[Any]) -> list[Any]:
        """Strides are kept, since the order of a sum, and so its last bit, can depend on them."""
        if value.dtype.hasobject:
            raise NotStorable("an array of objects")
        whole = value.base
        if type(whole) is np.ndarray and whole.flags.forc and value.size:
            offset = value.ctypes.data - whole.ctypes.data
            memory = [self.put(whole), offset]
        else:
            value = value if value.flags.forc else value.copy()
            memory = [self._buffer(value.ravel("K").view(np.uint8)), None]
        layout = dtype_to_descr(value.dtype), value.shape, value.strides, value.flags.writeable
        return ["array", *memory, *layout]

    def _buffer(self, data: Bytes) -> list[int]:
        if len(data) >= _OWN_BUFFER_BYTES:
            self.large.append(data)
            return [len(self.large), 0, len(data)]
        self.small += data.data
        return [0, len(self.small) - len(data), len(self.small)]

    def _factory(self, factory: Any) -> Any:
        if factory in (None, *_FACTORIES.values()):
            return factory and factory.__name__
        if not (isinstance(factory, type) and dataclasses.is_dataclass(factory)):
            raise NotStorable("a defaultdict with a function")
        return self._class(factory)

    def _class(self, cls: type) -> list[Any]:
        module = cls.__module__
        if "<locals>" in cls.__qualname__ or not (_is_ours(cls) or module in self._modules):
            raise NotStorable(f"an object of type {cls.__qualname__}")
        return [module if _is_ours(cls) else self._modules.index(module), cls.__qualname__]


class _Reader:
    def __init__(self, entries: list[Any], buffers: list[Bytes], context: Context) -> None:
        self._entries, self._buffers, self._context = entries, buffers, context
        self._made: dict[int, Any] = {}

    def get(self, stored: Any) -> Any:
        if type(stored) is not list:
            return stored
        [number] = stored
        if number not in self._made:
            self._made.setdefault(number, self._make(number, *self._entries[number]))
        return self._made[number]

    def _all(self, stored: Sequence[Any]) -> list[Any]:
        return [self.get(each) for each in stored]

    def _make(self, number: int, kind: str, *fields: Any) -> Any:
        """What can be part of a cycle is noted before it is filled."""
        made: Any
        match kind:
            case "list":
                made = self._made[number] = []
                made += self._all(fields)
            case "deque":
                made = self._made[number] = deque(maxlen=fields[0])
                made += self._all(fields[1:])
            case "dict" | "Counter" | "defaultdict":
                made = self._made[number] = _MAPPINGS[kind]()
                if fields[0]:
                    made.default_factory = self._factory(fields[0])
                dict.update(made, zip(self._all(fields[1]), self._all(fields[2]), strict=True))
            case "object":
                made = self._made[number] = object.__new__(self._class(*fields[0]))
                for name, stored in fields[1].items():
                    object.__setattr__(made, name, self.get(stored))
            case _:
                made = self._make_at_once(kind, *fields)
        return made

    def _make_at_once(self, kind: str, *fields: Any) -> Any:
        match kind:
            case "landmark":
                return self._landmark(*fields)
            case "array":
                return self._array(*fields)
            case "scalar":
                return self.get(fields[0])[()]
            case "bytes" | "bytearray":
                return (bytes if kind == "bytes" else bytearray)(self._buffer(*fields[0]).data)
            case "numbers":
                return array(fields[0], self.get(fields[1]))
            case "range" | "slice":
                return (range if kind == "range" else slice)(*self._all(fields))
            case "csr_array" | "csc_array":
                *parts, shape = self._all(fields)
                return _SPARSE[kind](tuple(parts), shape=shape)
        return self._make_object(kind, *fields)

    def _make_object(self, kind: str, *fields: Any) -> Any:
        match kind:
            case "Random":
                random = Random(0)
                random.setstate(self.get(fields[0]))
                return random
            case "Generator":
                state = self.get(fields[0])
                name = _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])]
                bits = getattr(np.random, name)(0)
                bits.state = state
                return np.random.Generator(bits)
            case "member":
                return self._class(*fields[0]).__members__[fields[1]]
            case "record":
                return tuple.__new__(self._class(*fields[0]), self._all(fields[1:]))
        return _FROZEN[kind](self._all(fields))

    def _landmark(self, root: str, *names: str) -> object:
        value = self._context.landmarks[root]
        for name in names:
            is_cached = isinstance(getattr(type(value), name, None), cached_property)
            value = getattr(value, name) if is_cached else vars(value)[name]
        return value

    def _array(
        self, memory: Any, offset: int | None, descr: Any, shape: Any, strides: Any, writeable: bool
    ) -> NDArray[Any]:
        dtype = descr_to_dtype(descr)
        if dtype.hasobject:
            raise ValueError("an array of objects")
        data = self._buffer(*memory).copy() if offset is None else self.get(memory).ravel("K")
        made: NDArray[Any] = np.ndarray(shape, dtype, data, offset or 0, strides)
        if not writeable:
            made.flags.writeable = False
        return made

    def _buffer(self, number: int, start: int, end: int) -> Bytes:
        return self._buffers[number][start:end]

    def _factory(self, stored: Any) -> type:
        if isinstance(stored, str):
            return _FACTORIES[stored]
        if not dataclasses.is_dataclass(cls := self._class(*stored)):
            raise ValueError(f"{cls.__qualname__} is no dataclass")
        return cls  # type: ignore[return-value]

    def _class(self, module: str | int, name: str) -> Any:
        found: Any
        if isinstance(module, int):
            found = sys.modules[self._context.plugin_modules[module]]
            module = found.__name__
        elif module.startswith("distkkf.") and "__" not in module:
            found = import_module(module)
        else:
            raise ValueError(f"{module} is not a module of distkkf")
        for part in name.split("."):
            found = vars(found)[part]
        if not (isinstance(found, type) and found.__module__ == module):
            raise ValueError(f"{name} is not a class of {module}")
        return found
