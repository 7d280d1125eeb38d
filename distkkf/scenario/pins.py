"""A scenario's input files, and the `[inputs]` table that pins them to their contents.

A result's scenario pins every input. So it repeats its run, or is refused.
"""

from collections.abc import Collection, Mapping
from pathlib import Path

from distkkf.scenario.schema import Scenario
from distkkf.support.digests import file_digest, input_digest
from distkkf.support.errors import InputError
from distkkf.support.text import place

FROM_PYTHON = "python"  # the pin of an input that was passed as an object

# The argument that can stand in for each key.
ARGUMENTS = {
    "model.file": "model",
    "network.topology": "graph",
    "delays.file": "delays",
    "consensus.neighbours": "neighbours",
}


def plugin_file(name: str) -> str | None:
    """Return the file in "my_file.py:MyClass"; None for any other kind of name."""
    file = name.rpartition(":")[0]
    return file if file.endswith(".py") else None


def input_files(scenario: Scenario) -> dict[str, Path]:
    """Loading made every file name absolute, which tells it from a built-in graph's name."""
    names = {
        "network.topology": scenario.network.topology,
        "network.routes": scenario.network.routes,
        "delays.file": scenario.delays.file,
        "model.file": scenario.model.file,
        "model.link_covariance": scenario.model.link_covariance,
        "consensus.neighbours": scenario.consensus.neighbours,
        "scheme.name": plugin_file(scenario.scheme.name),
        "consensus.protocol": plugin_file(scenario.consensus.protocol),
    }
    return {key: Path(name) for key, name in names.items() if name and Path(name).is_absolute()}


def keys_from_python(scenario: Scenario) -> list[str]:
    """Return the keys that the scenario says are replaced by objects."""
    return [key for key, pin in scenario.inputs.items() if pin == FROM_PYTHON]


def current_pins(scenario: Scenario, from_python: Collection[str] = ()) -> dict[str, str]:
    """Return each input's digest as it is now. `from_python` is the keys that objects replace."""
    files = {key: file for key, file in input_files(scenario).items() if key not in from_python}
    digests = {
        key: (input_digest if key == "delays.file" else file_digest)(file)
        for key, file in files.items()
    }
    return {key: pin for key, pin in digests.items() if pin} | dict.fromkeys(
        from_python, FROM_PYTHON
    )


def check_pins(scenario: Scenario, pins: Mapping[str, str]) -> None:
    """Refuse a scenario that is pinned to other inputs than `pins`."""
    for key, pin in scenario.inputs.items():
        if pin == FROM_PYTHON and pins.get(key) != FROM_PYTHON:
            raise InputError(
                f"{key}: this scenario was run on an object from Python, so it cannot repeat "
                f"alone; pass {ARGUMENTS.get(key, 'it')}= to distkkf.run again, or --set {key}"
            )
        if pins.get(key, pin) not in (pin, FROM_PYTHON):
            raise InputError(
                f"{place(input_files(scenario)[key])}: it has changed since this scenario was "
                f"pinned to it; to run on it as it is now, --set {key} to it, or delete that line "
                "under [inputs]"
            )


def pinned(scenario: Scenario, pins: Mapping[str, str]) -> Scenario:
    return scenario.model_copy(update={"inputs": dict(pins)})
