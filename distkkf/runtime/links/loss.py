"""Which messages the lanes lose by chance."""

from collections.abc import Sequence
from random import Random

from distkkf.runtime.links.lane import Lane


class Loss:
    """Draws each message's fate on a lane, and remembers it, since losses may come in bursts."""

    def __init__(self, random: Random, lanes: Sequence[Lane] = ()) -> None:
        """The `lanes` get a state at once, and any others on first use."""
        self.random = random
        self._lost_last = {number: random.random() < lane.loss for number, lane in enumerate(lanes)}

    def strikes(self, number: int, lane: Lane) -> bool:
        """Whether the lane of this number loses its next message."""
        is_lost = self.random.random() < lane.chance_of_loss(self._lost_last.get(number))
        self._lost_last[number] = is_lost
        return is_lost
