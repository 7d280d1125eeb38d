"""Which paths are probed in a slot.

Every agent derives the same set with no message. Only "adaptive" reads measured values, through its
memory, so it takes agents that all hold the same ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from distkkf.estimation.filter.kalman import Step
from distkkf.estimation.filter.model import Model
from distkkf.estimation.probing.adaptive import Picks, ProbeMemory, adaptive_paths
from distkkf.estimation.probing.selection import greedy_nodes, greedy_paths, greedy_paths_per_node
from distkkf.network.network import NO_OWNER
from distkkf.scenario.schema import Policy
from distkkf.support.arrays import Floats, Ints, Mask, RandomStream, generator
from distkkf.support.frozen import frozen, frozen_property

_DRAWS_REMEMBERED, _MOST_PATHS_REMEMBERED = 8192, 128  # up to about 10 MB
_RECENT_DRAWS = 16


@dataclass(frozen=True, eq=False)
class ProbePlan:
    """A probing policy and its budget. A budget above what exists takes all there is."""

    policy: Policy
    seed: int
    owner: Ints  # the agent that measures each path, or NO_OWNER: P
    paths: int  # S, for "random", "fixed", "greedy" and "adaptive"
    nodes: int = 1  # for "greedy-nodes"
    paths_per_node: int = 1  # for "greedy-per-node"
    fixed_paths: Ints | None = None  # for "fixed"; None is one seeded draw of `paths`
    schedule: Mapping[int, Ints] | None = None  # by slot; it takes the policy's place
    training: Mask | None = None  # the first slots × paths, where agents probe for training
    planned: bool = False  # True: the picks take no notice of agents that are absent
    is_repeated: bool = False  # whether other runs in this process may make the same draws

    @property
    def reads_covariance(self) -> bool:
        return (self.policy.startswith("greedy") or self.reads_values) and self.schedule is None

    @property
    def reads_values(self) -> bool:
        return self.policy == "adaptive"

    def scheduled(self, slots: range, model: Model, covariance: Floats) -> "ProbePlan":
        """Return a plan that needs no covariance: it picks as if every probe so far had arrived.

        `covariance` is M before the first of the slots.
        """
        if not self.reads_covariance:
            return replace(self, planned=True)
        schedule = {}
        for slot in slots:
            schedule[slot] = self.select(slot, model, covariance)
            covariance = Step.after(model, covariance, schedule[slot]).covariance
        return replace(self, schedule=schedule, planned=True)

    @cached_property
    def most_paths(self) -> int:
        """The size of the largest set that `select` can return."""
        owners = self.owner[self._measurable]
        if self.policy == "greedy-nodes":
            return int(np.sort(np.bincount(owners))[-self.nodes :].sum())
        if self.policy == "greedy-per-node":
            return int(np.minimum(np.bincount(owners), self.paths_per_node).sum())
        if self.policy == "fixed" and self.fixed_paths is not None:
            return len(np.unique(self.fixed_paths))
        return len(owners) if self.policy == "all" else min(self.paths, len(owners))

    @frozen_property
    def _measurable(self) -> Ints:
        return np.flatnonzero(self.owner != NO_OWNER)

    def select(self, slot: int, model: Model, covariance: Floats) -> Ints:
        """Return the paths to probe in `slot`, in rising order. `covariance` is M(t-1)."""
        return self.pick(slot, model, covariance).paths

    def pick(
        self,
        slot: int,
        model: Model,
        covariance: Floats,
        absent: tuple[int, ...] = (),
        memory: Floats | None = None,
    ) -> Picks:
        """As `select`. `memory` is the adaptive policy's, packed.

        The budget goes to agents that are not `absent`, if the policy has a choice. Random draws
        that fall on an absent agent are kept besides, since it may be back.
        """
        if self.training is not None and slot < len(self.training):
            return Picks(np.flatnonzero(self.training[slot]))
        if self.schedule is not None:
            return Picks(self.schedule[slot])
        allowed = self._allowed(() if self.planned else absent)
        if self.policy == "adaptive":
            assert memory is not None
            picks = adaptive_paths(model, covariance, ProbeMemory(memory), self.paths, allowed)
            return Picks(np.sort(picks.paths), picks.fair)
        return Picks(np.sort(self._choose(slot, model, covariance, allowed)))

    def _allowed(self, absent: tuple[int, ...]) -> Mask | None:
        """Return the paths that someone can probe, or None for all."""
        if not absent and len(self._measurable) == len(self.owner):
            return None
        return ~np.isin(self.owner, (*absent, NO_OWNER))

    def _choose(self, slot: int, model: Model, covariance: Floats, allowed: Mask | None) -> Ints:
        """Return the paths of any policy that reads no measured value, in any order."""
        match self.policy:
            case "random":
                chosen = self._draw(slot)
                if allowed is not None:
                    chosen = np.append(chosen, self._draw_instead(slot, chosen, allowed))
            case "all":
                chosen = self._measurable
            case "fixed":
                chosen = self._draw() if self.fixed_paths is None else np.unique(self.fixed_paths)
            case "greedy":
                chosen = greedy_paths(model, covariance, self.paths, allowed)
            case "greedy-nodes":
                nodes = greedy_nodes(model, covariance, self.owner, self.nodes, allowed)
                chosen = np.flatnonzero(np.isin(self.owner, nodes))
            case "greedy-per-node":
                quota = self.paths_per_node
                chosen = greedy_paths_per_node(model, covariance, self.owner, quota, allowed)
        return chosen

    def _draw_instead(self, slot: int, drawn: Ints, allowed: Mask) -> Ints:
        spare = np.setdiff1d(np.flatnonzero(allowed), drawn)
        count = min(int((~allowed[drawn]).sum()), len(spare))
        return generator(self.seed, RandomStream.PROBES, slot, 1).choice(
            spare, count, replace=False
        )

    def _draw(self, *key: int) -> Ints:
        is_worth_keeping = self.is_repeated and self.most_paths <= _MOST_PATHS_REMEMBERED
        draw = _lasting_draw if is_worth_keeping else _recent_draw
        return self._measurable[draw(self.seed, len(self._measurable), self.most_paths, *key)]


def _draw(seed: int, paths: int, count: int, *key: int) -> Ints:
    random = generator(seed, RandomStream.PROBES, *key)
    return frozen(random.choice(paths, count, replace=False, shuffle=False))


# The agents, the reference and every run of a comparison draw alike, and seeding is slow.
_recent_draw = lru_cache(_RECENT_DRAWS)(_draw)
_lasting_draw = lru_cache(_DRAWS_REMEMBERED)(_draw)


def training_probes(seed: int, slots: int, paths: int, count: int) -> Mask:
    """Return slots × paths, true on the `count` random paths that each training slot probes."""
    random = generator(seed, RandomStream.TRAINING)
    probed = np.zeros((slots, paths), dtype=bool)
    for row in probed:
        row[random.choice(paths, min(count, paths), replace=False, shuffle=False)] = True
    return probed
