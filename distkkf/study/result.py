"""A run's result, and the folder that holds it. docs/output.md describes each file."""

import csv
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.errors import InputError
from distkkf.files import atomic_file, check_writable, write_text
from distkkf.scenario.loading import load_scenario, to_toml
from distkkf.scenario.schema import Scenario

FORMAT = 1
# summary.json is written last and removed first: a folder that has one holds a whole result.
_FILES = ("summary.json", "scenario.toml", "slots.csv", "results.npz", "report.html")
_FIGURES = ("network", "delays", "convergence", "deviation", "agents")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    scenario: Scenario  # resolved
    summary: dict[str, Any]  # as in summary.json
    slots: dict[str, NDArray[Any]]  # the columns of slots.csv
    arrays: dict[str, NDArray[Any]]  # as in results.npz

    @property
    def ok(self) -> bool:
        """Whether the run finished and, if it is judged, met its tolerance."""
        return not self.summary["partial"] and self.summary["within_tolerance"] is not False

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the output folder, with the report unless `output.report` is false."""
        folder = Path(folder)
        claim_folder(folder, overwrite)
        if (folder / _FILES[0]).exists():
            (folder / _FILES[0]).unlink()
            (folder / "report.html").unlink(missing_ok=True)
            for figure in _FIGURES:
                (folder / "figures" / f"{figure}.pdf").unlink(missing_ok=True)
        write_text(folder / "scenario.toml", to_toml(self.scenario))
        write_text(folder / "slots.csv", _to_csv(self.slots))
        with atomic_file(folder / "results.npz") as file:
            np.savez(file, allow_pickle=False, **self.arrays)
        write_text(folder / "summary.json", json.dumps(self.summary, indent=2) + "\n")
        if self.scenario.output.report:
            from distkkf.study.report import write_run_report  # Matplotlib is slow to load

            write_run_report(self, folder)

    def __repr__(self) -> str:
        keys = ("agents", "paths", "slots", "max_deviation_ms")
        return f"Result({', '.join(f'{key}={self.summary[key]}' for key in keys)})"


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder. Refuse one that cannot be written, or where a file would be lost."""
    check_writable(folder)
    if (folder / "sweep.json").exists():
        raise InputError(f"{folder}: it holds a sweep; choose another folder")
    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder}: it already holds {taken[0]}; choose another folder, or pass --overwrite"
        )


def load_result(folder: str | Path) -> Result:
    """Read an output folder."""
    folder = Path(folder)
    file = folder / "summary.json"
    try:
        summary = json.loads(file.read_text(encoding="utf-8"))
        if summary["format"] > FORMAT:
            raise ValueError(f"format {summary['format']} is from a newer release; upgrade distkkf")
        slots_run = summary["slots"]
        file = folder / "slots.csv"
        slots = _from_csv(file.read_text(encoding="utf-8"))
        if len(slots["slot"]) != slots_run:
            raise ValueError(f"it has {len(slots['slot'])} slots, and not {slots_run}")
        file = folder / "results.npz"
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file}: it is damaged, or not a result: {error}") from None
    return Result(load_scenario(folder / "scenario.toml"), summary, slots, arrays)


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
