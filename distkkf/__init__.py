"""The in-network kriged Kalman filter, on SimPy, MPI and UDP.

The names in `__all__` are the public interface; docs/python.md and docs/plugins.md describe them.
They load on first use, which keeps the command line quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distkkf.api.functions import compare, run, simulate, sweep
    from distkkf.api.results import Result, load_result
    from distkkf.consensus.averaging import Averaging
    from distkkf.consensus.protocol import Agreement, Protocol, Task
    from distkkf.consensus.registry import register_protocol
    from distkkf.estimation.filter.kalman import Filter
    from distkkf.estimation.filter.model import Model
    from distkkf.prediction.estimator import Estimator
    from distkkf.scenario.loading import load_scenario
    from distkkf.scenario.options import Options
    from distkkf.scenario.schema import Scenario
    from distkkf.schemes.node import Node
    from distkkf.schemes.registry import register_scheme
    from distkkf.schemes.scheme import Scheme
    from distkkf.support.errors import InputError, RunError
    from distkkf.transport.mailbox import Wait

__all__ = [
    "Agreement",
    "Averaging",
    "Estimator",
    "Filter",
    "InputError",
    "Model",
    "Node",
    "Options",
    "Protocol",
    "Result",
    "RunError",
    "Scenario",
    "Scheme",
    "Task",
    "Wait",
    "compare",
    "load_result",
    "load_scenario",
    "register_protocol",
    "register_scheme",
    "run",
    "simulate",
    "sweep",
]

_HOMES = {
    "api.functions": ("compare", "run", "simulate", "sweep"),
    "api.results": ("Result", "load_result"),
    "consensus.averaging": ("Averaging",),
    "consensus.protocol": ("Agreement", "Protocol", "Task"),
    "consensus.registry": ("register_protocol",),
    "estimation.filter.kalman": ("Filter",),
    "estimation.filter.model": ("Model",),
    "support.errors": ("InputError", "RunError"),
    "prediction.estimator": ("Estimator",),
    "scenario.loading": ("load_scenario",),
    "scenario.options": ("Options",),
    "scenario.schema": ("Scenario",),
    "schemes.node": ("Node",),
    "schemes.registry": ("register_scheme",),
    "schemes.scheme": ("Scheme",),
    "transport.mailbox": ("Wait",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
