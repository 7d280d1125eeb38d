"""What the root asks of another rank, what it gets back, and the tags of such messages."""

from typing import Any, Literal, NamedTuple

from distkkf.runtime.mpi.world import FIRST_FREE_TAG

ORDER, ANSWER = range(FIRST_FREE_TAG, FIRST_FREE_TAG + 2)
OFFER, TAKEN, COPY = range(ANSWER + 1, ANSWER + 4)  # within a team
FIRST_SLOT_TAG = COPY + 1  # from here on, tags are free for what ranks say during a slot

Task = Literal["run", "store", "restore", "observe"]


class Order(NamedTuple):
    """A task for one rank. A rank carries out one at a time."""

    task: Task
    arguments: tuple[Any, ...] = ()


class Answer(NamedTuple):
    """A rank's reply to an order."""

    outcome: Any
    stop_requested: bool  # whether a signal has reached this rank
    working_s: float  # on this order, without the waits for other ranks
    processor_s: float  # since the process began
