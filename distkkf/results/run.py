"""A run's result, and the folder that holds it. docs/output.md describes each file."""

import csv
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from distkkf.errors import InputError
from distkkf.results.files import Content
from distkkf.results.folder import (
    ARRAYS,
    CHECKPOINT,
    CHECKPOINT_MODEL,
    MESSAGES,
    PLAN,
    RUN_FIGURES,
    SCENARIO,
    SLOTS,
    SUMMARY,
    Folder,
    report_files,
)
from distkkf.scenario.loading import load_scenario, to_toml
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.text import inert

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord:
    scenario: Scenario  # resolved
    summary: dict[str, Any]  # as in summary.json
    slots: dict[str, NDArray[Any]]  # the columns of slots.csv
    arrays: dict[str, NDArray[Any]]  # as in results.npz

    @property
    def ok(self) -> bool:
        """Whether the run finished and did not fail."""
        return not self.summary["partial"] and not failure_of(self.summary)

    def __repr__(self) -> str:
        keys = ("agents", "paths", "slots", "max_deviation_ms")
        return f"Result({', '.join(f'{key}={self.summary[key]}' for key in keys)})"


def failure_of(summary: dict[str, Any]) -> str | None:
    """Return why a run failed, if it did. The first results were stored without the reason."""
    if "failure" in summary:
        return summary["failure"]
    if summary["within_tolerance"] is False:
        return "the agents missed the tolerance"
    return "no agent was ever available" if summary["availability"] == 0 else None


def claim_folder(
    path: Path, scenario: Scenario, overwrite: bool, source: Path | None = None, renew: bool = False
) -> Folder:
    """Make a run's folder, or refuse it. `source` is the scenario's file, where that is known.

    With `renew`, what distkkf wrote there is this run's own.
    """
    inputs = [*input_files(scenario).values(), *filter(None, [source])]
    if Folder(path).wrote(SCENARIO):  # a result's own scenario may be run again in its place
        inputs = [file for file in inputs if file.resolve() != (path / SCENARIO).resolve()]
    elif overwrite and not (path / SUMMARY).exists():  # somebody's input, if not this caller's
        inputs.append(path / SCENARIO)
    folder = Folder(path, overwrite, inputs)
    if folder.holds(PLAN):
        raise InputError(f"{path}: it holds a sweep; choose another folder")
    report = report_files(RUN_FIGURES) if scenario.output.report else []
    messages = [MESSAGES] if scenario.output.message_slots else []
    folder.claim([SUMMARY, SCENARIO, SLOTS, ARRAYS, *messages, *report], renew)
    folder.claim([CHECKPOINT, CHECKPOINT_MODEL], renew=True)
    return folder


def write_run(record: RunRecord, folder: Folder, more: dict[str, Content] | None = None) -> None:
    """Write all but the report to a folder that is claimed, and remove any earlier report."""
    # The summary is removed first and named last: a folder that has one holds a whole result.
    files: dict[str, Content] = {
        SCENARIO: to_toml(record.scenario, folder.path),
        SLOTS: _to_csv(record.slots),
        ARRAYS: lambda file: np.savez(file, **cast(dict[str, Any], record.arrays)),
    }
    if "messages" in record.arrays:
        files[MESSAGES] = _to_csv(_message_columns(record.arrays))
    files |= more or {}
    files[SUMMARY] = json.dumps(record.summary, indent=2) + "\n"
    folder.write(files, outdated=[*reversed(folder.report_parts()), MESSAGES, SUMMARY])


def read_run(folder: Path) -> RunRecord:
    file = folder / SUMMARY
    try:
        summary = json.loads(file.read_text(encoding="utf-8"))
        if summary["format"] > FORMAT:
            raise ValueError(f"format {summary['format']} is from a newer release; upgrade distkkf")
        slots_run = summary["slots"]
        file = folder / SLOTS
        slots = _from_csv(file.read_text(encoding="utf-8"))
        if len(slots["slot"]) != slots_run:
            raise ValueError(f"it has {len(slots['slot'])} slots, and not {slots_run}")
        file = folder / ARRAYS
        arrays = read_arrays(file)
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: it is damaged, or not a result: {error}") from None
    scenario = load_scenario(folder / SCENARIO)
    summary.setdefault("has_faults", _had_faults(scenario))
    return RunRecord(scenario, summary, slots, arrays)


def _had_faults(scenario: Scenario) -> bool:
    """Up to version 0.2 a summary does not say, and all links have the scenario's properties."""
    links = scenario.links
    by_chance = links.loss or links.duplication or links.reordering or links.churn
    is_scheduled = any(fault.strikes_in(scenario) for fault in scenario.faults)
    return bool(by_chance or is_scheduled or links.queue_bytes or scenario.scheme.deadline_ms)


def read_arrays(file: Path) -> dict[str, NDArray[Any]]:
    with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        # With NumPy 2.0, the first release stored an argument of savez as an array.
        return {name: archive[name] for name in archive.files if name != "allow_pickle"}


def _message_columns(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    messages, names = arrays["messages"], np.array(list(map(inert, arrays["agents"])))
    return {
        **{name: messages[name] for name in ("slot", "sent_ms", "arrived_ms")},
        **{name: names[messages[name]] for name in ("source", "target")},
        "kind": np.where(messages["control"], "control", "values"),
        "payload_bytes": messages["payload_bytes"],
        "dropped": np.isnan(messages["arrived_ms"]).astype(int),
    }


def _to_csv(columns: dict[str, NDArray[Any]]) -> str:
    """NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        writer.writerow(value if value == value else "" for value in row)
    return text.getvalue()


def _from_csv(text: str) -> dict[str, NDArray[Any]]:
    columns: dict[str, NDArray[Any]] = {}
    for name, *cells in zip(*csv.reader(io.StringIO(text)), strict=True):
        whole = all(map(str.isdigit, cells))
        columns[name] = np.array([cell or "nan" for cell in cells], np.int64 if whole else float)
    return columns
