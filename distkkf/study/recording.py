"""Keeps the per-slot arrays of a run within a budget, by keeping only every k-th slot."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.agent.agent import Status
from distkkf.runtime.traffic import BY_AGENT
from distkkf.scenario.schema import Scenario

Shapes = dict[str, tuple[tuple[int, ...], Any]]  # name: (one slot's shape, its blank value)


class Recording:
    def __init__(self, scenario: Scenario, paths: int, agents: int, links: int) -> None:
        shapes = _shapes(scenario, paths, agents, links)
        self.stride = _stride(scenario, shapes)
        rows = math.ceil((scenario.slots or 0) / self.stride)
        self._arrays = {
            name: np.full((rows, *shape), blank) for name, (shape, blank) in shapes.items()
        }

    def keeps(self, slot: int) -> bool:
        return not slot % self.stride

    def put(self, slot: int, **rows: object) -> None:
        if self.keeps(slot):
            for name, row in rows.items():
                self._arrays[name][slot // self.stride] = row

    def arrays(self, slots_done: int) -> dict[str, NDArray[Any]]:
        kept = np.arange(0, slots_done, self.stride)
        return {"slot": kept} | {name: array[: len(kept)] for name, array in self._arrays.items()}


def array_bytes(scenario: Scenario, paths: int, agents: int, links: int) -> int:
    shapes = _shapes(scenario, paths, agents, links)
    return math.ceil((scenario.slots or 0) / _stride(scenario, shapes)) * _slot_bytes(shapes)


def _shapes(scenario: Scenario, paths: int, agents: int, links: int) -> Shapes:
    shapes: Shapes = {
        "truth": ((paths,), np.nan),
        "measured": ((paths,), False),
        "counted": ((paths,), False),
        "reference": ((paths,), np.nan),
        "std": ((paths,), np.nan),
        "deviation": ((agents,), np.nan),
        "status": ((agents,), np.int8(Status.DOWN)),
        "agent_traffic": ((agents, len(BY_AGENT)), 0),
        "link_traffic": ((links,), 0),
    }
    if scenario.output.forecast_slots:
        shapes["forecast"] = shapes["forecast_std"] = ((paths,), np.nan)
    if scenario.output.per_agent:
        shapes["predicted"] = ((agents, paths), np.nan)
    return shapes


def _slot_bytes(shapes: Shapes) -> int:
    return sum(math.prod(shape) * np.array(blank).itemsize for shape, blank in shapes.values())


def _stride(scenario: Scenario, shapes: Shapes) -> int:
    rows = max(1, int(scenario.output.array_budget_mb * 1e6 // _slot_bytes(shapes)))
    return math.ceil((scenario.slots or 1) / rows)
