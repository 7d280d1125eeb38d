"""The agreed sum under faults, which can split the agents into sides that each agree on their own.

The node is shown only the probes of its side, so it need not know of any fault.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distkkf.schemes.checked_agent import CheckedAgent
from distkkf.schemes.history import History
from distkkf.schemes.repair import RepairingAgent
from distkkf.schemes.report import Shortfall
from distkkf.transport.mailbox import Conversation, Mailbox


class Lineage(NamedTuple):
    """Which measurements are behind a state. Equal histories mean the same measurements."""

    members: tuple[int, ...]  # whose it counted in this slot
    previous: History | None  # of the state that it went on from; None for the first state
    history: History
    fitted_by: tuple[int, ...] = ()  # if it first fitted the model, to these agents' values


class SideAgent(RepairingAgent):
    not_stored: ClassVar = ("heard",)

    def open(self, measured_ms: Any, traces_rounds: bool = False) -> Any:
        self.probed_ms = dict(zip(self.node.paths.tolist(), measured_ms.tolist(), strict=True))
        return super().open(measured_ms, traces_rounds)

    @property
    def quantises(self) -> bool:  # type: ignore[override]
        return self.context.knowledge.settings.payload == "innovations"

    def may_have_split(self, mailbox: Mailbox) -> bool:
        # A history is known to be everyone's only if the sum, or its roll call, involves everyone.
        knowledge = self.context.knowledge
        protocol, has_roll_call = knowledge.parts.protocol, knowledge.settings.payload == "d"
        may_miss_some = protocol.exact and not (protocol.involves_all or has_roll_call)
        return bool(knowledge.timeouts and may_miss_some) or not mailbox.in_step

    def talk_after_repair(self, mailbox: Mailbox) -> Conversation[Any]:
        """With another's state come other probes. One that this agent did not take is lost."""
        node = self.node
        probes, self.context.fair = self.context.picks(node.slot, node.state)
        if probes is node.probes and not mailbox.graph.absent:
            return node.talk(mailbox)
        node.probes = probes[np.isin(node.owner[probes], mailbox.graph.members)]
        node.paths = node.paths_of(node.me)
        node.measured_ms = np.array([self.probed_ms.get(p, math.nan) for p in node.paths.tolist()])
        return node.talk(mailbox)

    def estimate(self, heard: Any) -> Any:
        context, members, whole = self.context, self.session.graph.members, self.node.graph
        if heard and (heard.agreement.reached or not context.knowledge.timeouts):
            estimate = super().estimate(heard)
        else:  # consensus did not converge: use only our own measurements, which keeps it exact
            failed, members = heard, (context.me,)
            others = frozenset(whole.members) - {context.me}
            alone: Mailbox = Mailbox(context.me, context.cache.lasting(whole.without, others))
            alone.start(self.talk_after_repair(alone), 0.0)
            estimate = super().estimate(heard := alone.outcome)
            self.node.rounds = failed.agreement.rounds if failed else None
            context.report.shortfall = Shortfall.ROUNDS if failed else None
            context.report.by_round = None
        previous, self.heard = context.history, heard
        context.history = context.cache(
            History.extended, previous, self.node.slot, members, len(whole), heard.observed
        )
        context.report.claim = Lineage(
            members, previous if previous.weight else None, context.history
        )
        return estimate


class CheckedSideAgent(CheckedAgent, SideAgent):
    """For a user's protocol."""
