"""How the agents converged within a slot: as the rows of convergence.csv, and as curves."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distkkf.support.arrays import Floats, Ints

Arrays = dict[str, NDArray[Any]]

TABLE = "convergence_table"  # the array that holds the rows of `output.convergence_slots`
ROW_FIELDS = np.dtype(
    [
        ("slot", "i8"),
        ("round", "i8"),
        ("agent", "i4"),
        ("deviation_ms", "f8"),
        ("wire_bytes", "i8"),
        ("time_ms", "f8"),
    ]
)


class Curves(NamedTuple):
    """One slot's rounds, as agents × rounds. An agent that has stopped keeps its last values."""

    slot: int
    agents: Ints
    rounds: Ints
    deviation_ms: Floats
    wire_bytes: Ints | None  # these two are None in a result that did not measure them
    time_ms: Floats | None

    @classmethod
    def of_rows(cls, rows: NDArray[Any]) -> Self:
        """`rows` are one slot's, by round. The agent with the most has none that another skips."""
        agents = np.unique(rows["agent"])
        longest = rows["agent"][rows["round"].argmax()]
        rounds = rows["round"][rows["agent"] == longest]
        grid = np.empty((len(agents), len(rounds)), ROW_FIELDS)
        for at, agent in enumerate(agents):
            own = rows[rows["agent"] == agent]
            grid[at] = own[own["round"].searchsorted(rounds, side="right") - 1]
        values = (grid[name].copy() for name in ("deviation_ms", "wire_bytes", "time_ms"))
        return cls(int(rows["slot"][0]), agents.astype(np.int64), rounds, *values)

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> Self | None:
        """Return the first slot that was asked for and has rounds, or else the usual one."""
        table = arrays.get(TABLE)
        if table is not None and len(table):
            return cls.of_rows(table[table["slot"] == table["slot"][0]])
        if "convergence" not in arrays:
            return None
        return cls(
            int(arrays["convergence_slot"]),
            arrays["convergence_agents"],
            arrays["convergence_rounds"],
            arrays["convergence"],
            arrays.get("convergence_wire_bytes"),
            arrays.get("convergence_time_ms"),
        )

    def to_arrays(self) -> Arrays:
        """Return it under its names in results.npz."""
        return {
            "convergence": self.deviation_ms,
            "convergence_agents": self.agents,
            "convergence_rounds": self.rounds,
            "convergence_slot": np.array(self.slot),
            "convergence_wire_bytes": np.array(self.wire_bytes),
            "convergence_time_ms": np.array(self.time_ms),
        }

    def agents_up(self, slots: Arrays) -> int:
        """Return how many agents ran in its slot, given the columns of slots.csv."""
        return int(slots["agents_up"][self.slot])

    def is_sample(self, slots: Arrays) -> bool:
        """Whether it lacks a running agent, who may have been farther than any that it has."""
        return len(self.agents) < self.agents_up(slots)
