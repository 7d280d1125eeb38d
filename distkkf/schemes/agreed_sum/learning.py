"""Agents that fit the model themselves, at the start of a slot (the paper's Section III-A).

Where all hold the same measurements, each fits by itself, and one pass along the tree compares
digests. Only an agent with another result is sent the model. Under averaging an agent holds just
its own measurements. Those go up the tree, the root fits, and its model comes down.

Only a majority fits, and it does so before it predicts. So whoever predicts by an outdated model is
in a minority or has no sum, and flags that. It gets the new model when its state is repaired.
"""

import hashlib

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.training.learning import Learning, Window
from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.fit import Fit
from distkkf.schemes.history import History
from distkkf.schemes.repair import SharedState, reconcile
from distkkf.schemes.report import Prediction
from distkkf.schemes.steps import SlotEnd, Step
from distkkf.transport.labels import TRAINING
from distkkf.transport.mailbox import Conversation, Mailbox

_VALUE = np.dtype([("age", "<u4"), ("path", "<u4"), ("delay_ms", "<f8")])


class Refit(Step):
    """Keeps the latest measurements, and fits the model to them when that is due."""

    def __init__(self, node: SumNode, learning: Learning) -> None:
        self._node = node
        self._context = node.context
        self._learning = learning
        self._window: Window = {}
        self._before_fit: SharedState | None = None  # until the slot of a fit has ended
        self._context.adopt_fit(Fit(self._context.knowledge.model))

    def start_over(self) -> None:
        """A fit holds only if the talk that made it ends with a sum."""
        if self._before_fit:
            self._node.adopt(self._before_fit)
            self._before_fit = None

    def before_talk(self, mailbox: Mailbox) -> Conversation[None]:
        context = self._context
        assert context.fit
        is_due = self._learning.due(context.slot) > context.fit.number
        if is_due and context.knowledge.is_majority(mailbox.graph):
            mailbox.lossless = None  # agents begin the sum at different times
            fitted = yield from self._fit(mailbox)
            self._before_fit = self._node.shared()
            self._node.adopt(fitted)

    def after_estimate(self, end: SlotEnd) -> None:
        context, report = self._context, self._context.report
        paths, values_ms = context.as_probed
        if self._node.method.holds_all_values:
            paths, values_ms = context.probes, end.heard.agreement.total
        self._window = self._learning.extended(self._window, context.slot, paths, values_ms)

        if self._before_fit and context.fit:
            report.claim = report.claim._replace(fitted_by=context.fit.sources)
            self._before_fit = None
        report.trend = self._node.state.trend
        if report.by_round:  # they are in the coordinates of this agent's model
            report.by_round = {
                k: Prediction(prediction.delays_ms(context.model), on_paths=True)
                for k, prediction in report.by_round.items()
            }

    def _fit(self, mailbox: Mailbox) -> Conversation[SharedState]:
        """Return the new model and its state, on which all members have agreed."""
        context, learning = self._context, self._learning
        sources: tuple[int, ...]
        if self._node.method.holds_all_values:
            windows, sources = [self._window], (context.me,)
        else:
            windows = yield from self._collect(mailbox)
            sources = mailbox.graph.members

        shared = self._node.shared()
        merit = History()
        has_too_few = False
        if windows:
            table_ms = learning.table_ms(context.slot, windows)
            state = learning.fitted(table_ms)
            has_too_few = state is None
            fit, state, digest = context.cache(_as_sent, state or shared.state)
            fit = fit._replace(number=learning.due(context.slot), sources=sources)
            shared = shared._replace(state=state, fit=fit)
            # An agent that was down or cut off has fewer values, and so gives way.
            merit = History(1 + int(np.count_nonzero(~np.isnan(table_ms))), digest)
        shared, best = yield from reconcile(mailbox, context, shared, merit, TRAINING)
        if has_too_few and best == merit:  # or else it has been sent another agent's fit
            context.report.remarks.append("the agents held too few slots to fit a new model")
        return shared

    def _collect(self, mailbox: Mailbox) -> Conversation[list[Window]]:
        """Send all measurements up the tree. Return them at the root, and nothing elsewhere."""
        graph, me, slot = mailbox.graph, mailbox.me, self._context.slot
        own = [
            (slot - number, path, value_ms)
            for number, (paths, values_ms) in self._window.items()
            for path, value_ms in zip(paths, values_ms, strict=True)
        ]
        body = np.array(own, _VALUE).tobytes()
        for child in graph.children[me]:
            body += yield child
        if me != graph.root:
            mailbox.send([graph.parent[me]], body, TRAINING)
            return []
        values = np.frombuffer(body, _VALUE)
        window = {}
        for age in np.unique(values["age"]).tolist():
            rows = values[values["age"] == age]
            window[slot - age] = rows["path"], rows["delay_ms"]
        return [window]


def _as_sent(state: State) -> tuple[Fit, State, int]:
    """Return the model and the state to the bit as a receiver has them, and their digest."""
    assert state.model
    model_body = Fit(state.model).to_bytes()
    state_body = SharedState(state).to_bytes(state.model)
    fit = Fit.from_bytes(model_body)
    received = SharedState(state).replaced(state_body, fit.model).state
    digest = hashlib.sha256(model_body + state_body).digest()
    return fit, received, int.from_bytes(digest[:8])
