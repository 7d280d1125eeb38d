"""An output folder: the names of its files, and the rules for replacing them.

An input is never replaced. Any other file is replaced if the user asked for that, or if it is being
renewed and is as distkkf wrote it. Only a file that is as distkkf wrote it is ever removed. A
hidden manifest holds the digests that tell.
"""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from distkkf.results.files import (
    Content,
    check_writable,
    draft_of,
    refuse_input,
    remove_drafts,
    write_file,
)
from distkkf.results.lock import acquire
from distkkf.support.digests import file_digest
from distkkf.support.errors import InputError
from distkkf.support.file_sets import MANIFEST

# Of a run
SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
SLOTS = "slots.csv"
ARRAYS = "results.npz"
MESSAGES = "messages.csv"
TRACE = "trace.json"
CONVERGENCE = "convergence.csv"
MODEL = "model.npz"  # if it came from Python
CHECKPOINT = "checkpoint.npz"
CHECKPOINT_MODEL = "checkpoint-model.npz"
LOGS = (MESSAGES, TRACE, CONVERGENCE)  # written only if they are asked for

# Of a sweep or a comparison
PLAN = "sweep.json"
TABLE = "sweep.csv"
SHARED = "shared.toml"
LATEX_TABLE = "table.tex"

# Of `distkkf predict`
ESTIMATES = "estimates.csv"
NEXT_PROBES = "next_probes.csv"
ALARMS = "alarms.csv"

# Of a report
REPORT = "report.html"
PATHS_FIGURE = "paths"
RUN_FIGURES = (
    "errors",
    PATHS_FIGURE,
    "delays",
    "network",
    "convergence",
    "metrics",
    "deviation",
    "agents",
    "cost",
    "messages",
    "ranks",
)
SWEEP_FIGURE = "sweep-{}"
# There is also one for each key that is varied.
SWEEP_FIGURES = (
    "error-bytes",
    "error-time",
    "bill",
    "costs",
    "size",
    "rounds",
    "convergence",
    "metrics",
)

_CELLS = "cells"
_MARKS = {REPORT: b"<title>distkkf: ", LATEX_TABLE: rb"\distkkfend"}  # of what distkkf wrote
_WAIT_FOR_LOCK_S = 3.0  # the ranks of a job that was killed take a moment to go
_DEFAULT_PARENT = Path("results")
_WORTH_REMEMBERING_BYTES = 10**7

_digests: dict[tuple[int, ...], str | None] = {}  # of large files, by identity, size and time


def figure_file(name: str) -> str:
    return f"figures/{name}.pdf"


def report_files(figures: Iterable[str]) -> list[str]:
    return [REPORT, *map(figure_file, figures)]


def cell_file(folder: Path, digest: str) -> Path:
    return folder / _CELLS / f"{digest}.json"


def new_folder(name: str, parent: Path = _DEFAULT_PARENT) -> Path:
    """Make parent/name-1, or the first such that is free, even if other runs try at once."""
    check_writable(parent)
    for number in count(1):
        folder = parent / f"{name}-{number}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _digest(file: Path) -> str | None:
    """A long run asks about its large files at every save, so those are read once."""
    status = file.stat()
    if status.st_size < _WORTH_REMEMBERING_BYTES:
        return file_digest(file)
    key = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    if key not in _digests:
        _digests[key] = file_digest(file)
    return _digests[key]


