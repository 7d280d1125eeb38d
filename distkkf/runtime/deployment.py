"""All that a driver needs to run the agents."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distkkf.runtime.links.network import Links
from distkkf.runtime.links.schedule import Schedule
from distkkf.scenario.schema import LinkSettings
from distkkf.schemes.context import CommonKnowledge
from distkkf.schemes.scheme import Scheme
from distkkf.support.arrays import Ints
from distkkf.support.snapshot import Context


@dataclass(frozen=True, eq=False)
class Deployment:
    """The scheme, what its agents know at the start, and the network that they run on."""

    scheme: Scheme
    knowledge: CommonKnowledge
    links: Links
    link_settings: LinkSettings
    schedule: Schedule
    seed: int
    has_faults: bool  # whether anything can lose, repeat or reorder a message, or make it too late
    deadline_ms: float | None  # if the scenario sets one
    traced_slot: int  # the slot whose rounds are recorded unasked, as far as that is cheap
    convergence_slots: tuple[int, ...]  # those in which all agents' rounds are
    message_slots: tuple[int, ...]  # the slots whose messages are recorded

    def paths_of(self, agents: Sequence[int]) -> Ints:
        """Return the paths that these agents own, in rising order."""
        return np.flatnonzero(np.isin(self.knowledge.probe_plan.owner, agents))

    def context(self, **landmarks: object) -> Context:
        """Return what a checkpoint need not store, since a resumed run has it anyway."""
        modules = dict.fromkeys(cls.__module__ for cls in self.scheme.users_classes)
        plugins = [name for name in modules if name.split(".")[0] not in sys.stdlib_module_names]
        return Context({"knowledge": self.knowledge, "scheme": self.scheme} | landmarks, plugins)
