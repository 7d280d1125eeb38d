"""The base of the nodes that find a sum by a protocol, over reliable delivery."""

from collections.abc import Callable
from typing import NamedTuple, cast

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import ConsensusSettings
from distkkf.schemes.agreed_sum.checked_protocol import CheckedProtocol
from distkkf.schemes.context import CommonKnowledge, NodeContext
from distkkf.schemes.repair import SharedStateNode
from distkkf.schemes.report import Prediction, Shortfall
from distkkf.support.arrays import Floats
from distkkf.support.plugins import users_classes
from distkkf.transport.mailbox import Conversation, Mailbox
from distkkf.transport.silence import round_bytes_for

_LONGEST_SUM_HELD = 2_000


class Method(NamedTuple):
    """How the agents find their sum, as the scheme has chosen it by its settings."""

    protocol: type[Protocol]
    holds_all_values: bool  # whether every agent ends up with all of a slot's measurements


class SumNode(SharedStateNode):
    """Sets up each slot's protocol, and reports how that went."""

    def __init__(self, context: NodeContext, method: Method) -> None:
        super().__init__(context)
        self.method = method

    @property
    def settings(self) -> ConsensusSettings:
        return self.context.knowledge.settings

    def may_have_split(self, mailbox: Mailbox) -> bool:
        if not mailbox.in_step:
            return True
        # A history is known to be everyone's only if the sum, or its roll call, involves everyone.
        protocol = self.method.protocol
        has_roll_call = self.settings.has_roll_call
        may_miss_some = protocol.exact and not (protocol.involves_all or has_roll_call)
        return may_miss_some and self.knowledge.timeouts is not None

    def begin(self, mailbox: Mailbox, state_name: bytes = b"") -> Protocol | None:
        """Return the protocol, unless the agent is alone. Tag messages with what must be alike."""
        if len(mailbox.graph) == 1:
            return None
        context = self.context
        protocol = context.cache.lasting(
            _new_protocol, self.method.protocol, context.knowledge, mailbox.graph
        )
        context.report.parameters = protocol.parameters
        must_match = repr((context.slot, context.history, protocol.parameters)).encode()
        mailbox.set_subject(must_match + state_name + context.probes.astype("<i8").tobytes())
        return protocol

    def agree(self, protocol: Protocol, task: Task) -> Conversation[Agreement]:
        task.mailbox.begin_round()
        task.mailbox.round_bytes = round_bytes_for(len(task.term))
        task.remarks = self.context.report.remarks
        task.keys_read = self.context.report.keys_read
        task.record = self.record
        return protocol.run(task)

    def trace_rounds(self, task: Task, predict: Callable[[Floats], Floats]) -> None:
        """If the observer asks, log what each round's estimate of the sum would predict.

        `predict` gives that in the model's coordinates. It may be called after the slot's update.
        """
        log = self.context.round_log
        if log is None:
            return
        # Put off, the work does not delay the messages. But all of a long sum's rounds need room.
        puts_off = log.most_rounds is not None or len(task.term) <= _LONGEST_SUM_HELD

        def add(total: Floats) -> None:
            if puts_off:
                log.add(lambda: Prediction(predict(total)))
            else:
                log.add(Prediction(predict(total)))

        task.on_round = add

    def note_outcome(self, agreement: Agreement) -> None:
        self.rounds = agreement.rounds
        self.context.report.shortfall = None if agreement.reached else Shortfall.ROUNDS


def _new_protocol(
    cls: type[Protocol], knowledge: CommonKnowledge, graph: NeighbourGraph
) -> Protocol:
    if users_classes(cls):
        return cast(Protocol, CheckedProtocol(cls, graph, knowledge.settings))
    return cls(graph, knowledge.settings)
