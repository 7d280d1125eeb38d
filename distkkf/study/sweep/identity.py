"""What a cell's result depends on, so that a stored one is reused only where it still holds."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distkkf.scenario.schema import Scenario

_WITHOUT_EFFECT = {"output.report", "output.per_agent", "output.array_budget_mb"}


class Identities:
    """Reads each input file once, however many scenarios name it."""

    def __init__(self) -> None:
        self._version = version("distkkf")
        self._file_digests: dict[Path, str | None] = {}

    def describe(self, scenario: Scenario) -> dict[str, Any]:
        """Return the settings by dotted key, with a digest in place of each input file's name."""
        settings = flatten(scenario.model_dump(mode="json"))
        for key, file in input_files(scenario).items():
            settings[key] = self._file_digest(file) or settings[key]
        # With a delay file alone, a per-path term that is left out is not the same as 0.
        settings["model"] = sorted(scenario.model.model_fields_set)
        settings["distkkf's version"] = self._version
        return {key: value for key, value in settings.items() if key not in _WITHOUT_EFFECT}

    def digest(self, scenario: Scenario) -> str:
        text = json.dumps(self.describe(scenario), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def _file_digest(self, file: Path) -> str | None:
        if file not in self._file_digests:
            try:
                with file.open("rb") as stream:
                    self._file_digests[file] = hashlib.file_digest(stream, "sha256").hexdigest()
            except OSError:
                self._file_digests[file] = None  # the cell will fail, and say why
        return self._file_digests[file]


def input_files(scenario: Scenario) -> dict[str, Path]:
    """Loading made every file name absolute, which tells it from a built-in graph's name."""
    names = {
        "network.topology": scenario.network.topology,
        "network.routes": scenario.network.routes,
        "delays.file": scenario.delays.file,
        "model.file": scenario.model.file,
        "model.link_covariance": scenario.model.link_covariance,
        "consensus.neighbours": scenario.consensus.neighbours,
    }
    return {key: Path(name) for key, name in names.items() if name and Path(name).is_absolute()}


def flatten(tables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        name = prefix + key
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat
