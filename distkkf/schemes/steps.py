"""What an agent does before its node talks and after it predicts, such as repair or refitting."""

from typing import Any, NamedTuple

from distkkf.transport.mailbox import Conversation, Mailbox


class SlotEnd(NamedTuple):
    """What an agent made its prediction from."""

    heard: Any  # what the node's `talk` returned
    members: tuple[int, ...]  # the agents that took part in that
    went_alone: bool = False  # a step did not accept the talk with others, so it was redone alone
    rejected: Any = None  # what that first talk returned; None if the slot ended before it did


class Step:
    """A part of an agent that prepares each slot for the node. Every method is optional.

    A slot's talk can start several times, as agents fail or return. All steps then run again.
    """

    def start_over(self) -> None:
        """Undo what an earlier start in this slot did. This comes before any `before_talk`."""

    def before_talk(self, mailbox: Mailbox) -> Conversation[None]:
        """Exchange this step's own messages."""
        yield from ()

    def accepts(self, heard: Any) -> bool:
        """Whether the node may predict from this. If not, the agent redoes the slot alone."""
        return True

    def after_estimate(self, end: SlotEnd) -> None:
        """Keep what later slots need, and add to the slot's report."""
