"""What a Python caller passes in place of files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx

from distkkf.estimation.filter.model import Model
from distkkf.evaluation.shared_work import SharedWork
from distkkf.inputs.overlay import as_overlay
from distkkf.scenario.arguments import wrong_type
from distkkf.scenario.pins import ARGUMENTS


@dataclass(frozen=True, eq=False)
class OwnData:
    """The objects that stand in for a scenario's files. docs/python.md describes them."""

    graph: nx.Graph | None = None
    delays: Any = None
    paths: Sequence[str] | None = None  # the names of the columns of `delays`
    model: Model | None = None
    neighbours: Any = None  # a graph, or pairs of agents' names
    shared_work: SharedWork = field(default_factory=SharedWork)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model | None):
            raise wrong_type("model", self.model, "a distkkf.Model; a file goes in model.file")
        if self.neighbours is not None:  # an iterator could be read only once
            object.__setattr__(self, "neighbours", as_overlay(self.neighbours))

    @property
    def keys(self) -> list[str]:
        """The scenario's keys that it replaces."""
        return [key for key, name in ARGUMENTS.items() if getattr(self, name) is not None]

    def without(self, keys: Collection[str]) -> "OwnData":
        """Return it without the objects that replace these keys."""
        dropped: dict[str, Any] = {ARGUMENTS[key]: None for key in self.keys if key in keys}
        if "delays" in dropped:
            dropped["paths"] = None
        return replace(self, **dropped)
