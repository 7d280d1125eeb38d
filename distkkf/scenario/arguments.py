"""The types that the arguments of the Python interface may have."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from os import PathLike
from typing import Any

from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError

_FILE = str | PathLike
_EXPECTED: dict[
    str, tuple[Any, str]
] = {  # by the argument's name: its types, and their description
    "scenario": (Scenario, "a Scenario, which load_scenario returns"),
    "path": (_FILE | None, "a scenario file's name; settings go in overrides"),
    "overrides": (Mapping | None, "a mapping from keys to values"),
    "file": (_FILE, "a file's name"),
    "folder": (_FILE, "a folder's name"),
    "out": (_FILE | None, "a folder's name"),
    "vary": (Mapping | None, "a mapping from keys to lists of values"),
    "seeds": (Integral, "the number of seeds"),
    "jobs": (Integral | None, "the number of processes"),
    "progress": (Callable | None, "a function of (done, total)"),
    "families": (Iterable | _FILE, "a file's name, or a list of them"),
    "only": (Iterable, "a name, or a list of names"),
    "without": (Iterable, "a name, or a list of names"),
}


def check_arguments(**arguments: object) -> None:
    """Refuse an argument of the wrong type by its name, before it fails as something else."""
    for name, value in arguments.items():
        types, expected = _EXPECTED[name]
        if not isinstance(value, types):
            raise wrong_type(name, value, expected)


def wrong_type(name: str, value: object, expected: str) -> InputError:
    return InputError(f"{name}: expected {expected}, but got {type(value).__name__}")
