"""Brings a stored result or sweep up to date as it is loaded. No other code knows of old formats.

An upgrade adds only what the stored files imply. A number that was never measured stays absent.
Format 1 has gained keys over time, so each step goes by what is missing, and not by a version.
The keys are spelled out here, because they are those of the files.
"""

import re
from typing import Any

from numpy.typing import NDArray

from distkkf.results.declarations import Summary
from distkkf.results.failure_kind import FailureKind
from distkkf.scenario.schema import Scenario

# How a failure's sentence begins in files that have no `failure_kind`. The first match counts.
_FAILURE_OPENINGS = {
    "the agents diverged": FailureKind.DIVERGENCE,
    r"in slot \d+, deadlock: ": FailureKind.DEADLOCK,
    r"in slot \d+, ": FailureKind.MISS,
    "no agent ever made a prediction": FailureKind.ALL_FLAGGED,
    "no prediction was within": FailureKind.NONE_EXACT,
}


def upgrade_summary(stored: Summary, scenario: Scenario) -> Summary:
    """Return a run's summary with the keys that its release did not write."""
    summary = dict(stored)

    # Format 1 before version 0.2 has no reason for a failure, and no name for the scheme.
    if "failure" not in summary:
        summary["failure"] = _failure_from_numbers(summary)
    if "scheme" not in summary:
        consensus = scenario.consensus
        summary["scheme"] = f"{consensus.protocol} on {consensus.payload} in {consensus.encoding}"

    if "failure_kind" not in summary:
        summary["failure_kind"] = _failure_kind(summary["failure"])
    if "has_faults" not in summary:
        summary["has_faults"] = _had_faults(scenario)

    # Where only one forecast is scored, it is not the mean over the agents.
    if "forecast_nmspe" in summary and "forecast_nmspe_centralized" not in summary:
        summary["forecast_by"] = "one agent" if summary["protocol"] else "the centralized filter"

    # A release that does not count the probes has no size for one either.
    if "probe_bytes" in summary["traffic"]:
        summary.setdefault("every_path_probe_bytes", summary["paths"] * scenario.probing.bytes)
    return summary


def upgrade_arrays(stored: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Version 0.1 on NumPy 2.0 stores an argument of `savez` as if it were an array."""
    return {name: array for name, array in stored.items() if name != "allow_pickle"}


def upgrade_cell(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a sweep's cell, with those that its release did not write."""
    cell = dict(stored)
    figures = cell.get("figures", {})

    # Format 1 before version 0.2 has no `exact_share`, and passes a cell with no agent available.
    none_available = figures.get("availability") == 0
    if cell["status"] == "ok" and none_available and "exact_share" not in figures:
        cell["status"] = "missed"

    if cell["status"] == "missed" and "failure_kind" not in cell:
        cell["failure_kind"] = _failure_kind(cell.get("error"))

    # A release that does not say whether it sampled traces all agents only up to nine.
    if cell.get("convergence_ms") and "convergence_is_sample" not in cell:
        cell["convergence_is_sample"] = figures.get("agents", 0) > 9
    return cell


def upgrade_families(entries: list[str], stored: dict[str, str]) -> dict[str, str]:
    """Return the family of each entry of a comparison.

    Where none is stored, it is the part of the entry's name before the first comma.
    """
    return {name: stored.get(name) or name.partition(",")[0] for name in entries}


def _had_faults(scenario: Scenario) -> bool:
    """Up to version 0.2, all links have the scenario's properties."""
    links = scenario.links
    by_chance = links.loss or links.duplication or links.reordering or links.churn
    is_scheduled = any(fault.strikes_in(scenario) for fault in scenario.faults)
    return bool(by_chance or is_scheduled or links.queue_bytes or scenario.scheme.deadline_ms)


def _failure_from_numbers(summary: Summary) -> str | None:
    if summary["within_tolerance"] is False:
        return "the agents missed the tolerance"
    if summary["availability"] == 0:
        return "no agent was ever available"
    return None


def _failure_kind(sentence: str | None) -> str | None:
    """It stays unknown for version 0.1, which does not tell a miss from a divergence."""
    for opening, kind in _FAILURE_OPENINGS.items():
        if sentence and re.match(opening, sentence):
            return kind.value
    return None
