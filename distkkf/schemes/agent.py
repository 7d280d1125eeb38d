"""An agent as a driver sees it: a state machine with no I/O, around the scheme's node.

In each slot a driver asks for its probes, opens the slot with their values, and gets a session. It
feeds the session messages and timer expiries, and sends what appears in its outbox. Then it closes
the slot, and gets a report.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from distkkf.network.neighbours import NeighbourGraph
from distkkf.schemes.checked_node import CheckedNode
from distkkf.schemes.context import NodeContext
from distkkf.schemes.node import Node
from distkkf.schemes.plugin_checks import as_prediction
from distkkf.schemes.report import Report, Status
from distkkf.schemes.round_log import RoundLog
from distkkf.schemes.steps import SlotEnd, Step
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.datagrams import DatagramMailbox
from distkkf.transport.mailbox import Conversation, Mailbox
from distkkf.transport.membership import Membership, PeerMemory
from distkkf.transport.restarting import RestartingMailbox
from distkkf.transport.silence import round_bytes_for

Session = Mailbox[Any] | Membership[Any]


class Agent:
    """One measuring node, from its start until it crashes. It runs steps around its node."""

    not_stored: ClassVar = ("session",)  # in a checkpoint

    def __init__(
        self,
        context: NodeContext,
        node: Node,
        steps: Sequence[Step] = (),
        *,
        runs_plugin: bool = False,
        tag_bytes: int = 0,
        mends_disagreements: bool = False,
    ) -> None:
        """If the node `runs_plugin`, which is a user's code, it is wrapped in checks.

        With `tag_bytes`, each message carries a checksum of the slot, the history and the probes.
        If those differ between agents, the run ends, unless the agent `mends_disagreements` by
        starting the slot again.
        """
        self.context = context
        self.node = node
        self._checked_node = CheckedNode(node, context) if runs_plugin else node
        self._steps = tuple(steps)
        self._tag_bytes = tag_bytes
        self._mends_disagreements = mends_disagreements
        self._peers = PeerMemory()

    def choose_probes(self, slot: int) -> Ints:
        """Begin a slot, and return the paths that this agent probes in it."""
        context = self.context
        context.cache.open_slot(slot)
        context.slot = slot
        context.report = Report()
        context.probes, context.fair = context.picks(slot, self.node.state)
        context.paths = self._checked_node.choose_probes(slot)
        return context.paths.copy()  # so that no node can change what it is said to have probed

    def open(self, measured_ms: Floats, round_log: RoundLog | None = None) -> Session:
        """Take the values of its probes, and start to talk. It notes its rounds in `round_log`."""
        context = self.context
        knowledge = context.knowledge
        context.measured_ms = measured_ms
        context.as_probed = context.paths, measured_ms
        context.round_log = round_log
        self.session: Session
        if knowledge.timeouts:  # then agents can fail, and it starts again without them
            self.session = Membership(
                context.me,
                knowledge.graph,
                self._start,
                knowledge.timeouts,
                self._peers,
                context.history.to_bytes(),
            )
        else:
            self.session = self._start(absent=frozenset(), in_step=True, now_ms=0.0)
        return self.session

    def close(self) -> Report:
        """End the slot with a prediction from whatever was heard."""
        report = self.context.report
        end = self._how_it_ended()
        estimate: Any = self._checked_node.estimate(end.heard)
        report.prediction = as_prediction(estimate, self.context.knowledge.model)
        report.trend = None if report.prediction.on_paths else estimate.trend
        report.rounds = self.node.rounds
        if self.context.round_log:
            report.by_round = self.context.round_log.predictions()
            self.context.round_log = None
        for step in self._steps:
            step.after_estimate(end)
        self._report_session(report)
        return report

    def _start(self, absent: frozenset[int], in_step: bool, now_ms: float) -> Mailbox:
        """Start talking, or start again, among the agents that are not absent.

        `in_step` is false if some of them began the slot with another history.
        """
        mailbox = self._new_mailbox(self._graph_without(absent))
        mailbox.in_step = in_step
        mailbox.is_broadcast = self.context.knowledge.delivery.is_broadcast
        model = self.context.model
        mailbox.round_bytes = round_bytes_for(max(model.paths, model.coordinates))
        round_log = self.context.round_log
        if round_log and round_log.is_logged:
            round_log.number_messages(mailbox)
        mailbox.start(self._talk(mailbox), now_ms)
        return mailbox

    def _graph_without(self, absent: frozenset[int]) -> NeighbourGraph:
        whole = self.context.knowledge.graph
        if whole.centre in absent:  # nobody can stand in for it
            absent = self._others()
        return self.context.cache.lasting(whole.without, absent) if absent else whole

    def _others(self) -> frozenset[int]:
        return frozenset(self.context.knowledge.graph.members) - {self.context.me}

    def _new_mailbox(self, graph: NeighbourGraph) -> Mailbox:
        me, knowledge = self.context.me, self.context.knowledge
        if knowledge.pacing:
            return DatagramMailbox(
                me, graph, knowledge.pacing.deadline_ms, knowledge.pacing.interval_ms
            )
        if self._mends_disagreements:
            return RestartingMailbox(me, graph, knowledge.lossless, self._talk)
        return Mailbox(me, graph, self._tag_bytes, knowledge.lossless)

    def _talk(self, mailbox: Mailbox) -> Conversation[Any]:
        self.context.report.metrics = {}  # of a talk that was broken off
        if self.context.round_log:
            self.context.round_log.start_over(mailbox.outbox)
        if not self._steps:  # each generator around the node's would cost time for every message
            return self._checked_node.talk(mailbox)
        return self._talk_after_steps(mailbox)

    def _talk_after_steps(self, mailbox: Mailbox) -> Conversation[Any]:
        for step in self._steps:
            step.start_over()
        for step in self._steps:
            yield from step.before_talk(mailbox)
        return (yield from self._checked_node.talk(mailbox))

    def _how_it_ended(self) -> SlotEnd:
        heard = self.session.outcome
        if all(step.accepts(heard) for step in self._steps):
            return SlotEnd(heard, self.session.graph.members)
        alone: Mailbox = Mailbox(self.context.me, self._graph_without(self._others()))
        metrics = self.context.report.metrics  # the report is on the talk that failed
        self.context.round_log = None
        alone.start(self._talk(alone), 0.0)
        self.context.report.metrics = metrics
        return SlotEnd(alone.outcome, alone.graph.members, went_alone=True, rejected=heard)

    def _report_session(self, report: Report) -> None:
        session = self.session
        report.agreed_at_ms = session.done_at_ms
        report.awaited = session.awaited()
        report.absent = session.graph.absent
        report.idle = session.is_idle
        if report.shortfall or math.isnan(session.done_at_ms):
            report.status = Status.UNAGREED
        elif self.context.knowledge.is_majority(session.graph):
            report.status = Status.AGREED
        else:
            report.status = Status.MINORITY
