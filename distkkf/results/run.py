"""A run's result, and the folder that holds it. docs/output.md describes each file."""

import csv
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from distkkf.results import convergence, messages
from distkkf.results import quantities as q
from distkkf.results.declarations import Summary
from distkkf.results.files import Content
from distkkf.results.folder import (
    ARRAYS,
    CHECKPOINT,
    CHECKPOINT_MODEL,
    CONVERGENCE,
    LOGS,
    MESSAGES,
    MODEL,
    PLAN,
    RUN_FIGURES,
    SCENARIO,
    SLOTS,
    SUMMARY,
    TRACE,
    Folder,
    report_files,
)
from distkkf.results.logged_slot import logged_slots
from distkkf.results.trace import write_trace
from distkkf.results.upgrade import upgrade_arrays, upgrade_summary
from distkkf.scenario.loading import load_scenario, to_toml
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError
from distkkf.support.text import inert

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class RunRecord:
    """All that a run gives, as its output folder holds it."""

    scenario: Scenario  # resolved
    summary: Summary
    slots: dict[str, NDArray[Any]]  # the columns of slots.csv
    arrays: dict[str, NDArray[Any]]  # as in results.npz

    @property
    def ok(self) -> bool:
        """Whether the run finished and did not fail."""
        return not q.PARTIAL.of(self.summary) and not q.FAILURE.of(self.summary)

    @property
    def on_paths(self) -> bool:
        """Whether the values are the delays of paths, and not a model's own rows."""
        return q.ON_PATHS.of(self.summary) is not False

    @property
    def unit(self) -> str:
        """That of the values. It may be empty."""
        unit = q.UNIT.of(self.summary)
        return "ms" if unit is None else unit

    def __repr__(self) -> str:
        shown = (q.AGENTS, q.PATHS, q.SLOTS, q.MAX_DEVIATION)
        values = ", ".join(f"{each.name}={each.of(self.summary)}" for each in shown)
        return f"Result({values})"


def claim_folder(
    path: Path, scenario: Scenario, overwrite: bool, source: Path | None = None, renew: bool = False
) -> Folder:
    """Make a run's folder, or refuse it. `source` is the scenario's file, where that is known.

    With `renew`, what distkkf wrote there is this run's own.
    """
    inputs = list(input_files(scenario).values())
    if source:
        inputs.append(source)
    if Folder(path).wrote(SCENARIO):  # a result's own scenario may be run again in its place
        inputs = [file for file in inputs if file.resolve() != (path / SCENARIO).resolve()]
    elif overwrite and not (path / SUMMARY).exists():  # a scenario there is somebody's input
        inputs.append(path / SCENARIO)
    folder = Folder(path, overwrite, inputs)
    if folder.holds(PLAN):
        raise InputError(f"{path}: it holds a sweep; choose another folder")
    report = report_files(RUN_FIGURES) if scenario.output.report else []
    logs = [MESSAGES, TRACE] if scenario.output.message_slots else []
    rounds = [CONVERGENCE] if scenario.output.convergence_slots else []
    folder.claim([SUMMARY, SCENARIO, SLOTS, ARRAYS, *logs, *rounds, *report], renew)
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
    if messages.MESSAGES in record.arrays:
        files[MESSAGES] = _to_csv(messages.columns(record.arrays))
    if logged := logged_slots(record.arrays, q.BACKEND.of(record.summary)):
        files[TRACE] = lambda file: write_trace(logged, record.arrays["agents"].tolist(), file)
    if convergence.TABLE in record.arrays:
        files[CONVERGENCE] = _to_csv(_convergence_columns(record.arrays))
    files |= more or {}
    files[SUMMARY] = json.dumps(record.summary, indent=2) + "\n"
    folder.write(files, outdated=[*reversed(folder.report_parts()), *LOGS, MODEL, SUMMARY])


def read_run(folder: Path) -> RunRecord:
    """Read a result of any release, and upgrade it."""
    with _reading(folder / SUMMARY) as file:
        summary = json.loads(file.read_text(encoding="utf-8"))
        stored_format = q.FORMAT.of(summary)
        if stored_format > FORMAT:
            raise ValueError(f"format {stored_format} is from a newer release; upgrade distkkf")
        expected_slots = q.SLOTS.of(summary)
    with _reading(folder / SLOTS) as file:
        slots = _from_csv(file.read_text(encoding="utf-8"))
        if len(slots["slot"]) != expected_slots:
            raise ValueError(f"it has {len(slots['slot'])} slots, and not {expected_slots}")
    with _reading(folder / ARRAYS) as file:
        arrays = upgrade_arrays(read_arrays(file))
    scenario = load_scenario(folder / SCENARIO)
    with _reading(folder / SUMMARY):
        summary = upgrade_summary(summary, scenario)
    return RunRecord(scenario, summary, slots, arrays)


@contextmanager
def _reading(file: Path) -> Iterator[Path]:
    """Report whatever goes wrong within as a fault of this file."""
    try:
        yield file
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: it is damaged, or not a result: {error}") from None


def read_arrays(file: Path) -> dict[str, NDArray[Any]]:
    with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        return dict(archive)


def _convergence_columns(arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    rows = arrays[convergence.TABLE]
    names = np.array([inert(name) for name in arrays["agents"]])
    return {name: rows[name] for name in rows.dtype.names or ()} | {"agent": names[rows["agent"]]}


def _to_csv(columns: dict[str, NDArray[Any]]) -> str:
    """NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        writer.writerow("" if value != value else value for value in row)  # only NaN is unequal
    return text.getvalue()


def _from_csv(text: str) -> dict[str, NDArray[Any]]:
    columns: dict[str, NDArray[Any]] = {}
    for name, *cells in zip(*csv.reader(io.StringIO(text)), strict=True):
        if all(cell.isdigit() for cell in cells):
            columns[name] = np.array(cells, np.int64)
        else:
            columns[name] = np.array([cell or "nan" for cell in cells], float)
    return columns
