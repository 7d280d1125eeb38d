"""The ranks of one host. They hold one copy of what is large, and do work for each other.

A rank serves a call whenever it waits or looks for messages. What is called sends none itself.
"""

from collections.abc import Callable, Sequence
from inspect import ismethod
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Meanwhile
from distkkf.runtime.mpi.shared_arrays import (
    Place,
    dumps,
    loads,
    share_in_place,
    sharing_group,
)
from distkkf.runtime.mpi.world import CALL, PART, STEP, World
from distkkf.schemes.cache import Cache

T = TypeVar("T")

WORTH_A_CALL_BYTES = 2**23  # of a covariance


class Team:
    def __init__(self, world: World) -> None:
        """All ranks of the job make theirs together."""
        groups = world.all_gather(sharing_group())
        self.ranks = [rank for rank, group in enumerate(groups) if group == groups[world.rank]]
        self.cache: Cache = _TeamCache(self) if len(self.ranks) > 1 else Cache()
        self.dividing_s = dict.fromkeys(self.ranks, 0.0)
        """How long each has worked for this rank's `divide`."""
        self.meanwhile: Meanwhile = lambda: None
        """What this rank does while another computes a step for it."""
        self.world, self._firsts = world, sorted(set(map(groups.index, groups)))
        self._known: Sequence[Any] = ()
        self._parts: dict[type, Any] = {}
        self._kept: dict[tuple[int, int], list[np.ndarray]] = {}  # by caller and tag
        world.serve = self._serve

    def share(self, *holders: object) -> None:
        for holder in holders if len(self.ranks) > 1 else ():
            share_in_place(holder)

    def spread(self, deployment: Deployment | None = None) -> Deployment:
        """Return the root's deployment on every rank. Each host is sent it once."""
        world, kept = self.world, list[np.ndarray]()
        if world.rank == self.ranks[0]:
            deployment = world.broadcast(deployment, among=self._firsts)
            assert deployment
            self.share(deployment.knowledge.model, deployment.knowledge.first_state)
            world.broadcast(self.ranks[1:] and dumps(deployment, (), kept), among=self.ranks)
        else:
            deployment = loads(world.broadcast(among=self.ranks), ())
        assert deployment
        self._known = [deployment.knowledge.model]
        world.all_gather(None)  # until then `kept` is needed, and no rank may be called
        return deployment

    @property
    def model(self) -> Model:
        return self._known[0]

    def divide(self, cls: type, method: str, *arguments: Any) -> list[Any]:
        """Call a method on each rank's `cls(model, its place, ranks)`, which the rank keeps."""
        answers = self.call(self.ranks, PART, Team._do_part, cls, method, arguments)
        for rank, (_, seconds) in zip(self.ranks, answers, strict=True):
            self.dividing_s[rank] += seconds
        return [result for result, _ in answers]

    def call(
        self, ranks: Sequence[int], tag: int, function: Callable[..., T], *arguments: Any
    ) -> list[T]:
        """Return `function(team, *arguments)` from each of these ranks."""
        world, kept = self.world, list[np.ndarray]()
        others = [rank for rank in ranks if rank != world.rank]
        place = others and dumps((function, arguments), self._known, kept)
        for rank in others:
            world.send(rank, CALL, (tag, place))
        if tag == STEP:
            self.meanwhile()
        results = {world.rank: function(self, *arguments)} if world.rank in ranks else {}
        results |= {rank: loads(world.receive(tag, rank), self._known) for rank in others}
        return [results[rank] for rank in ranks]

    def as_shared(self, value: T) -> T:
        kept: list[np.ndarray] = []
        return loads(dumps(value, self._known, kept), self._known)

    def _serve(self, caller: int, call: tuple[int, Place]) -> None:
        tag, (function, arguments) = call[0], loads(call[1], self._known)
        kept = self._kept[caller, tag] = []
        self.world.send(caller, tag, dumps(function(self, *arguments), self._known, kept))

    def _do_part(self, cls: type, method: str, arguments: tuple[Any, ...]) -> tuple[Any, float]:
        started_s = perf_counter()
        if cls not in self._parts:
            self._parts[cls] = cls(self.model, self.ranks.index(self.world.rank), len(self.ranks))
        return getattr(self._parts[cls], method)(*arguments), perf_counter() - started_s


class _TeamCache(Cache):
    """What follows from a large covariance, such as its step, is computed by one rank for all.

    The ranks take turns by the slot. The first is spared, as on the root's host it is the observer.
    """

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team

    def _compute(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        team, ranks = self._team, self._team.ranks[1:]
        is_portable = (
            any(getattr(each, "nbytes", 0) >= WORTH_A_CALL_BYTES for each in arguments)
            and all(
                each is team.model or isinstance(each, np.ndarray | float) for each in arguments
            )
            and function.__module__.startswith("distkkf.")
            and not ismethod(function)
        )
        if not is_portable:
            return function(*arguments)
        if (rank := ranks[self._slot % len(ranks)]) != team.world.rank:
            return team.call([rank], STEP, _look_up, self._slot, function, arguments)[0]
        return team.as_shared(function(*arguments))


def _look_up(team: Team, slot: int, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    team.cache.open_slot(slot)
    return team.cache(function, *arguments)
