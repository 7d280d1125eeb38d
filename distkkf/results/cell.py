"""What is kept of one cell, which is one run of a sweep."""

import math
import signal
from enum import StrEnum
from typing import Any, Literal, Self

from pydantic import BaseModel

from distkkf.results import quantities as q
from distkkf.results.convergence import Curves
from distkkf.results.declarations import Number, Quantity, Summary
from distkkf.results.failure_kind import FailureKind
from distkkf.results.run import RunRecord
from distkkf.support.notices import TunedToEdge


class Standing(StrEnum):
    """A cell's status as people are told it, from the best to the worst."""

    OK = "ok"  # every agent was within the tolerance throughout
    DEGRADED = "degraded"  # but for the predictions that agents flagged
    OK_IN_THE_END = "ok in the end"  # in the last slot, which is all that its scheme promises
    NOT_JUDGED = "not judged"  # beyond the tolerance, but not meant to meet it
    MISSED = "missed"
    FAILED = "failed"
    PENDING = "pending"


class Outcome(BaseModel, frozen=True):
    """How a cell ended, and the numbers of its run. It is stored as a file in cells/."""

    status: Literal["ok", "missed", "failed", "pending"]
    error: str = ""
    failure_kind: FailureKind | None = None  # why it missed
    traceback: str = ""  # of an error that may be a plug-in's
    figures: dict[str, Number] = {}  # the columns of sweep.csv
    convergence_ms: dict[int, float] = {}  # by round: the largest deviation, in one slot
    convergence_is_sample: bool = False  # that is the largest of only some agents
    refused: bool = False  # the scenario does not admit these settings
    judged: bool = False  # known to have been held to the tolerance
    warnings: list[str] = []
    versions: dict[str, str] = {}
    unit: str = "ms"  # of the values, as in a run's summary
    on_paths: bool = True
    by_rank: list[dict[str, Any]] = []  # on MPI, each rank's time by phase

    def value(self, quantity: Quantity[Any]) -> Number:
        """Return a number of its run, or None if it has no such number."""
        return self.figures.get(quantity.name)

    def has(self, quantity: Quantity[Any]) -> bool:
        """Whether its run gave this number at all, even as None."""
        return quantity.name in self.figures

    @property
    def done(self) -> bool:
        """A cell that missed its tolerance is done too: it would only miss again."""
        return self.status in ("ok", "missed")

    @property
    def diverged(self) -> bool:
        return self.failure_kind == FailureKind.DIVERGENCE

    @property
    def standing(self) -> Standing:
        if self.status != "ok":
            return Standing(self.status)
        if self.value(q.AVAILABILITY) == 0:
            return Standing.DEGRADED
        if self._is_beyond_tolerance():
            return Standing.OK_IN_THE_END if self.judged else Standing.NOT_JUDGED
        return Standing.DEGRADED if self.value(q.DEGRADED) else Standing.OK

    @property
    def setback(self) -> str:
        """Why an entry of a comparison has no place in it, in a word; empty if it has."""
        if self.refused:
            return "refused"
        if self.diverged:
            return "diverged"
        return "" if self.status == "ok" else self.status

    def _is_beyond_tolerance(self) -> bool:
        if not self.has(q.MAX_UNFLAGGED_DEVIATION):
            return False
        deviation_ms = self.value(q.MAX_UNFLAGGED_DEVIATION)
        tolerance_ms = self.value(q.TOLERANCE) or 0
        return deviation_ms is None or deviation_ms > tolerance_ms

    @classmethod
    def failure(cls, cause: str, refused: bool = False) -> Self:
        """Return the outcome of a cell that gave no result."""
        return cls(status="failed", error=cause, refused=refused)

    @classmethod
    def of_death(cls, status: int) -> Self:
        """`status` is the exit status of the cell's process, or minus the signal that ended it."""
        if status < 0:
            signal_number = -status
            how = f"signal {signal_number}, {signal.strsignal(signal_number)}"
        else:
            how = f"status {status}"
        return cls.failure(f"its worker process died ({how})")

    @classmethod
    def of_run(cls, run: RunRecord) -> Self:
        summary = run.summary
        failure = q.FAILURE.of(summary)
        if q.PARTIAL.of(summary):
            stopped = f"a signal stopped it after {q.SLOTS.text(summary)} slots"
            return cls.failure(failure or stopped)
        kind = q.FAILURE_KIND.of(summary)
        at_edge = [note for note in q.NOTES.of(summary) if isinstance(note, TunedToEdge)]
        curves = Curves.of_arrays(run.arrays)
        return cls(
            status="missed" if failure else "ok",
            error=failure or "",
            failure_kind=FailureKind(kind) if kind else None,
            figures=_columns(summary),
            convergence_ms=_convergence_ms(curves) if curves else {},
            convergence_is_sample=curves.is_sample(run.slots) if curves else False,
            judged=q.WITHIN_TOLERANCE.of(summary) is not None,
            warnings=[*q.WARNINGS.of(summary), *at_edge],
            versions=q.VERSIONS.of(summary),
            unit=run.unit,
            on_paths=run.on_paths,
            by_rank=q.BY_RANK.of(summary) or [],
        )


PENDING = Outcome(status="pending")


def _columns(summary: Summary) -> dict[str, Number]:
    columns: dict[str, Number] = {}
    for declared in q.DECLARED:
        columns |= declared.columns(summary)
    # What a run on MPI says of its library, hosts and ranks is no number.
    return {
        name: value if isinstance(value, int | float) else None for name, value in columns.items()
    }


def _convergence_ms(curves: Curves) -> dict[int, float]:
    """Return the farthest traced agent's deviation after each round, where it is finite."""
    rounds = curves.rounds.tolist()
    farthest_ms = curves.deviation_ms.max(axis=0).tolist()
    by_round = zip(rounds, farthest_ms, strict=True)
    return {int(number): ms for number, ms in by_round if math.isfinite(ms)}
