"""Wraps a user's protocol: it checks the answer, and notes which keys of [consensus] were used.

A built-in protocol declares its keys. A user's need not, so the run finds out as it goes.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats
from distkkf.transport.mailbox import Conversation

PACK = "pack"  # among the keys that were read: the protocol has called `pack`

_KEYS = frozenset(ConsensusSettings.model_fields)


class CheckedProtocol:
    """Wraps a user's protocol, with the same interface."""

    def __init__(
        self, cls: type[Protocol], graph: NeighbourGraph, settings: ConsensusSettings
    ) -> None:
        self.graph = graph
        self._keys_read = {"protocol"}  # so that the set is not empty once it has run
        self._protocol = cls(graph, _WatchedSettings.of(settings, self._keys_read))
        if cls.pack is Protocol.pack:
            vars(self._protocol)["pack"] = self._pack

    @property
    def parameters(self) -> dict[str, float]:
        return self._protocol.parameters

    def run(self, task: Task) -> Conversation[Agreement]:
        watched = _WatchedTask(**{field.name: getattr(task, field.name) for field in fields(task)})
        watched.keys_read = self._keys_read
        agreement = yield from self._protocol.run(watched)
        task.keys_read.update(self._keys_read)  # only a run that has ended shows what is unused
        if not (isinstance(agreement, Agreement) and np.shape(agreement.total) == task.term.shape):
            raise TypeError(
                f"{type(self._protocol).__qualname__}.run must return a distkkf.Agreement, whose "
                f"total has the term's shape, {task.term.shape}"
            )
        task.combinations = watched.combinations
        return agreement

    def _pack(self, values: Floats) -> bytes:
        self._keys_read.add(PACK)
        return Protocol.pack(self._protocol, values)


class _WatchedSettings(ConsensusSettings):
    """Notes each key that is read."""

    __slots__ = ("_keys_read",)

    @classmethod
    def of(cls, settings: ConsensusSettings, keys_read: set[str]) -> "_WatchedSettings":
        watched = cls.model_construct(settings.model_fields_set, **dict(settings))
        object.__setattr__(watched, "_keys_read", keys_read)
        return watched

    def __getattribute__(self, name: str) -> Any:
        if name in _KEYS or name == "__dict__":  # the second is how all are copied or listed
            keys_read: set[str] = getattr(self, "_keys_read", set())  # a copy has none
            keys_read.update([name] if name in _KEYS else _KEYS)
        return super().__getattribute__(name)


class _WatchedTask(Task):
    """Notes whether `start` is read, which is all that a warm start changes."""

    def __getattribute__(self, name: str) -> Any:
        if name == "start":
            self.keys_read.add("warm_start")
        return super().__getattribute__(name)