class Folder:
    """An output folder, through which all of its files are written and removed.

    `overwrite` is the user's leave to replace files. Even that does not extend to `inputs`.
    """

    def __init__(self, path: Path, overwrite: bool = False, inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self.overwrite = overwrite
        self._inputs = list(inputs)

    def holds(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def claim(self, names: Iterable[str], renew: bool = False) -> None:
        """Make the folder, and refuse it if writing these files would lose one.

        With `renew`, a file that distkkf wrote may be replaced unasked.
        """
        input_folders = [given for given in self._inputs if given.is_dir()]
        if self.path.is_dir() and any(self.path.samefile(given) for given in input_folders):
            raise InputError(f"{self.path}: the input is read from here; choose another folder")
        check_writable(self.path)
        for name in names:
            file = self.path / name
            if file.is_dir() or (file.parent.exists() and not file.parent.is_dir()):
                raise InputError(
                    f"{self.path}: {name} cannot be a file here; choose another folder"
                )
            refuse_input(file, self._inputs)
            if self.holds(name) and not self.overwrite and not (renew and self.wrote(name)):
                raise self._would_be_lost(name, renew)

    def _would_be_lost(self, name: str, renew: bool) -> InputError:
        found = f"{name}, which is not as distkkf wrote it" if renew else name
        remedy = "move that away, choose another folder, or pass --overwrite"
        if renew and name == TABLE:
            remedy += ", which also discards the finished cells"
        return InputError(f"{self.path}: it already holds {found}; {remedy}")

    def write(self, files: Mapping[str, Content], outdated: Iterable[str] = ()) -> None:
        """Write the files, and remove those of `outdated` that distkkf wrote.

        Nothing changes until all are on the disk. They then take their names in the order given.
        """
        self.claim(files, renew=True)
        with ExitStack() as stack:
            drafts = {}
            for name, content in files.items():
                (self.path / name).parent.mkdir(exist_ok=True)
                drafts[name] = stack.enter_context(draft_of(self.path / name, content))
            removed = self._removable(outdated)
            manifest = {name: known for name, known in self._manifest().items() if self.holds(name)}
            for name, draft in drafts.items():
                # The earlier digest stays, in case this process dies before the file is renamed.
                earlier = [_digest(self.path / name)] if self.wrote(name) else []
                manifest[name] = [*earlier, _digest(draft)]
            write_file(self.path / MANIFEST, json.dumps(manifest, indent=1) + "\n")
            for file in removed:
                file.unlink()
            for name, draft in drafts.items():
                draft.replace(self.path / name)

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that distkkf wrote, and that are not inputs."""
        for file in self._removable(names):
            file.unlink()

    def lock(self) -> ExitStack:
        """Keep other runs out until the result is closed, and clear away what a killed one left."""
        check_writable(self.path)
        lock = ExitStack()
        descriptor = os.open(self.path, os.O_RDONLY)
        lock.callback(os.close, descriptor)
        try:
            if not acquire(descriptor, _WAIT_FOR_LOCK_S):
                lock.close()
                raise InputError(
                    f"{self.path}: another distkkf is writing here; give each its own --out"
                )
        except OSError:  # some network file systems cannot lock a folder
            return lock
        for name in SUMMARY, SCENARIO, SLOTS, ARRAYS, *LOGS, CHECKPOINT, CHECKPOINT_MODEL:
            remove_drafts(self.path / name)
        return lock

    def _removable(self, names: Iterable[str]) -> list[Path]:
        inputs = {file.resolve() for file in self._inputs}
        files = (self.path / name for name in dict.fromkeys(names) if self.wrote(name))
        return [file for file in files if file.resolve() not in inputs]

    def report_parts(self) -> list[str]:
        """Return the files that may be parts of an earlier report."""
        return report_files(file.stem for file in self.path.glob(figure_file("*")))

    def claim_cells(self, digest_length: int) -> None:
        """Make room for a sweep's cells. With `overwrite`, discard those that are there."""
        check_writable(self.path / _CELLS)
        if self.overwrite and self.holds(PLAN):
            any_digest = "[0-9a-f]" * digest_length
            for file in (self.path / _CELLS).glob(f"{any_digest}.json"):
                file.unlink()

    def wrote(self, name: str) -> bool:
        """Whether the file is as distkkf wrote it."""
        if not (self.path / name).is_file():
            return False
        if known := self._manifest().get(name):
            return _digest(self.path / name) in known
        # Each release that writes these files also lists them in the manifest.
        if name in (*LOGS, MODEL, SHARED, CHECKPOINT, CHECKPOINT_MODEL):
            return False
        return (self.holds(SUMMARY) or self.holds(PLAN)) and self._looks_ours(name)

    def _manifest(self) -> dict[str, list[str | None]]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            return {name: list(digests) for name, digests in manifest.items()}
        except (OSError, ValueError, AttributeError, TypeError):
            return {}

    def _looks_ours(self, name: str) -> bool:
        """Tell by the content, for a result that is older than manifests or was copied without."""
        figure = re.fullmatch(figure_file("(.*)"), name)
        if not figure:
            return name not in _MARKS or _MARKS[name] in (self.path / name).read_bytes()
        if self._manifest():
            return False
        content = (self.path / name).read_bytes()
        # Matplotlib dates a figure unless it is told not to, as we do.
        undated = b"Matplotlib" in content and b"/CreationDate" not in content
        if self.holds(REPORT):
            return undated and name.encode() in (self.path / REPORT).read_bytes()
        return undated and (figure[1] in RUN_FIGURES or self.holds(PLAN))
