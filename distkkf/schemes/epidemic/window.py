"""The measurements that an agent holds of the last slots, and the filter replayed on them.

A *record* is one agent's values of one slot. A *grid* has a bit for each record: its rows are the
slots, from the newest back, and its columns the agents. The *base* is the filter's state before the
oldest slot. A state's *name* is a digest of which records are behind it.

A record's *life* is the number of slots for which its agent had then been running. It tells the
others that the agent's earlier records were lost in a crash, and are not worth waiting for.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distkkf.estimation.filter.kalman import State
from distkkf.support.arrays import Floats, Ints, Mask

LONG_LIFE = 255  # or more
NAME_BYTES = 8
FIRST_STATE = bytes(NAME_BYTES)  # the name of the state that training ends in


class Holdings(NamedTuple):
    """An agent's claim of which records its prediction is from: a base, and those held since."""

    base: bytes  # the name of the state before `first_slot`
    first_slot: int
    held: Mask  # slots × agents, up to this slot

    def names(self) -> Iterator[bytes]:
        """Yield the name of the state after each slot."""
        name = self.base
        for slot, row in enumerate(self.held, self.first_slot):
            origin = name + slot.to_bytes(8, "little") + row.tobytes()
            name = hashlib.blake2b(origin, digest_size=NAME_BYTES).digest()
            yield name


class SlotRecords(NamedTuple):
    """The records of one slot, as far as an agent holds them."""

    probes: Ints
    owners: Ints  # of each probe
    values: Floats  # of each probe, as they travel
    exists: Mask  # by agent: whether it has a probe, and so a record
    held: Mask  # by agent; true where there is nothing to hold
    lives: NDArray[np.uint8]  # by agent

    @classmethod
    def empty(cls, probes: Ints, owners: Ints, agents: int) -> "SlotRecords":
        exists = np.bincount(owners, minlength=agents) > 0
        lives = np.full(agents, LONG_LIFE, np.uint8)
        return cls(probes, owners, np.full(len(probes), np.nan), exists, ~exists, lives)


class Base(NamedTuple):
    """The state before the oldest slot."""

    name: bytes
    state: State


class Window:
    """The last slots, to which late records can still be added, and the base before them."""

    def __init__(self, first_slot: int, first_state: State, agents: int) -> None:
        self.first_slot = first_slot
        self.base = Base(FIRST_STATE, first_state)
        self.slots: deque[SlotRecords] = deque()  # from the newest back
        self._started = np.zeros(agents, dtype=int)  # the slot of each agent's last known start
        self._states: dict[bytes, State] = {}  # after each slot of the last replay, by name

    @property
    def last_slot(self) -> int:
        return self.first_slot + len(self.slots) - 1

    def grid(self) -> Mask:
        return np.array([slot.held for slot in self.slots])

    def add(self, age: int, agent: int, life: int, values: Floats) -> None:
        """Take in an agent's record of the slot that lies `age` slots back."""
        slot = self.slots[age]
        slot.values[slot.owners == agent] = values
        slot.held[agent] = True
        slot.lives[agent] = life
        if life < LONG_LIFE:
            self.note_start(agent, self.last_slot - age - life)

    def note_start(self, agent: int, slot: int) -> None:
        self._started[agent] = max(self._started[agent], slot)

    def is_complete(self, grid: Mask) -> bool:
        """Whether every record is held, or is from before its agent's last crash."""
        slots = self.last_slot - np.arange(len(grid))
        is_before_start = slots[:, None] < self._started
        return bool((grid | is_before_start).all())

    def replay(
        self, base: Base, grid: Mask, update: Callable[[State, Ints, Floats], State]
    ) -> tuple[State, Holdings]:
        """Return the filter on the records in `grid`. Only slots that changed are run again."""
        holdings = Holdings(base.name, self.first_slot, grid[::-1])
        earlier = self._states
        self._states = {}
        state = base.state
        oldest_first = reversed(self.slots)
        for name, slot, held in zip(holdings.names(), oldest_first, holdings.held, strict=True):
            if name in earlier:
                state = earlier[name]
            else:
                state = update(state, slot.probes, np.where(held[slot.owners], slot.values, np.nan))
            self._states[name] = state
        return state, holdings

    def keep(self, slots: int) -> None:
        """Keep this many of the newest slots. The older go into the base, as last replayed."""
        for name, state in self._states.items():
            if len(self.slots) > slots:
                self.slots.pop()
                self.first_slot += 1
                self.base = Base(name, state)
