"""The in-network kriged Kalman filter, on SimPy and MPI.

The names in `__all__` are the public interface; docs/python.md describes them. They load on first
use, which keeps the command line quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distkkf.consensus.averaging import Averaging
    from distkkf.consensus.mailbox import Wait
    from distkkf.consensus.protocol import Agreement, Protocol, Task
    from distkkf.consensus.registry import register_protocol
    from distkkf.errors import InputError, RunError
    from distkkf.scenario.loading import load_scenario
    from distkkf.scenario.schema import Scenario
    from distkkf.study.result import Result, load_result
    from distkkf.study.run import run

__all__ = [
    "Agreement",
    "Averaging",
    "InputError",
    "Protocol",
    "Result",
    "RunError",
    "Scenario",
    "Task",
    "Wait",
    "load_result",
    "load_scenario",
    "register_protocol",
    "run",
]

_HOMES = {
    "consensus.averaging": ("Averaging",),
    "consensus.mailbox": ("Wait",),
    "consensus.protocol": ("Agreement", "Protocol", "Task"),
    "consensus.registry": ("register_protocol",),
    "errors": ("InputError", "RunError"),
    "scenario.loading": ("load_scenario",),
    "scenario.schema": ("Scenario",),
    "study.result": ("Result", "load_result"),
    "study.run": ("run",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
