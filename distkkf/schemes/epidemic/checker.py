"""Centralized filters on exactly the measurements that each agent says it holds.

An agent names the state that it goes on from, and says whose values it has of each slot since. The
values themselves come from the trace.
"""

from typing import NamedTuple

import numpy as np

from distkkf.schemes.checker import (
    CentralFilters,
    DatagramChecker,
    ObservedSlot,
    Partition,
    Partitions,
)
from distkkf.schemes.epidemic.window import FIRST_STATE, Holdings
from distkkf.schemes.report import Status
from distkkf.support.arrays import Floats, Ints, Mask

_LOST = "an agent lacked measurements that were lost for good, and is judged on those that it held"
_LONGEST_WINDOW_SLOTS = 256


class _Taken(NamedTuple):
    """The measurements of one slot."""

    probes: Ints  # all that were planned
    values_ms: Floats  # NaN where none was taken
    by_agent: Mask  # who took a value


class _Known(NamedTuple):
    """The centralized filter behind a state's name."""

    state: Partition
    is_whole: bool  # whether every value that was ever taken is behind it


class HoldingsChecker(DatagramChecker):
    """Holds each agent to the centralized filter on the records that it says it holds."""

    def __init__(self) -> None:
        self._taken: dict[int, _Taken] = {}  # by slot
        self._running_since: dict[int, int] = {}  # by agent: the slot of its last start
        self._running: set[int] = set()
        self._first_slot: int | None = None
        # The states named in each of the last two slots. A state may be handed on as a base in the
        # slot after its last report, and gone on from in the one after that.
        self._recent: list[dict[bytes, _Known]] = [{}, {}]

    def follow(self, filters: CentralFilters, before: Partition, seen: ObservedSlot) -> Partitions:
        """An agent that lacks only what is lost for good does not flag that. The run warns."""
        claims = seen.claims()
        self._note_slot(filters, seen, set(claims))
        known = self._recent[0] | self._recent[1]
        named: dict[bytes, _Known] = {}
        states = {}
        apart = {}
        for me, holdings in claims.items():
            states[me], is_whole = self._replay(filters, holdings, known, named)
            is_unflagged = seen.reports[me].status == Status.AGREED
            if is_unflagged and not is_whole and not self._could_get_more(holdings):
                apart[me] = _LOST
        self._recent = [self._recent[1], named]
        self._taken.pop(seen.slot - _LONGEST_WINDOW_SLOTS, None)
        return super().follow(filters, before, seen)._replace(by_agent=states, apart=apart)

    def _note_slot(self, filters: CentralFilters, seen: ObservedSlot, running: set[int]) -> None:
        """Keep the slot's measurements, and note which agents have started in it."""
        owner = filters.plan.owner
        probes = filters.picks(seen.slot, filters.first).paths
        values_ms = seen.taken_ms(probes)
        took = np.zeros(int(owner.max()) + 1, dtype=bool)
        took[owner[probes[~np.isnan(values_ms)]]] = True
        self._taken[seen.slot] = _Taken(probes, values_ms, took)
        if self._first_slot is None:
            self._first_slot = seen.slot
        self._running_since |= dict.fromkeys(running - self._running, seen.slot)
        self._running = running

    def _replay(
        self,
        filters: CentralFilters,
        holdings: Holdings,
        known: dict[bytes, _Known],
        named: dict[bytes, _Known],
    ) -> _Known:
        """Return the filter on these holdings. Each state on the way is added to both tables."""
        if holdings.base == FIRST_STATE:
            last = _Known(filters.first, holdings.first_slot == self._first_slot)
        else:
            last = named[holdings.base] = known[holdings.base]
        names_and_rows = zip(holdings.names(), holdings.held, strict=True)
        for slot, (name, held) in enumerate(names_and_rows, holdings.first_slot):
            if name not in known:
                taken = self._taken[slot]
                is_held = held[filters.plan.owner[taken.probes]]
                held_ms = np.where(is_held, taken.values_ms, np.nan)
                state = filters.advance(last.state, taken.probes, held_ms)
                lacks_any = (taken.by_agent & ~held).any()
                known[name] = _Known(state, last.is_whole and not lacks_any)
            last = named[name] = known[name]
        return last

    def _could_get_more(self, holdings: Holdings) -> bool:
        """Whether a record is lacking whose agent has not been restarted since it took it."""
        for slot, held in enumerate(holdings.held, holdings.first_slot):
            lacking = np.flatnonzero(self._taken[slot].by_agent & ~held).tolist()
            if any(self._running_since.get(agent, 0) <= slot for agent in lacking):
                return True
        return False
