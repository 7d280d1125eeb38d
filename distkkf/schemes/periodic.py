"""Quantised innovations on a tree, but only in every k-th slot.

In such a slot the agents share all that they have measured since the last one, and replay those
slots from the state that they then held in common. That gives the next common state. In between,
each agent goes on from it with its own measurements, and sends nothing.
"""

import numpy as np
from pydantic import Field

from distkkf.arrays import Floats, Ints
from distkkf.consensus.protocol import Task
from distkkf.consensus.protocols.tree import Tree
from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser, new_quantiser
from distkkf.scenario.options import Options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import NodeContext
from distkkf.schemes.history import History
from distkkf.schemes.node import Node
from distkkf.schemes.repair import RepairingAgent, fingerprint
from distkkf.schemes.scheme import Scheme, Sizes
from distkkf.transport.mailbox import Conversation, Mailbox

Heard = tuple[tuple[int, ...], Floats]  # who took part, and a code for each probe of the period


class PeriodicOptions(Options):
    every: int = Field(default=2, ge=1, le=1000)


class Coding:
    """Of one period. Values are coded against the common state's forecast, as all have that."""

    def __init__(
        self, cache: Cache, model: Model, common: State, step: float, period: range, *probes: Ints
    ) -> None:
        self._filter, self._common, self.probes = Filter(model), common, np.concatenate(probes)
        self.slots: list[tuple[int, Ints, Quantiser]] = []
        for slot, paths in zip(period, probes, strict=True):
            trend = model.carry_trend(common.trend, slot - period.start + 1)
            quantiser = cache(new_quantiser, model, trend, common.covariance, paths, step)
            self.slots.append((slot, paths, quantiser))

    def replay(
        self, cache: Cache, history: History, members: tuple[int, ...], agents: int, codes: Floats
    ) -> tuple[State, History]:
        """Return the next common state, and its history."""
        state = self._common
        for slot, probes, quantiser in self.slots:
            values_ms, codes = quantiser.values_ms(codes[: len(probes)]), codes[len(probes) :]
            state = self._filter.advance(state, probes, values_ms, quantiser.noise_ms2, cache)
            history = history.extended(slot, members, agents, probes[~np.isnan(values_ms)])
        return state, history


class PeriodicNode(Node):
    def __init__(self, seat: NodeContext) -> None:
        super().__init__(seat)
        self._context = seat
        self._settings = self.knowledge.settings.model_copy(update={"payload": "innovations"})
        self.common = self.state
        self._unshared_ms: dict[int, Floats] = {}  # by slot

    @property
    def _period(self) -> range:
        """The slots since the last common state, with this one."""
        age = (self.slot - self.knowledge.first_slot) % self.options.every
        return range(self.slot - age, self.slot + 1)

    @property
    def shares_now(self) -> bool:
        return len(self._period) == self.options.every

    def talk(self, mailbox: Mailbox) -> Conversation[Heard | None]:
        if not self.shares_now:
            return None
        graph, tolerance_ms = mailbox.graph, self._settings.tolerance_ms
        name = self.cache(fingerprint, self.model, self.common, tolerance_ms)
        mailbox.set_subject(self._context.history.to_bytes() + name)
        coding = self._coding()
        owners = self.owner[coding.probes]
        present = self.cache(np.isin, owners, graph.members)
        term = np.where(owners == self.me, self._own_codes(coding), 0.0)
        task = Task(mailbox, term, lambda agents: (agents[owners] & present).nonzero()[0], term)
        total, self.rounds, _ = yield from self.cache.lasting(Tree, graph, self._settings).run(task)
        return graph.members, np.where(present, total + 0.0, np.nan)  # no -0.0, so all have one key

    def estimate(self, heard: Heard | None) -> State:
        self.rounds = self.rounds if heard else 0
        if not self.shares_now:
            self.state, self._unshared_ms[self.slot] = self.update_alone(), self.measured_ms
            return self.state
        context, coding = self._context, self._coding()
        members, codes = heard or ((self.me,), self._own_codes(coding))
        self.state, context.history = self.cache(
            coding.replay, self.cache, context.history, members, len(self.graph), codes
        )
        self.common, self._unshared_ms = self.state, {}
        return self.state

    def _coding(self) -> Coding:
        period, step = self._period, self._settings.step
        probes = [self._context.picks(slot).paths for slot in period]
        return self.cache(Coding, self.cache, self.model, self.common, step, period, *probes)

    def _own_codes(self, coding: Coding) -> Floats:
        """Return a code for each probe of the period: NaN but for what this agent measured."""
        codes, measured_ms = [], self._unshared_ms | {self.slot: self.measured_ms}
        for slot, probes, quantiser in coding.slots:
            values_ms = np.full(len(probes), np.nan)
            values_ms[self.owner[probes] == self.me] = measured_ms.get(slot, np.nan)
            codes.append(quantiser.codes(values_ms))
        return np.concatenate(codes)


class PeriodicAgent(RepairingAgent):
    node: PeriodicNode
    shared_state, quantises = "common", True

    def may_have_split(self, mailbox: Mailbox) -> bool:
        return self.node.shares_now and not mailbox.in_step


class Periodic(Scheme):
    promise = "near"
    Options = PeriodicOptions
    Node, agent_class = PeriodicNode, PeriodicAgent
    reads = frozenset({"step"})
    uses_timers = False

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        super().__init__(settings, consensus)
        self.step = consensus.step

    def memory_bytes(self, sizes: Sizes) -> float:
        return super().memory_bytes(sizes) + 8.0 * self.options.every * sizes.covariance_entries


SCHEME = Periodic
