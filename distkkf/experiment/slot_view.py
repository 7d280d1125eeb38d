"""What `simulate` yields: one slot and its agents, read-only. docs/python.md describes them.

A view stays as it was when its slot ended, and it refuses changes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.evaluation.recorder import TRAFFIC
from distkkf.network.names import clean_name
from distkkf.schemes.agent import Agent
from distkkf.schemes.node import Node
from distkkf.schemes.node_copy import NodeCopy
from distkkf.schemes.report import Report, Status
from distkkf.support.arrays import Floats, Mask
from distkkf.support.errors import suggest
from distkkf.support.frozen import FrozenDict, frozen


@dataclass(frozen=True, eq=False, repr=False)
class AgentView:
    """One agent at the end of a slot."""

    name: str
    deviation_ms: float  # from the reference; NaN if it is not running
    _model: Model
    _report: Report | None
    _copy: NodeCopy | None

    def __repr__(self) -> str:
        return f"Agent({self.name!r}, status={self.status!r}, deviation_ms={self.deviation_ms:.3g})"

    @property
    def status(self) -> str:
        return (self._report.status if self._report else Status.DOWN).name.lower()

    @property
    def rounds(self) -> int | None:
        return self._report.rounds if self._report else None

    @cached_property
    def predicted_ms(self) -> Floats:
        if self._report is None:
            return frozen(np.full(self._model.paths, np.nan))
        return frozen(self._report.prediction.delays_ms(self._model).view())

    @cached_property
    def state(self) -> State | None:
        state = getattr(self.node, "state", None)
        if self.node and isinstance(state, State) and state.model is None:
            return replace(state, model=self.node.model)
        return state

    @cached_property
    def node(self) -> Node | None:
        return self._copy.read_only() if self._copy else None


class AgentViews(Mapping[str, AgentView]):
    """Every agent by its name, in the order of a result's arrays."""

    def __init__(
        self,
        names: Sequence[str],
        model: Model,
        running: Mapping[int, Agent],
        reports: Mapping[int, Report],
        deviations_ms: Floats,
        has_users_nodes: bool,
    ) -> None:
        self._names = names
        self._model = model
        self._reports = reports
        self._deviations_ms = deviations_ms
        self._copies = {me: NodeCopy(running[me].node, has_users_nodes) for me in reports}

    def __getitem__(self, name: object) -> AgentView:
        """A graph's node serves as well as its name."""
        text = name if name in self._views else clean_name(str(name))
        if text not in self._views:
            raise KeyError(f"there is no agent {name!r}{suggest(str(name), self._names)}")
        return self._views[text]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(self._views)

    @cached_property
    def _views(self) -> dict[Any, AgentView]:
        views = {}
        for me, name in enumerate(self._names):
            deviation_ms = float(self._deviations_ms[me])
            report, copy = self._reports.get(me), self._copies.get(me)
            views[name] = AgentView(name, deviation_ms, self._model, report, copy)
        return views


@dataclass(frozen=True, eq=False, repr=False)
class SlotView:
    """One slot, as a result would hold it, and its agents."""

    _figures: dict[str, float]
    _arrays: dict[str, NDArray[Any]]
    agents: AgentViews
    failure: str | None  # why the run would have failed, had it ended here

    def __repr__(self) -> str:
        shown = ("deviation_ms", "rounds", "wire_bytes")
        values = ", ".join(f"{name}={self._figures[name]:.6g}" for name in shown)
        return f"Slot({self.number}, {values})"

    @cached_property
    def figures(self) -> dict[str, float]:
        """Its row of slots.csv."""
        return FrozenDict(self._figures)

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """Its part of each array of results.npz that goes by slot."""
        return frozen(self._arrays)

    @property
    def number(self) -> int:
        return int(self._figures["slot"])

    @property
    def training(self) -> bool:
        return bool(self._figures["training"])

    @property
    def truth_ms(self) -> Floats:
        return self.arrays["truth"]

    @property
    def measured(self) -> Mask:
        return self.arrays["measured"]

    @property
    def reference_ms(self) -> Floats:
        return self.arrays["reference"]

    @cached_property
    def traffic(self) -> dict[str, int]:
        return FrozenDict({name: self._figures[name] for name in TRAFFIC})
