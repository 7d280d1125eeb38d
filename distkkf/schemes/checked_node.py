"""Wraps a node that runs a user's code, which an agent does not take on trust."""

import math
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from distkkf.schemes.context import NodeContext
from distkkf.schemes.node import GIVEN_EACH_SLOT, Node
from distkkf.schemes.plugin_checks import check_sends, checked_talk, explain
from distkkf.support.arrays import Ints
from distkkf.support.errors import RunError
from distkkf.transport.mailbox import Conversation, Mailbox


class CheckedNode:
    """Passes the agent's three calls on to a node, and checks what comes back."""

    not_stored: ClassVar = ("_mailbox",)  # in a checkpoint

    def __init__(self, node: Node, context: NodeContext) -> None:
        if not hasattr(node, "_distkkf_context"):
            name = type(node).__qualname__
            raise TypeError(f"{name}.__init__ must first call super().__init__(context)")
        self._node = node
        self._context = context

    def choose_probes(self, slot: int) -> Ints:
        self._drop_shadowing_attributes()
        paths = np.array(self._node.choose_probes(slot), dtype=np.intp)
        vars(self._node).pop("paths", None)  # choose_probes may set self.paths, with no warning
        owner = self._context.owner
        exists = (paths >= 0) & (paths < len(owner))
        is_own = exists & (owner.take(paths, mode="clip") == self._context.me)
        if not is_own.all():
            raise RunError(
                f"agent {self._context.me} asks to probe path {paths[~is_own].min()}, which is not "
                "its own; an agent learns of other paths only by messages"
            )
        return paths

    def talk(self, mailbox: Mailbox) -> Conversation[Any]:
        self._mailbox = mailbox
        check_sends(mailbox, self._context.report.remarks)
        knowledge = self._context.knowledge
        most_rounds = 2 * max(knowledge.settings.max_rounds, knowledge.settings.rounds or 0)
        start = partial(self._node.talk, mailbox)
        return checked_talk(start, mailbox, knowledge.slot_ms, most_rounds)

    def estimate(self, heard: Any) -> Any:
        try:
            estimate = self._node.estimate(heard)
        except Exception as error:
            explain(error)
            raise
        if not isinstance(self._node.rounds, Real | None):
            raise TypeError(
                "self.rounds is the count that distkkf reports; use another name for yours"
            )
        if self._mailbox.unread() and not math.isnan(self._mailbox.done_at_ms):
            self._context.report.remarks.append(
                "an agent left messages unread, which are counted but never reach a later slot; "
                "wait for them in talk, as with `yield distkkf.Wait.EACH`"
            )
        self._drop_shadowing_attributes()
        return estimate

    def _drop_shadowing_attributes(self) -> None:
        """Drop the author's own values for what a node is given in each slot, and say so."""
        attributes = vars(self._node)
        names = {name for name in GIVEN_EACH_SLOT if name in attributes}
        for name in names:
            del attributes[name]
        for name in names | self._node._distkkf_hidden:
            self._context.report.remarks.append(
                f"distkkf sets self.{name} itself, and so overwrites the value that the node gave "
                "it; use another name for yours"
            )
