"""Finds a scheme or a protocol by its name: built in, registered, or in the user's own file.

A plug-in is code, so it is loaded only to run, and never to read a result.
"""

import hashlib
import inspect
import pkgutil
import sys
import traceback
import uuid
from abc import ABC
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Generic, TypeVar

from distkkf.support.digests import file_digest
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import place, quoted

T = TypeVar("T")
Source = tuple[str, bytes]  # a file's name and content

_PACKAGE = Path(__file__).parents[1]

_sources: dict[str, Source] = {}  # of the files loaded, by the name of their module
_used: set[str] = set()  # the names found so far that are not built in


class Registry(Generic[T]):
    """The classes of one kind. A built-in one is `attribute` of a module in `packages`."""

    def __init__(self, key: str, base: type, attribute: str, *packages: str) -> None:
        """`key` is the scenario key that holds the name."""
        self.key = key
        self.registered: dict[str, type[T]] = {}
        self._versions: dict[str, str] = {}
        self._base = base
        self._packages = packages
        self._attribute = attribute

    def register(self, name: str, cls: type[T], version: str | None = None) -> None:
        """`version` is the class's own, if it comes from another process."""
        if self.built_in(name):
            raise InputError(f"{self.key}: {name!r} is built in; choose another name")
        self.registered[name] = self._checked(cls, name)
        self._versions[name] = version or _version_of(cls)

    def find(self, name: str) -> type[T]:
        if cls := self.built_in(name):
            return cls
        _used.add(name)
        if name in self.registered:
            return self.registered[name]
        home, colon, attribute = name.rpartition(":")
        if not colon:
            known = [*self._built_in_names(), *self.registered]
            raise InputError(
                f"{self.key}: {quoted(name)} is not one of {', '.join(known)}, nor of the form "
                f"'my_file.py:MyClass'{suggest(name, known)}"
            )
        members = vars(self._load(home))
        if attribute not in members:
            fitting = [name for name, member in members.items() if self._fits(member)]
            offer = ", ".join(fitting) or "no such class"
            hint = suggest(attribute, fitting) or f"; it has {offer}"
            raise InputError(f"{self.key}: {place(home)} has no {quoted(attribute)}{hint}")
        return self._checked(members[attribute], name)

    def versions(self, name: str) -> dict[str, str]:
        """Identify a plug-in that is not named by its file."""
        if self.built_in(name) or name.rpartition(":")[0].endswith(".py"):
            return {}
        return {name: self._versions.get(name) or _version_of(self.find(name))}

    def _load(self, home: str) -> ModuleType:
        if home.endswith(".py"):
            try:
                source = Path(home).read_bytes()
            except OSError as error:
                raise InputError(f"{self.key}: {place(home)}: {error.strerror}") from None
            return _execute(home, source)
        if not all(map(str.isidentifier, home.split("."))):
            raise InputError(f"{self.key}: {quoted(home)} is neither a .py file nor a module")
        try:
            return import_module(home)
        except ModuleNotFoundError as error:
            if not f"{home}.".startswith(f"{error.name}."):
                raise  # the module is there, but imports one that is not
            raise InputError(
                f"{self.key}: Python finds no module {home!r}; a file's name ends in .py"
            ) from None

    def built_in(self, name: str) -> type[T] | None:
        if "_" in name or not name.replace("-", "").isalpha():
            return None
        modules = (f"{package}.{name.replace('-', '_')}" for package in self._packages)
        module = next(filter(find_spec, modules), None)
        return getattr(import_module(module), self._attribute, None) if module else None

    def _built_in_names(self) -> list[str]:
        modules = pkgutil.iter_modules(import_module(name).__path__[0] for name in self._packages)
        return sorted(filter(self.built_in, (each.name.replace("_", "-") for each in modules)))

    def _fits(self, member: object) -> bool:
        return isinstance(member, type) and issubclass(member, self._base)

    def _checked(self, cls: type[T], name: str) -> type[T]:
        if not self._fits(cls):
            raise InputError(
                f"{self.key}: {place(name)} is not a subclass of distkkf.{self._base.__name__}"
            )
        return cls


def loaded_sources() -> list[Source]:
    """Return the plug-in files that this process has run, for ranks that may not see them."""
    return list(_sources.values())


def forget_files() -> None:
    """Make each plug-in file run anew when it is next named, so that it keeps no earlier state."""
    _sources.clear()


def load_sources(sources: Iterable[Source]) -> None:
    forget_files()
    for file, source in sources:
        _execute(file, source)


def in_use() -> bool:
    """Whether this process has looked for a user's class, so that an error may be the user's."""
    return bool(_used or _sources)


def users_classes(*classes: type) -> list[type]:
    """Return those of these classes, and of their bases, that are not distkkf's or Python's."""
    bases = dict.fromkeys(base for cls in classes for base in cls.__mro__)
    return [
        cls
        for cls in bases
        if cls not in (object, ABC) and not cls.__module__.startswith("distkkf.")
    ]


def users_traceback(error: BaseException) -> str:
    """Return the traceback, from the first frame that is not distkkf's if there is one."""
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frames = frames.tb_next
    if not frames and not isinstance(error, SyntaxError):  # which names its own place
        frames = error.__traceback__
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def _version_of(cls: type) -> str:
    """Identify a class by its name and its file. One that these do not fix is like no other."""
    file = getattr(inspect.getmodule(cls), "__file__", None)
    is_fixed = file and getattr(inspect.getmodule(cls), cls.__qualname__, None) is cls
    digest = file_digest(Path(file or "")) if is_fixed else None
    return f"{cls.__qualname__} {(digest or _token(cls))[:12]}"


@cache
def _token(cls: type) -> str:
    return uuid.uuid4().hex


def _execute(file: str, source: bytes) -> ModuleType:
    """Run a file once. Its content is in its module's name, so a changed file runs anew."""
    name = f"distkkf_plugin_{hashlib.sha256(repr((file, source)).encode()).hexdigest()[:16]}"
    if name not in _sources:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = file
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        _sources[name] = (file, source)
    return sys.modules[name]
