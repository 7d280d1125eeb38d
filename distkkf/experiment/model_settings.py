"""Settles where synthetic values come from, and refuses settings that a given model rules out."""

from collections.abc import Iterator

from distkkf.estimation.filter.model import Model
from distkkf.inputs.load import Inputs
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError


def with_source(scenario: Scenario, inputs: Inputs, from_python: bool) -> Scenario:
    """Fill in `delays.source`. `from_python` is whether the model was passed as an object."""
    is_synthetic = inputs.delays_ms is None
    is_open = "source" not in scenario.delays.model_fields_set
    if is_synthetic and is_open and (from_python or not inputs.network.has_paths):
        return with_overrides(scenario, {"delays.source": "model"})
    return scenario


def check_for_model(scenario: Scenario, inputs: Inputs, given: Model | None) -> None:
    """`given` is the model of `model.file` or of `model=`."""
    if scenario.delays.source == "model":
        if inputs.delays_ms is not None:
            raise InputError("delays.source: it is for synthetic values, and this run has its own")
        if given is None and scenario.model.fit != "none":
            raise InputError(
                'delays.source: "model" cannot draw from a model that has yet to be fitted to '
                "what is drawn; leave out model.fit"
            )
    if given and not given.training and scenario.model.fit != "none":
        reason = "the run is given its model"
        if not inputs.network.has_paths:
            reason = "the fits are for the delays of paths, and the model has rows of its own"
        raise InputError(f"model.fit: {reason}; leave out model.fit")
    if not inputs.network.has_paths:
        for key, reason in _for_paths_only(scenario, inputs):
            raise InputError(f"{key}: {reason}, and the model has rows of its own")


def _for_paths_only(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[str, str]]:
    """Yield each key that is set and needs the delays of paths, with the reason."""
    delays = scenario.delays
    if inputs.delays_ms is None and delays.source == "settings":
        yield "delays.source", '"settings" draws the delays of paths'
    if scenario.probing.meets_faults:
        yield "probing.meets_faults", "only a probe of a path crosses links"
    if scenario.model.link_covariance:
        yield "model.link_covariance", "it describes the delays of links"
    for baseline in scenario.output.baselines:
        needs = "routes" if baseline.startswith("wavelets") else "a source and a target"
        yield "output.baselines", f'"{baseline}" needs paths with {needs}'
    for key in "file_pattern", "columns", "unit", "bin_s":
        if key in delays.changed_keys:
            yield f"delays.{key}", "it is for files of delays"
