"""What is kept of one cell."""

import math
import signal
from typing import Literal, Self

from pydantic import BaseModel

from distkkf.notices import TunedToEdge
from distkkf.results.run import RunRecord, failure_of

Figure = int | float | None
METRIC = "metric_"  # before the name of a value that the nodes recorded

_LEADING = ("agents", "paths", "slots", "training_slots", "max_deviation_ms")
_PER_SLOT = ("messages", "payload_bytes", "wire_bytes", "link_bytes", "probe_bytes")
_NOT_FIGURES = (
    "format",
    "ranks",
    "slot_stride",
    "within_tolerance",
    "failure",
    "failure_kind",
    "protocol",
    "step",
)


class Outcome(BaseModel, frozen=True):
    status: Literal["ok", "missed", "failed", "pending"]
    error: str = ""
    traceback: str = ""  # of an error that may be a plug-in's
    figures: dict[str, Figure] = {}  # the columns of sweep.csv
    convergence_ms: dict[int, float] = {}  # by round: the largest deviation, in one slot
    refused: bool = False  # the scenario does not admit these settings
    judged: bool = False  # known to have been held to the tolerance
    warnings: list[str] = []
    versions: dict[str, str] = {}

    @property
    def done(self) -> bool:
        """A cell that missed its tolerance is done too: it would only miss again."""
        return self.status in ("ok", "missed")

    @property
    def standing(self) -> str:
        """The status for people: "ok" only if every agent was within the tolerance throughout."""
        figures = self.figures
        if self.status != "ok":
            return self.status
        if figures.get("availability") == 0:  # the first sweeps were stored without `exact_share`
            return "degraded" if "exact_share" in figures else "missed"
        judged_ms = figures.get("max_unflagged_deviation_ms", 0)
        beyond = judged_ms is None or judged_ms > (figures.get("tolerance_ms") or 0)
        if beyond:
            return "ok in the end" if self.judged else "not judged"
        return "degraded" if figures.get("degraded") else "ok"

    @property
    def setback(self) -> str:
        """Why an entry of a comparison has no place in it, in a word; empty if it has."""
        if self.refused:
            return "refused"
        if self.status == "missed" and "diverged" in self.error:
            return "diverged"
        return self.status * (self.status != "ok")

    @classmethod
    def failure(cls, cause: str, refused: bool = False) -> Self:
        return cls(status="failed", error=cause, refused=refused)

    @classmethod
    def of_death(cls, status: int) -> Self:
        """`status` is the exit status of the cell's process, or minus the signal that ended it."""
        how = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
        return cls.failure(f"its worker process died ({how})")

    @classmethod
    def of_run(cls, run: RunRecord) -> Self:
        summary = run.summary
        if summary["partial"]:
            stopped = f"a signal stopped it after {summary['slots']:,} slots"
            return cls.failure(summary["failure"] or stopped)
        failure = failure_of(summary)
        at_edge = [note for note in summary["notes"] if isinstance(note, TunedToEdge)]
        return cls(
            status="missed" if failure else "ok",
            error=failure or "",
            figures=_figures(run),
            convergence_ms=_convergence_ms(run),
            judged=summary["within_tolerance"] is not None,
            warnings=summary["warnings"] + at_edge,
            versions=summary["versions"],
        )


PENDING = Outcome(status="pending")


def _convergence_ms(run: RunRecord) -> dict[int, float]:
    if "convergence" not in run.arrays:
        return {}
    rounds, farthest_ms = run.arrays["convergence_rounds"], run.arrays["convergence"].max(axis=0)
    return {
        int(k): float(ms) for k, ms in zip(rounds, farthest_ms, strict=True) if math.isfinite(ms)
    }


def _figures(run: RunRecord) -> dict[str, Figure]:
    summary = run.summary
    traffic, slots_run = summary["traffic"], summary["slots"] - summary["training_slots"]
    figures = {name: summary[name] for name in _LEADING}
    for measure in "nmspe", "mae", "median_error", "nmspe_all_paths":
        figures |= {f"{measure}_{name}": error for name, error in summary[measure].items()}
    for measure in "nmspe", "mae":
        agents, central = (summary[measure][name] for name in ("distributed", "centralized"))
        is_known = central and agents is not None
        figures[f"{measure}_over_centralized"] = agents / central if is_known else None
    figures |= traffic | {f"{name}_per_slot": traffic[name] / slots_run for name in _PER_SLOT}
    figures["every_path_probe_bytes"] = summary["paths"] * run.scenario.probing.bytes
    for name, value in summary.items():
        if name.startswith("busiest_"):
            figures[f"{name}_bytes"] = value["bytes"] if value else 0
        elif type(value) in (int, float, type(None)):
            figures[name] = value
    figures |= {f"parameter_{name}": value for name, value in summary["parameters"].items()}
    figures |= {METRIC + name: value for name, value in summary.get("metrics", {}).items()}
    return {name: value for name, value in figures.items() if name not in _NOT_FIGURES}
