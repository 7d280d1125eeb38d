"""What the framework keeps for an agent: what all are told at first, and its own bookkeeping."""

import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.estimation.probing.adaptive import Picks, ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.estimation.training.learning import Learning
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.schemes.cache import Cache
from distkkf.schemes.fit import Fit
from distkkf.schemes.history import History
from distkkf.schemes.report import Report
from distkkf.schemes.round_log import RoundLog
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.transport.channel import Timeouts
from distkkf.transport.datagrams import Pacing
from distkkf.transport.silence import Lossless


@dataclass(frozen=True, eq=False)
class CommonKnowledge:
    """What all agents are told before their first slot.

    It is read-only, and holds no measurement of a slot in which agents run.
    """

    model: Model
    seed: int
    first_slot: int
    first_state: State
    probe_plan: ProbePlan
    graph: NeighbourGraph
    options: Any  # the scheme's settings
    settings: ConsensusSettings
    slot_ms: float
    # Messages that are never lost, that are acknowledged and repeated, or that are datagrams.
    delivery: Lossless | Timeouts | Pacing
    first_memory: ProbeMemory | None  # of adaptive probing, as training ends
    first_uncertainty: Uncertainty | None  # likewise, if agents are to follow it
    learning: Learning | None  # if agents fit the model

    @property
    def lossless(self) -> Lossless | None:
        """None too if nothing bounds a message's time."""
        is_timed = isinstance(self.delivery, Lossless) and self.delivery.slack_ms < math.inf
        return cast(Lossless, self.delivery) if is_timed else None

    @property
    def timeouts(self) -> Timeouts | None:
        return self.delivery if isinstance(self.delivery, Timeouts) else None

    @property
    def pacing(self) -> Pacing | None:
        return self.delivery if isinstance(self.delivery, Pacing) else None

    def is_majority(self, members: Sized) -> bool:
        return 2 * len(members) > len(self.graph)


class NodeContext:
    """What the framework keeps for one agent. The node reads from it, and holds none of it."""

    not_stored: ClassVar = ("report",)  # in a checkpoint

    round_log: RoundLog | None = None  # while a slot is open whose convergence is traced

    def __init__(
        self,
        me: int,
        knowledge: CommonKnowledge,
        cache: Cache,
        probe_memory: ProbeMemory | None = None,
    ) -> None:
        self.me = me
        self.knowledge = knowledge
        self.cache = cache
        self.options = knowledge.options
        self.graph = knowledge.graph
        self.owner = knowledge.probe_plan.owner

        # These last from slot to slot.
        self.probe_memory = probe_memory
        self.history = History()  # only agents that repair their state extend it
        self.fit: Fit | None = None  # if agents fit the model: the one that this agent goes by
        self.model = knowledge.model
        self.filter = Filter(self.model, keeps_steps=False)

        # These are of the current slot, and `Node` describes most of them.
        self.slot = knowledge.first_slot
        self.probes: Ints = np.empty(0, dtype=np.intp)
        self.paths: Ints = self.probes
        self.measured_ms: Floats = np.empty(0)
        self.fair: Mask | None = None  # which `probes` were not picked by values; None: all
        self.as_probed = self.paths, self.measured_ms  # these stay, if a repair changes `probes`
        self.report = Report()  # filled in as the slot goes

    def adopt_fit(self, fit: Fit) -> None:
        self.fit = fit
        self.model = fit.model
        self.filter = Filter(fit.model, keeps_steps=False)

    def paths_of(self, agent: int) -> Ints:
        return self.probes[self.owner[self.probes] == agent]

    def picks(self, slot: int, state: State | None = None) -> Picks:
        """Return all agents' probes. Only agents that share a `state` choose by its covariance."""
        plan = self.knowledge.probe_plan
        memory = self.probe_memory.packed if self.probe_memory else None
        covariance = state.covariance if plan.reads_covariance and state else None
        return self.cache(plan.pick, slot, self.model, covariance, self.history.absent, memory)
