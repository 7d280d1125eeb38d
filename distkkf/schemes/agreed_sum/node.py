"""The base of the nodes that find a sum by a protocol, over reliable delivery."""

from collections.abc import Mapping
from typing import NamedTuple, cast

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.estimation.filter.model import Model
from distkkf.network.neighbours import NeighbourGraph
from distkkf.plugins import users_classes
from distkkf.schemes.agreed_sum.checked_protocol import CheckedProtocol
from distkkf.schemes.agreed_sum.payload import Payload
from distkkf.schemes.context import CommonKnowledge, NodeContext
from distkkf.schemes.node import Node
from distkkf.schemes.report import Shortfall
from distkkf.transport.mailbox import Conversation, Mailbox


class Parts(NamedTuple):
    protocol: type[Protocol]
    payloads: Mapping[type[Model], type[Payload]]  # by the kind of model, which a fit can change
    holds_all_values: bool


class SumNode(Node):
    def __init__(self, seat: NodeContext) -> None:
        super().__init__(seat)
        self.context = seat

    def begin(self, mailbox: Mailbox, state_name: bytes = b"") -> Protocol | None:
        """Return the protocol, unless the agent is alone. Tag messages with what must be alike."""
        if len(mailbox.graph) == 1:
            return None
        protocol = self.cache.lasting(_new_protocol, self.knowledge, mailbox.graph)
        self.context.report.parameters = protocol.parameters
        must_match = repr((self.slot, self.context.history, protocol.parameters)).encode()
        mailbox.set_subject(must_match + state_name + self.probes.astype("<i8").tobytes())
        return protocol

    def agree(self, protocol: Protocol, task: Task) -> Conversation[Agreement]:
        task.remarks = self.context.report.remarks
        task.keys_read = self.context.report.keys_read
        return protocol.run(task)

    def note_outcome(self, agreement: Agreement) -> None:
        self.rounds = agreement.rounds
        self.context.report.shortfall = None if agreement.reached else Shortfall.ROUNDS


def _new_protocol(knowledge: CommonKnowledge, graph: NeighbourGraph) -> Protocol:
    cls = knowledge.parts.protocol
    if users_classes(cls):
        return cast(Protocol, CheckedProtocol(cls, graph, knowledge.settings))
    return cls(graph, knowledge.settings)
