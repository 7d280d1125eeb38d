"""Quantised innovations on a tree, but only in every k-th slot.

In such a slot the agents share all that they have measured since the last one, and replay those
slots from the state that they then held in common. That gives the next common state. In between,
each agent goes on from it with its own measurements, and sends nothing.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from distkkf.consensus.protocol import Task
from distkkf.consensus.protocols.tree import Tree
from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser, new_quantiser
from distkkf.scenario.options import Options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.agent import Agent
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import NodeContext
from distkkf.schemes.history import History
from distkkf.schemes.repair import Repair, SharedStateNode, fingerprint
from distkkf.schemes.scheme import Scheme, Sizes
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.transport.mailbox import Conversation, Mailbox


class PeriodicOptions(Options):
    """`every` is k: the slots from one exchange to the next."""

    every: int = Field(default=2, ge=1, le=1000)


class Exchanged(NamedTuple):
    """What the agents have shared at the end of a period."""

    members: tuple[int, ...]
    codes: Floats  # for each probe of the period; NaN if it was lost, or its owner is absent


class Coding:
    """The quantisers of one period. They code against the common state's forecast."""

    def __init__(
        self, cache: Cache, model: Model, common: State, step: float, period: range, *probes: Ints
    ) -> None:
        self._filter = Filter(model, keeps_steps=False)
        self._common = common
        self.probes = np.concatenate(probes)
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
            values_ms = quantiser.values_ms(codes[: len(probes)])
            codes = codes[len(probes) :]
            state = self._filter.advance(state, probes, values_ms, quantiser.noise_ms2, cache)
            history = history.extended(slot, members, agents, probes[~np.isnan(values_ms)])
        return state, history


class PeriodicNode(SharedStateNode):
    """Holds two states: the last common one, and its own since then."""

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context)
        self._settings = self.knowledge.settings.model_copy(update={"payload": "innovations"})
        self._common = self.state
        self._unshared_ms: dict[int, Floats] = {}  # its measurements since then, by slot

    @property
    def common_state(self) -> State:
        return self._common

    @common_state.setter
    def common_state(self, state: State) -> None:
        self._common = state

    @property
    def _period(self) -> range:
        """The slots since the last common state, with this one."""
        age = (self.slot - self.knowledge.first_slot) % self.options.every
        return range(self.slot - age, self.slot + 1)

    @property
    def _shares_now(self) -> bool:
        return len(self._period) == self.options.every

    def may_have_split(self, mailbox: Mailbox) -> bool:
        return self._shares_now and not mailbox.in_step

    def talk(self, mailbox: Mailbox) -> Conversation[Exchanged | None]:
        if not self._shares_now:
            return None
        graph = mailbox.graph
        state_name = self.cache(fingerprint, self.model, self._common, self._settings.tolerance_ms)
        mailbox.set_subject(self.context.history.to_bytes() + state_name)
        coding = self._coding()
        owners = self.owner[coding.probes]
        present = self.cache(np.isin, owners, graph.members)

        def entries_of(agents: Mask) -> Ints:
            return (agents[owners] & present).nonzero()[0]

        term = np.where(owners == self.me, self._own_codes(coding), 0.0)
        tree = self.cache.lasting(Tree, graph, self._settings)
        agreement = yield from tree.run(Task(mailbox, term, entries_of, start=term))
        self.rounds = agreement.rounds
        codes = agreement.total + 0.0  # no -0.0, so that all agents have one key in the cache
        return Exchanged(graph.members, np.where(present, codes, np.nan))

    def estimate(self, heard: Exchanged | None) -> State:
        if heard is None:
            self.rounds = 0
        if not self._shares_now:
            self._unshared_ms[self.slot] = self.measured_ms
            self.state = self.update_alone()
            return self.state
        coding = self._coding()
        members, codes = heard or Exchanged((self.me,), self._own_codes(coding))
        self.state, self.context.history = self.cache(
            coding.replay, self.cache, self.context.history, members, len(self.graph), codes
        )
        self._common = self.state
        self._unshared_ms = {}
        return self.state

    def _coding(self) -> Coding:
        period, step = self._period, self._settings.step
        probes = [self.context.picks(slot).paths for slot in period]
        return self.cache(Coding, self.cache, self.model, self._common, step, period, *probes)

    def _own_codes(self, coding: Coding) -> Floats:
        """Return a code for each probe of the period: NaN but for what this agent measured."""
        measured_ms = self._unshared_ms | {self.slot: self.measured_ms}
        codes = []
        for slot, probes, quantiser in coding.slots:
            values_ms = np.full(len(probes), np.nan)
            values_ms[self.owner[probes] == self.me] = measured_ms.get(slot, np.nan)
            codes.append(quantiser.codes(values_ms))
        return np.concatenate(codes)


class Periodic(Scheme):
    """Trades accuracy between the exchanges for fewer packets."""

    promise = "near"
    Options = PeriodicOptions
    Node = PeriodicNode
    reads = frozenset({"step"})
    uses_timers = False

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        super().__init__(settings, consensus)
        self.step = consensus.step

    def new_agent(self, context: NodeContext) -> Agent:
        node = PeriodicNode(context)
        return Agent(context, node, [Repair(node)], mends_disagreements=True)

    def memory_bytes(self, sizes: Sizes) -> float:
        return super().memory_bytes(sizes) + 8.0 * self.options.every * sizes.covariance_entries


SCHEME = Periodic
