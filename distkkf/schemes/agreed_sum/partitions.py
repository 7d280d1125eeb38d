"""The agreed sum under faults, which can split the agents into partitions that each agree alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.history import History
from distkkf.schemes.report import Shortfall
from distkkf.schemes.steps import SlotEnd, Step
from distkkf.transport.mailbox import Conversation, Mailbox


class StateOrigin(NamedTuple):
    """Which measurements are behind a state. Equal histories mean the same measurements."""

    members: tuple[int, ...]  # whose it counted in this slot
    previous: History | None  # of the state that it went on from; None for the first state
    history: History
    fitted_by: tuple[int, ...] = ()  # if it first fitted the model, to these agents' values


class KeepToPartition(Step):
    """Shows the node only the probes of its partition, so that it need not know of any fault."""

    def __init__(self, node: SumNode) -> None:
        self._node = node
        self._context = node.context

    def before_talk(self, mailbox: Mailbox) -> Conversation[None]:
        """With another's state come other probes. One that this agent did not take is lost."""
        yield from ()  # it sends nothing
        context = self._context
        probes, context.fair = context.picks(context.slot, self._node.state)
        if probes is context.probes and not mailbox.graph.absent:
            return
        context.probes = probes[np.isin(context.owner[probes], mailbox.graph.members)]
        context.paths = context.paths_of(context.me)
        paths, values_ms = context.as_probed
        taken_ms = dict(zip(paths.tolist(), values_ms.tolist(), strict=True))
        context.measured_ms = np.array(
            [taken_ms.get(path, math.nan) for path in context.paths.tolist()]
        )

    def accepts(self, heard: Any) -> bool:
        """A rough sum would spoil a state that others may adopt. Its own values keep it exact."""
        if heard is None:
            return False
        return heard.agreement.reached or not self._context.knowledge.timeouts

    def after_estimate(self, end: SlotEnd) -> None:
        context, report = self._context, self._context.report
        if end.went_alone:  # report on the talk that failed
            report.rounds = end.rejected.agreement.rounds if end.rejected else None
            report.shortfall = Shortfall.ROUNDS if end.rejected else None
        previous = context.history
        agents = len(context.graph)
        context.history = context.cache(
            History.extended, previous, context.slot, end.members, agents, end.heard.observed
        )
        is_first = previous.weight == 0
        report.claim = StateOrigin(end.members, None if is_first else previous, context.history)
