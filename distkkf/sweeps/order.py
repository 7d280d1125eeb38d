"""What a worker is sent for one cell: the scenario, and the registered classes that it names."""

import base64
import json
import pickle
from collections.abc import Callable
from functools import cache
from typing import Any

from distkkf.consensus.registry import PROTOCOLS
from distkkf.errors import InputError
from distkkf.plugins import Registry
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import SCHEMES

Order = bytes  # one line

_REGISTRIES: tuple[Registry, ...] = (SCHEMES, PROTOCOLS)


class Orders:
    def __init__(self) -> None:
        self._packed: Callable[[Any], str] = cache(_pack)

    def of(self, scenario: Scenario) -> Order:
        pairs = zip(_REGISTRIES, _names(scenario), strict=True)
        classes = [
            (self._packed(registry.registered[name]), registry.versions(name)[name])
            if name in registry.registered
            else None
            for registry, name in pairs
        ]
        return json.dumps([scenario.model_dump_json(exclude_unset=True), classes]).encode() + b"\n"


def names_plugin(order: Order) -> bool:
    """Whether the cell runs a user's class. To find that out loads none."""
    text, _ = json.loads(order)
    names = _names(Scenario.model_validate_json(text))
    pairs = zip(_REGISTRIES, names, strict=True)
    return not all(registry.built_in(name) for registry, name in pairs)


def take_order(order: Order) -> Scenario:
    """Register the order's classes in this process, and return its scenario."""
    text, classes = json.loads(order)
    scenario = Scenario.model_validate_json(text)
    for registry, name, packed in zip(_REGISTRIES, _names(scenario), classes, strict=True):
        if packed:
            try:
                cls = pickle.loads(base64.b64decode(packed[0]))
            except (AttributeError, ImportError) as error:
                raise InputError(
                    f"{registry.key}: a worker cannot rebuild {name!r} ({error}); put the class in "
                    "a file, and name it as 'my_file.py:MyClass'"
                ) from None
            registry.register(name, cls, packed[1])
    return scenario


def _names(scenario: Scenario) -> tuple[str, str]:
    return scenario.scheme.name, scenario.consensus.protocol


def _pack(cls: type) -> str:
    import cloudpickle  # unlike pickle, it can send a class of a script or a notebook

    return base64.b64encode(cloudpickle.dumps(cls)).decode()
