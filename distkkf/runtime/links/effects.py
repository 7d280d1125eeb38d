"""Which agents the faults reached in a slot. The observer needs that to explain a flag."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from distkkf.support.arrays import Floats

SLOW = "slow"  # the cause of a delay by a slow agent
# An agent waits a timeout, and 1.2 round trips. Less than this share of those is never noticed.
_NOTICED_SHARE = 0.1


class FaultEffects(NamedTuple):
    """What the faults did to one slot's messages."""

    lost: bool = False  # one was dropped, or came after `scheme.deadline_ms`
    slowed: bool = False  # a slow agent held one up noticeably
    silenced: frozenset[int] = frozenset()  # the ends of one that was lost, or noticeably late

    def merged(self, other: "FaultEffects") -> "FaultEffects":
        silenced = self.silenced | other.silenced
        return FaultEffects(self.lost or other.lost, self.slowed or other.slowed, silenced)


class Delays:
    """By how much each cause has delayed a message between two agents in one slot, at worst."""

    def __init__(self) -> None:
        self._worst_ms: dict[tuple[int, int, Hashable], float] = {}  # by sender, receiver and cause

    def note(self, sender: int, receiver: int, cause: Hashable, delay_ms: float) -> None:
        """Note that a message is this much later than on a sound network."""
        if delay_ms > self._worst_ms.get((sender, receiver, cause), 0.0):
            self._worst_ms[sender, receiver, cause] = delay_ms

    def note_lost(self, sender: int, receiver: int) -> None:
        self._worst_ms[sender, receiver, "lost"] = math.inf

    def effects(self, latency_ms: Floats, timeout_ms: float) -> FaultEffects:
        """`latency_ms` is between each two agents, and `timeout_ms` how long they bear silence."""
        # A round trip can meet every cause, in both directions.
        total_ms: defaultdict[tuple[int, int], float] = defaultdict(float)
        slowed = False
        for (sender, receiver, cause), delay_ms in self._worst_ms.items():
            total_ms[min(sender, receiver), max(sender, receiver)] += delay_ms
            if cause == SLOW and delay_ms >= _NOTICED_SHARE * 2 * latency_ms[sender, receiver]:
                slowed = True
        silenced: set[int] = set()
        for pair, delay_ms in total_ms.items():
            if delay_ms >= _NOTICED_SHARE * max(timeout_ms, 2 * latency_ms[pair]):
                silenced.update(pair)
        return FaultEffects(math.inf in total_ms.values(), slowed, frozenset(silenced))
