"""Keeps a run's folder up to date as it goes, and finds what an earlier run left there."""

import time
import tomllib
from pathlib import Path
from typing import Any

from distkkf.experiment.summary import installed_versions, plugin_versions
from distkkf.results.checkpoint import Checkpoint, checkpoint_content, read_checkpoint
from distkkf.results.files import Content
from distkkf.results.folder import (
    ARRAYS,
    CHECKPOINT,
    CHECKPOINT_MODEL,
    SCENARIO,
    SUMMARY,
    Folder,
    new_folder,
)
from distkkf.results.run import RunRecord, claim_folder, read_arrays, read_run, write_run
from distkkf.scenario.loading import flattened, to_toml
from distkkf.scenario.schema import Scenario
from distkkf.schemes.scheme import Scheme
from distkkf.support.errors import InputError

SHORTEST_INTERVAL_S, LONGEST_INTERVAL_S = 2.0, 25.0
_SHARE_OF_TIME = 0.02  # that saving may take, unless the longest interval asks for more
_GUESSED_S_A_PATH = 3e-6  # until a save has been timed
_AFRESH = "leave out --resume, and pass --overwrite or another --out to start again"


def was_acknowledged(path: Path) -> bool | None:
    """Return whether the run in this folder has `consensus.acknowledge` on; None if there is none.

    Its default depends on the backend, which may change when the run is resumed.
    """
    if not (path.is_dir() and Folder(path).wrote(SCENARIO)):
        return None
    settings = _settings((path / SCENARIO).read_text(encoding="utf-8"))
    return settings.get("consensus.acknowledge", False)


class Checkpointer:
    """Saves a run to its folder as it goes, and resumes it. The folder is locked until `close`."""

    def __init__(
        self,
        path: Path,
        scenario: Scenario,
        scheme: Scheme,
        paths: int,
        *,
        overwrite: bool,
        resume: bool,
        source: Path | None,
    ) -> None:
        """`source` is the scenario's file."""
        self.warnings: list[str] = []
        self.finished: RunRecord | None = None
        """The result, if the run that was to be resumed had ended."""
        self._scenario = scenario
        self._source = source
        self._overwrite = overwrite
        self._is_ours = resume  # whether what the folder holds is this run's
        self._versions = installed_versions() | plugin_versions(scenario, scheme)
        self._lock = Folder(path).lock()
        try:
            if not (resume or overwrite) and Folder(path).wrote(CHECKPOINT):
                raise InputError(
                    f"{path}: it holds an unfinished run; pass --resume to go on with it, or "
                    "--overwrite to start again"
                )
            if resume and Folder(path).wrote(SCENARIO):
                self._check_same(path, (path / SCENARIO).read_text(encoding="utf-8"))
                self.finished = _finished_run(path)
            self.folder = self._claim(path)
        except BaseException:
            self.close()
            raise
        self._saved_s = time.monotonic()
        self._plan_next(paths * _GUESSED_S_A_PATH)

    def close(self) -> None:
        self._lock.close()

    def read(self, name: str) -> Checkpoint | None:
        """Return the checkpoint of that name, if there is one to go on from."""
        path = self.folder.path
        if not (self._is_ours and self.folder.holds(name)):
            return None
        checkpoint = read_checkpoint(path / name)
        self._check_same(path, checkpoint.about["scenario"])
        for package, version in self._versions.items():
            earlier = checkpoint.about["versions"].get(package)
            if earlier != version:
                raise InputError(
                    f"{path / name}: it was written with {package} {earlier}, and this is "
                    f"{version}; install that, or {_AFRESH}"
                )
        return checkpoint

    def arrays(self) -> dict[str, Any]:
        """Return the rows so far. A checkpoint leaves these to the partial result beside it."""
        if not self.folder.wrote(ARRAYS):
            raise InputError(f"{self.folder.path / ARRAYS}: it is missing or changed; {_AFRESH}")
        return read_arrays(self.folder.path / ARRAYS)

    def is_due(self, slot_s: float) -> bool:
        """Whether to save now, and not after another slot that takes as long as the last."""
        return time.monotonic() + slot_s - self._saved_s >= self._interval_s

    def restart_clock(self) -> None:
        self._saved_s = time.monotonic()

    def keep_model(self, checkpoint: Checkpoint) -> None:
        self._renew_claim()
        self.folder.write({CHECKPOINT_MODEL: self._content(checkpoint)})

    def save(self, record: RunRecord, checkpoint: Checkpoint | None, started_s: float) -> None:
        """`started_s` is when the caller began to gather these, on the monotonic clock."""
        self._renew_claim()
        record.summary["warnings"] += self.warnings
        other_files = {CHECKPOINT: self._content(checkpoint)} if checkpoint else {}
        write_run(record, self.folder, other_files)
        if not record.summary["partial"]:
            self.discard_checkpoints()
        self._is_ours = True
        self._saved_s = time.monotonic()
        self._plan_next(self._saved_s - started_s)

    def discard_checkpoints(self) -> None:
        self.folder.remove([CHECKPOINT, CHECKPOINT_MODEL])

    def _plan_next(self, saving_s: float) -> None:
        wanted_s = saving_s / _SHARE_OF_TIME
        self._interval_s = min(max(wanted_s, SHORTEST_INTERVAL_S), LONGEST_INTERVAL_S)

    def _claim(self, path: Path) -> Folder:
        return claim_folder(path, self._scenario, self._overwrite, self._source, self._is_ours)

    def _renew_claim(self) -> None:
        path = self.folder.path
        try:
            self.folder = self._claim(path)
        except InputError as error:  # something else wrote there during the run
            beside = new_folder(path.resolve().name, path.resolve().parent)
            self.folder = self._claim(beside)
            self.close()
            self._lock = self.folder.lock()
            self.warnings.append(f"{error}. This result goes to {self.folder.path} instead")
        if not self._is_ours:  # an earlier run's would no longer match the result beside it
            self.folder.remove([CHECKPOINT])

    def _content(self, checkpoint: Checkpoint) -> Content:
        about = {"scenario": to_toml(self._scenario, self.folder.path), "versions": self._versions}
        return checkpoint_content(checkpoint._replace(about=checkpoint.about | about))

    def _check_same(self, path: Path, scenario_text: str) -> None:
        """Refuse to resume a run of another scenario. A changed input file is named first."""
        stored = _settings(scenario_text)
        current = _settings(to_toml(self._scenario, path))
        for key in sorted(stored | current, key=lambda key: not key.startswith("inputs.")):
            earlier = stored.get(key, "not set")
            now = current.get(key, "not set")
            if earlier == now:
                continue
            if key.startswith("inputs."):
                change = f"the file of {key.removeprefix('inputs.')} has changed"
            else:
                change = f"{key} was {earlier}, and is now {now}"
            raise InputError(f"{path}: cannot resume, as {change}; undo that, or {_AFRESH}")


def _finished_run(path: Path) -> RunRecord | None:
    if not Folder(path).holds(SUMMARY):
        return None
    record = read_run(path)
    return None if record.summary["partial"] else record


def _settings(scenario_text: str) -> dict[str, Any]:
    """Return all that a run's numbers depend on. A file counts by its content, not by its name."""
    settings = flattened(tomllib.loads(scenario_text))
    file_keys = [key.removeprefix("inputs.") for key in settings if key.startswith("inputs.")]
    for key in file_keys:
        # Of "file.py:Class", the class still counts.
        _, is_plugin, class_name = settings.get(key, "").rpartition(".py:")
        settings[key] = class_name if is_plugin else ""
    settings.pop("output.report", None)
    return settings
