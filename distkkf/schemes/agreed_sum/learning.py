"""Agents that fit the model themselves, at the start of a slot (the paper's Section III-A).

Where all hold the same measurements, each fits by itself, and one pass along the tree compares
digests. Only an agent with another result is sent the model. Under averaging an agent holds just
its own measurements. Those go up the tree, the root fits, and its model comes down.

Only a majority fits, and it does so before it predicts. So whoever predicts by an outdated model is
in a minority or has no sum, and flags that. It gets the new model when its state is repaired.
"""

import hashlib
from typing import Any, cast

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.training.learning import Learning, Window
from distkkf.schemes.agreed_sum.sides import SideAgent
from distkkf.schemes.checked_agent import CheckedAgent
from distkkf.schemes.context import NodeContext
from distkkf.schemes.fit import Fit
from distkkf.schemes.history import History
from distkkf.schemes.node import Node
from distkkf.schemes.repair import Shared, reconcile
from distkkf.schemes.report import Prediction, Report
from distkkf.schemes.slips import as_prediction
from distkkf.transport.mailbox import TRAINING, Conversation, Mailbox

_VALUE = np.dtype([("age", "<u4"), ("path", "<u4"), ("delay_ms", "<f8")])


class LearningAgent(SideAgent):
    def __init__(self, context: NodeContext, node: Node, tag_bytes: int) -> None:
        super().__init__(context, node, tag_bytes)
        context.fit = Fit(context.knowledge.model)
        self._window: Window = {}
        self._before_fit: Shared | None = None  # until the slot of a fit has ended

    def talk(self, mailbox: Mailbox, votes: bool = False, /) -> Conversation[Any]:
        self._undo_fit()
        return super().talk(mailbox, votes)

    def talk_after_repair(self, mailbox: Mailbox) -> Conversation[Any]:
        self._undo_fit()
        talk = super().talk_after_repair(mailbox)  # the slot's probes were chosen by the old model
        context, knowledge = self.context, self.context.knowledge
        assert knowledge.learning and context.fit
        is_due = knowledge.learning.due(self.node.slot) > context.fit.number
        if is_due and 2 * len(mailbox.graph) > len(knowledge.graph):
            mailbox.slack_ms = None  # agents begin the sum at different times
            fitted = yield from self._fit(mailbox, knowledge.learning)
            self._before_fit = self.shared()
            self.adopt(fitted)
        return (yield from talk)

    def estimate(self, heard: Any) -> Any:
        estimate, knowledge = super().estimate(heard), self.context.knowledge
        paths, values_ms = np.array([*self.probed_ms], int), np.array([*self.probed_ms.values()])
        if knowledge.parts.holds_all_values:
            paths, values_ms = self.node.probes, self.heard.agreement.total
        assert knowledge.learning
        self._window = knowledge.learning.extended(self._window, self.node.slot, paths, values_ms)
        return estimate

    def prediction_of(self, estimate: State) -> Prediction:
        return as_prediction(estimate, self.context.knowledge.model)

    def close(self) -> Report:
        report, model, fit = super().close(), self.node.model, self.context.fit
        if self._before_fit and fit:
            report.claim, self._before_fit = report.claim._replace(fitted_by=fit.sources), None
        report.trend = self.node.state.trend
        if traced := report.by_round:
            report.by_round = {k: Prediction(traced[k].delays_ms(model), True) for k in traced}
        return report

    def _undo_fit(self) -> None:
        """A fit holds only if the conversation that made it ends with a sum."""
        if self._before_fit:
            self.adopt(self._before_fit)
            self._before_fit = None

    def _fit(self, mailbox: Mailbox, learning: Learning) -> Conversation[Shared]:
        context, slot, graph = self.context, self.node.slot, mailbox.graph
        shared, merit = self.shared(), History()
        windows, sources = [self._window], cast(tuple[int, ...], (context.me,))
        if not context.knowledge.parts.holds_all_values:
            windows, sources = (yield from self._collect(mailbox)), graph.members
        has_too_few = False
        if windows:
            table_ms = learning.table_ms(slot, windows)
            state = learning.fitted(table_ms)
            has_too_few = state is None
            fit, state, digest = context.cache(_as_sent, state or shared.state)
            fit = fit._replace(number=learning.due(slot), sources=sources)
            shared = shared._replace(state=state, fit=fit)
            # An agent that was down or cut off has fewer values, and so gives way.
            merit = History(1 + int(np.count_nonzero(~np.isnan(table_ms))), digest)
        shared, best = yield from reconcile(mailbox, context, shared, merit, TRAINING)
        if has_too_few and best == merit:  # or else it has been sent another agent's fit
            context.report.remarks.append("the agents held too few slots to fit a new model")
        return shared

    def _collect(self, mailbox: Mailbox) -> Conversation[list[Window]]:
        """Send all measurements up the tree. Return them at the root, and nothing elsewhere."""
        graph, me, slot = mailbox.graph, mailbox.me, self.node.slot
        own = [
            (slot - number, path, value_ms)
            for number, record in self._window.items()
            for path, value_ms in zip(*record, strict=True)
        ]
        body = np.array(own, _VALUE).tobytes()
        for child in graph.children[me]:
            body += yield child
        if me != graph.root:
            mailbox.send([graph.parent[me]], body, TRAINING)
            return []
        values = np.frombuffer(body, _VALUE)
        by_age = {age: values[values["age"] == age] for age in np.unique(values["age"]).tolist()}
        return [{slot - age: (rows["path"], rows["delay_ms"]) for age, rows in by_age.items()}]


class CheckedLearningAgent(CheckedAgent, LearningAgent):
    """For a user's protocol."""


def _as_sent(state: State) -> tuple[Fit, State, int]:
    """Return the model and the state to the bit as a receiver has them, and their digest."""
    assert state.model
    model_body, state_body = Fit(state.model).to_bytes(), Shared(state).to_bytes(state.model)
    fit, digest = Fit.from_bytes(model_body), hashlib.sha256(model_body + state_body).digest()
    return fit, Shared(state).replaced(state_body, fit.model).state, int.from_bytes(digest[:8])
