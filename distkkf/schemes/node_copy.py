"""A node as it was at the end of a slot, for a user to look at while the run goes on."""

from copy import copy, deepcopy
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from distkkf.estimation.filter.kalman import Filter, Prior, State
from distkkf.estimation.filter.model import Model
from distkkf.network.neighbours import NeighbourGraph
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import NodeContext
from distkkf.schemes.node import Node
from distkkf.schemes.report import Report
from distkkf.support.frozen import frozen

_NEVER_CHANGE = (State, Prior, Model, Filter, NeighbourGraph, int, float, str, type(None))


class NodeCopy:
    """Notes a node's attributes now, and makes a node of them only if one is asked for."""

    __slots__ = ("_attributes", "_class", "_context", "_is_detached")

    def __init__(self, node: Node, may_change_in_place: bool) -> None:
        """A built-in node replaces what its users may see, so that can be copied later."""
        self._class = type(node)
        self._context = vars(node._distkkf_context).copy()
        self._attributes = vars(node).copy()
        self._is_detached = may_change_in_place
        if may_change_in_place:
            self._attributes = _detached(self._attributes)

    def read_only(self) -> Node:
        attributes = self._attributes if self._is_detached else _detached(self._attributes)
        context = object.__new__(NodeContext)
        vars(context).update(self._context)
        context.cache = Cache()
        context.report = Report()
        for name in "probes", "paths", "measured_ms":
            setattr(context, name, frozen(copy(getattr(context, name))))

        node: Node = object.__new__(_read_only_class(self._class))
        for name, value in attributes.items():
            vars(node)[name] = context if isinstance(value, NodeContext) else frozen(value)
        return node


def _detached(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return copies of those that can change."""
    context = attributes["_distkkf_context"]
    knowledge = context.knowledge
    shared = (context, context.cache, context.filter, context.model, knowledge, knowledge.graph)
    known = {id(value): value for value in shared}
    return {name: _copied(value, known) for name, value in attributes.items()}


def _copied(value: Any, known: dict[int, Any]) -> Any:
    if isinstance(value, _NEVER_CHANGE):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.copy()
    if type(value) is list:
        return [_copied(member, known) for member in value]
    if type(value) is dict:
        return {key: _copied(member, known) for key, member in value.items()}
    try:
        return deepcopy(value, known)
    except TypeError:  # such as an open file
        return value


@lru_cache(8)
def _read_only_class(cls: type[Node]) -> type[Node]:
    def refuse(self: Node, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"{name}: this node is a read-only copy, which the run does not use")

    members = {"__setattr__": refuse, "__delattr__": refuse, "__module__": cls.__module__}
    return type(cls)(cls.__name__, (cls,), members)  # type: ignore[misc]
