"""What a cell's result depends on, so that a stored one is reused only where it still holds."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from distkkf.experiment.summary import installed_versions, plugin_versions
from distkkf.scenario.loading import flattened
from distkkf.scenario.pins import check_pins, current_pins, input_files, keys_from_python, pinned
from distkkf.scenario.schema import PLUGIN_KEYS, Scenario
from distkkf.schemes.registry import scheme_of
from distkkf.support.errors import InputError

_WITHOUT_EFFECT = {"output.report", "output.per_agent", "output.array_budget_mb"}


class Identities:
    """Describes scenarios by all that their results depend on: settings, files and code.

    It reads a set of input files once, however many scenarios name it.
    """

    def __init__(self, object_digests: Mapping[str, str] | None = None) -> None:
        """`object_digests` are those of Python's objects, by the keys that they stand in for."""
        self._object_digests = object_digests or {}
        self._installed = installed_versions()
        self.expected_versions = dict(self._installed)
        """What a cell must have run with, the plug-ins of all scenarios described included."""
        self._pins: dict[object, dict[str, str]] = {}

    def pin(self, scenario: Scenario) -> Scenario:
        """Return the scenario pinned to its inputs: its cell then fails if one of them changes."""
        from_python = [key for key in keys_from_python(scenario) if key in self._object_digests]
        inputs = (*input_files(scenario).items(), *from_python)
        if inputs not in self._pins:
            self._pins[inputs] = current_pins(scenario, from_python)
        check_pins(scenario, self._pins[inputs])
        return pinned(scenario, self._pins[inputs])

    def describe(self, scenario: Scenario) -> dict[str, Any]:
        """Return the settings by dotted key, with a digest in place of each input file's name."""
        settings = flattened(scenario.model_dump(mode="json", exclude={"inputs"}))
        plugins = {}
        with suppress(InputError):  # its cell is refused in the same words
            plugins = plugin_versions(scenario, scheme_of(scenario))
        self.expected_versions |= plugins
        settings |= self.pin(scenario).inputs | self._installed | plugins
        for key in keys_from_python(scenario):
            settings[key] = self._object_digests[key]
        for key in set(PLUGIN_KEYS) & set(input_files(scenario)):  # a file may hold several
            section, name = key.split(".")
            file_and_class = getattr(getattr(scenario, section), name)
            settings[key] += file_and_class.rpartition(".py")[2]
        # With a delay file alone, a per-path term that is left out is not the same as 0.
        settings["model"] = sorted(scenario.model.model_fields_set)
        if "model.file" in keys_from_python(scenario):  # that changes the default
            settings["delays"] = "source" in scenario.delays.model_fields_set
        return {key: value for key, value in settings.items() if key not in _WITHOUT_EFFECT}

    def digest(self, scenario: Scenario) -> str:
        text = json.dumps(self.describe(scenario), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]
