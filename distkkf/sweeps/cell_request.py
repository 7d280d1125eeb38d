"""What a worker is sent for one cell: the scenario, its registered classes, and its objects."""

import base64
import json
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from distkkf.consensus.registry import PROTOCOLS
from distkkf.scenario.schema import PLUGIN_KEYS, Scenario
from distkkf.schemes.registry import SCHEMES
from distkkf.support.errors import InputError
from distkkf.support.plugins import Registry


class _PackedClass(NamedTuple):
    pickled: str  # in base 64
    version: str


@dataclass(frozen=True)
class CellRequest:
    """One cell to run. It travels as one line of JSON."""

    scenario: Scenario
    classes: dict[str, _PackedClass]  # by the scenario key that names each
    objects_file: str | None = None  # with what the scenario pins as coming from Python

    def to_line(self) -> bytes:
        scenario = self.scenario.model_dump_json(exclude_unset=True)
        classes = [self.classes.get(key) for key in PLUGIN_KEYS]
        return json.dumps([scenario, classes, self.objects_file]).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> "CellRequest":
        scenario, classes, objects_file = json.loads(line)
        by_key = zip(PLUGIN_KEYS, classes, strict=True)
        packed = {key: _PackedClass(*fields) for key, fields in by_key if fields}
        return cls(Scenario.model_validate_json(scenario), packed, objects_file)

    def names_plugin(self) -> bool:
        """Whether the cell runs a user's class. Finding that out loads none."""
        return not all(registry.built_in(name) for registry, name in _named(self.scenario))

    def register_classes(self) -> None:
        """Make its classes known in this process."""
        for registry, name in _named(self.scenario):
            if registry.key not in self.classes:
                continue
            packed = self.classes[registry.key]
            try:
                cls = pickle.loads(base64.b64decode(packed.pickled))
            except (AttributeError, ImportError) as error:
                raise InputError(
                    f"{registry.key}: a worker cannot rebuild {name!r} ({error}); put the class in "
                    "a file, and name it as 'my_file.py:MyClass'"
                ) from None
            registry.register(name, cls, packed.version)


class CellRequests:
    """Makes the requests of one sweep. It packs each class once."""

    def __init__(self, objects_file: str | None = None) -> None:
        self._objects_file = objects_file
        self._pickled: dict[type, str] = {}

    def of(self, scenario: Scenario) -> CellRequest:
        classes = {}
        for registry, name in _named(scenario):
            if name in registry.registered:
                version = registry.versions(name)[name]
                classes[registry.key] = _PackedClass(
                    self._pickle(registry.registered[name]), version
                )
        return CellRequest(scenario, classes, self._objects_file)

    def _pickle(self, cls: type) -> str:
        import cloudpickle  # unlike pickle, it can send a class of a script or a notebook

        if cls not in self._pickled:
            self._pickled[cls] = base64.b64encode(cloudpickle.dumps(cls)).decode()
        return self._pickled[cls]


def _named(scenario: Scenario) -> Iterator[tuple[Registry, str]]:
    yield SCHEMES, scenario.scheme.name
    yield PROTOCOLS, scenario.consensus.protocol
