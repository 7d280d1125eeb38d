"""Finds a protocol by name: a module of `protocols`, or a class that the user registered."""

import pkgutil
from importlib import import_module

from distkkf.consensus import protocols
from distkkf.consensus.protocol import Protocol
from distkkf.errors import InputError, suggest

_BUILT_IN = sorted(module.name for module in pkgutil.iter_modules(protocols.__path__))
_registered: dict[str, type[Protocol]] = {}


def register_protocol(name: str, protocol: type[Protocol]) -> None:
    """Make `consensus.protocol = name` run this class."""
    if name in _BUILT_IN:
        raise InputError(f"{name!r} is a built-in protocol; choose another name")
    _registered[name] = protocol


def find_protocol(name: str) -> type[Protocol]:
    if name in _registered:
        return _registered[name]
    if name not in _BUILT_IN:
        known = [*_BUILT_IN, *_registered]
        raise InputError(
            f"consensus.protocol: {name!r} is not one of {', '.join(known)}{suggest(name, known)}"
        )
    return import_module(f"{protocols.__name__}.{name}").PROTOCOL
