"""Brings agents whose filter states have split back to one state, before their nodes talk."""

import hashlib
from abc import abstractmethod
from collections import Counter
from typing import NamedTuple

import numpy as np

from distkkf.consensus.echo import echo
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.probing.adaptive import ProbeMemory
from distkkf.schemes.context import NodeContext
from distkkf.schemes.fit import Fit
from distkkf.schemes.history import History
from distkkf.schemes.node import Node
from distkkf.schemes.steps import Step
from distkkf.transport.labels import STATE, TRAINING
from distkkf.transport.mailbox import Conversation, Mailbox

_SEND_IT_UP = b"\x01"
_NAME_BYTES = 8
_GRID = 0.1  # of the tolerance


class SharedState(NamedTuple):
    """All that agents with one history hold alike."""

    state: State
    probing: ProbeMemory | None = None
    fit: Fit | None = None

    def to_bytes(self, model: Model) -> bytes:
        """As float64: x̂, the distinct entries of M, and any memory of adaptive probing."""
        parts = [self.state.trend, model.covariance_to_vector(self.state.covariance)]
        if self.probing:
            parts.append(self.probing.packed)
        return b"".join(part.tobytes() for part in parts)

    def replaced(self, body: bytes, model: Model) -> "SharedState":
        """Return what another agent has sent."""
        values = np.frombuffer(body)
        probing = self.probing
        if probing:
            values, packed = np.split(values, [-probing.packed.size])
            probing = ProbeMemory(packed.reshape(probing.packed.shape))
        trend, covariance = np.split(values, [model.coordinates])
        state = State(trend, model.covariance_from_vector(covariance), trend, model)
        return SharedState(state, probing, self.fit)


class SharedStateNode(Node):
    """A node that counts on all agents holding the same state, and so may need a repair."""

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context)
        self.context = context

    @property
    def common_state(self) -> State:
        """The filter's state that all hold."""
        return self.state

    @common_state.setter
    def common_state(self, state: State) -> None:
        self.state = state

    @abstractmethod
    def may_have_split(self, mailbox: Mailbox) -> bool:
        """Whether the agents must compare their histories before this slot's talk."""

    def shared(self) -> SharedState:
        return SharedState(self.common_state, self.context.probe_memory, self.context.fit)

    def adopt(self, shared: SharedState) -> None:
        self.common_state = shared.state
        self.context.probe_memory = shared.probing
        if shared.fit:
            self.context.adopt_fit(shared.fit)


class Repair(Step):
    """Gives all agents that are in touch the same state.

    Faults split states, which shows in the agents' histories. Where agents send rounded values,
    floating-point differences between machines can split them too. That shows in their tags.

    It undoes nothing when a talk starts again, as an adopted state is a valid one to go on from.
    """

    def __init__(self, node: SharedStateNode) -> None:
        self._node = node

    def before_talk(self, mailbox: Mailbox) -> Conversation[None]:
        node, context = self._node, self._node.context
        if node.may_have_split(mailbox):
            shared, history = yield from reconcile(mailbox, context, node.shared(), context.history)
            node.adopt(shared)
            context.history = history
        if mailbox.found_disagreement:
            commonest = yield from _vote(mailbox, context, node.shared())
            node.adopt(commonest)
            context.report.remarks.append(
                "the agents found that their states differed, and took the commonest"
            )


def reconcile(
    mailbox: Mailbox,
    context: NodeContext,
    shared: SharedState,
    history: History,
    purpose: int = STATE,
) -> Conversation[tuple[SharedState, History]]:
    """Return the state with the greatest history among the members, and that history.

    That is the state to which most agents have added, summed over the slots. One pass up and down
    the spanning tree finds it. An agent that lacks it then gets it from the neighbour in whose
    direction it lies.
    """
    best, source, lacking = yield from _find_best(mailbox, history, purpose)
    if source is not None:
        shared = yield from _receive_state(source, context, shared)
    if lacking:
        if shared.fit:  # an empty message stands for the first model, which all have
            body = context.cache(Fit.to_bytes, shared.fit) if shared.fit.number else b""
            mailbox.send(lacking, body, TRAINING)
        mailbox.send(lacking, shared.to_bytes(_model_of(shared, context)), purpose)
    return shared, best


class _Handover(NamedTuple):
    best: History
    source: int | None  # the neighbour that will send its state, unless this agent has the best
    lacking: list[int]  # the neighbours to which this agent must pass that state on


def _find_best(mailbox: Mailbox, history: History, purpose: int) -> Conversation[_Handover]:
    parent = mailbox.graph.parent.get(mailbox.me)
    best_below = {}
    for child in mailbox.graph.children[mailbox.me]:
        best_below[child] = History.from_bytes((yield child))
    best = max([history, *best_below.values()])

    parent_lacks = False
    if parent is not None:
        mailbox.send([parent], best.to_bytes(), purpose)
        reply = yield parent
        parent_lacks = len(reply) % 2 == 1  # a history has an even length, and the request one byte
        best = History.from_bytes(reply[:-1] if parent_lacks else reply)

    source = None
    if history != best:
        source = next((child for child in best_below if best_below[child] == best), parent)
    for child in best_below:
        request = _SEND_IT_UP if child == source else b""
        mailbox.send([child], best.to_bytes() + request, purpose)

    lacking = [child for child in best_below if best_below[child] != best]
    if parent is not None and parent_lacks:
        lacking.append(parent)
    return _Handover(best, source, lacking)


def _receive_state(
    source: int, context: NodeContext, own: SharedState
) -> Conversation[SharedState]:
    if own.fit:
        body = yield source
        fit = context.cache(Fit.from_bytes, body) if body else Fit(context.knowledge.model)
        own = own._replace(fit=fit)
    body = yield source
    return own.replaced(body, _model_of(own, context))


def _model_of(shared: SharedState, context: NodeContext) -> Model:
    return shared.fit.model if shared.fit else context.knowledge.model


def fingerprint(model: Model, state: State, tolerance_ms: float) -> bytes:
    """Return 8 bytes that are the same for states that differ only as hosts' arithmetic does.

    Rarely such states lie on two sides of a step of the grid. That costs one needless repair.
    """
    sizes_ms = np.sqrt(np.abs(model.covariance_diagonal(state.covariance)))
    steps = np.rint(np.vstack([state.trend, sizes_ms]) / (_GRID * tolerance_ms)) + 0.0  # no -0.0
    return hashlib.blake2b(steps.tobytes(), digest_size=_NAME_BYTES).digest()


def _vote(mailbox: Mailbox, context: NodeContext, own: SharedState) -> Conversation[SharedState]:
    """Return the state that most members hold, by a vote along the spanning tree."""
    name = fingerprint(context.model, own.state, context.knowledge.settings.tolerance_ms)

    def count(names: bytes) -> bytes:
        votes = Counter(names[at : at + _NAME_BYTES] for at in range(0, len(names), _NAME_BYTES))
        return votes.most_common(1)[0][0]

    winner = yield from echo(mailbox, STATE, lambda below: b"".join([name, *below]), count)
    # Those who hold the winner count as having the greater history, and so pass it on.
    merit = History(weight=int(name == winner))
    commonest, _ = yield from reconcile(mailbox, context, own, merit)
    return commonest
