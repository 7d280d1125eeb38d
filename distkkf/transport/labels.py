"""What a message is for. Each entry of an outbox has such a label, which is never sent.

Only the count of traffic and the log of messages read it. A label is one integer, so that the
usual message, the first copy of a protocol's values, has the label 0 and costs nothing:

    | exchange | round | repeats | purpose |

The two numbers of rounds are filled in only in a logged slot, by `RoundLog.number_messages`.
"""

from typing import NamedTuple

VALUES = 0  # a protocol's or a scheme's own numbers
STOPPING = 1  # finds out whether to go on; this is also a plug-in's `control=True`
ROLL_CALL = 2  # says who has something to add
ACKNOWLEDGEMENT = 3
MEMBERSHIP = 4  # pings, and lists of absent agents
STATE = 5  # compares the agents' filters, or hands one over
TRAINING = 6  # a model, or what one is fitted to; it is counted apart, and logged as state

PURPOSES = ("values", "stopping", "roll-call", "acknowledgement", "membership", "state")
"""The names of all but the last, by their numbers."""

_FIELD = 2**32
REPEAT = 8
"""Added to a label each time that its message is sent again."""
_ROUND = REPEAT * _FIELD
_EXCHANGE = _ROUND * _FIELD
WITHOUT_ROUNDS = _ROUND - 1
"""A mask that leaves the purpose and the repeats."""


class Label(NamedTuple):
    """The fields of a label."""

    purpose: int
    repeats: int
    round: int  # by the rounds that the sender records
    exchange: int  # by its messages of values, for a sender that records none

    @classmethod
    def read(cls, label: int) -> "Label":
        repeats = label // REPEAT % _FIELD
        return cls(label % REPEAT, repeats, label // _ROUND % _FIELD, label // _EXCHANGE)


def with_rounds(label: int, recorded: int, exchange: int) -> int:
    return label + recorded * _ROUND + exchange * _EXCHANGE
