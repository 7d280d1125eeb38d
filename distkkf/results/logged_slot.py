"""One logged slot of a result, on a clock by which it can be drawn."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.results.messages import DEVIATIONS, LANES, MESSAGES, Arrays, has_purposes
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.labels import VALUES


@dataclass(frozen=True, eq=False)
class LoggedSlot:
    """Times are in ms. On MPI, where messages take no time, they are the messages' steps."""

    number: int
    arrays: Arrays  # of the whole result
    is_timed: bool

    @cached_property
    def _rows(self) -> Ints:
        return np.flatnonzero(self.arrays[MESSAGES]["slot"] == self.number)

    @cached_property
    def messages(self) -> NDArray[Any]:
        return self.arrays[MESSAGES][self._rows]

    @cached_property
    def starts(self) -> Floats:
        return self.messages["sent_ms"] if self.is_timed else self.messages["step"] - 1.0

    @cached_property
    def ends(self) -> Floats:
        """When each message arrived or was dropped. If that is not known, it is when it left."""
        if not self.is_timed:
            return self.starts + 1
        ends_ms = np.fmax(self.messages["arrived_ms"], self.messages["dropped_ms"])
        return np.fmax(ends_ms, self.starts)

    @cached_property
    def _lane_ends(self) -> Ints:
        return self.arrays[MESSAGES]["hops"].cumsum()[self._rows]

    def lanes(self, row: int) -> Ints:
        """Return the lanes that a message entered."""
        end = self._lane_ends[row]
        return self.arrays[LANES][end - self.messages["hops"][row] : end]

    @cached_property
    def deviations(self) -> NDArray[Any]:
        """The agents' deviations in the order of their times. A final one has round 0."""
        table = self.arrays[DEVIATIONS]
        rows = table[table["slot"] == self.number]
        if not self.is_timed:
            rows["time_ms"] = self._steps_of(rows)
        # An agent that never agreed predicts when the slot is over.
        rows["time_ms"][np.isnan(rows["time_ms"])] = self.ends.max()
        return rows[np.lexsort((rows["round"], rows["round"] == 0, rows["time_ms"]))]

    def _steps_of(self, deviations: NDArray[Any]) -> list[float]:
        """A round has ended once its values have left and come, and the slot with its last step."""
        last_steps: dict[tuple[int, int], float] = {}  # by agent and round
        fields = self.messages[["source", "target", "purpose", "round", "step"]].tolist()
        for source, target, purpose, number, step in fields:
            for agent in source, target:
                for key in (agent, 0), (agent, number if purpose == VALUES else 0):
                    last_steps[key] = max(last_steps.get(key, 0), step)
        pairs = deviations[["agent", "round"]].tolist()
        return [last_steps.get(pair, last_steps.get((pair[0], 0), 0)) for pair in pairs]


def logged_slots(arrays: Arrays, backend: str) -> list[LoggedSlot]:
    """Return the logged slots in which something was sent. An earlier release's log gives none."""
    if not has_purposes(arrays):
        return []
    numbers = np.unique(arrays[MESSAGES]["slot"]).tolist()
    return [LoggedSlot(number, arrays, is_timed=backend != "mpi") for number in numbers]
