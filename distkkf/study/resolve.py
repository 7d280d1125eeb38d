"""Fills in the defaults that depend on the network or the trace, and checks the settings."""

from distkkf.consensus.registry import find_protocol
from distkkf.errors import InputError, suggest
from distkkf.network.load import Inputs
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Scenario

_SYNTHETIC_SLOTS = 200
_PROBES = 30
_TRAINING_SLOTS = 1000
_TRAINING_PATHS = 50
_MODEL_VALUES = {"gamma", "eta", "eta_path", "m0", "m0_path", "sigma2", "link_covariance"}
# Real delays hold more than the routes explain, and without these the trend could not learn it.
_PATH_TERMS_FOR_REAL_DELAYS = {"model.eta_path": 0.01, "model.m0_path": 100.0}
_MOST_PATHS_FOR_PATH_TERMS = 3000


def resolve(scenario: Scenario, inputs: Inputs, slots_trained_on: int) -> Scenario:
    """Return the scenario with its sizes spelt out.

    `slots_trained_on` is the number of this trace's slots that a stored model has seen.
    """
    paths, model, consensus = len(inputs.network.owner), scenario.model, scenario.consensus
    slots, training_slots = _count_slots(scenario, inputs, slots_trained_on)
    probes = scenario.probing.paths or min(_PROBES, max(1, paths // 2))
    values: dict[str, object] = {"slots": slots, "probing.paths": probes}
    values["model.training_slots"] = training_slots or None
    if training_slots:
        wanted = model.training_paths or max(_TRAINING_PATHS, probes)
        values["model.training_paths"] = min(wanted, paths)
    untouched = model.form != "links" and not model.model_fields_set & _MODEL_VALUES
    if untouched and inputs.delays_ms is not None and paths <= _MOST_PATHS_FOR_PATH_TERMS:
        values |= _PATH_TERMS_FOR_REAL_DELAYS
    if consensus.warm_start is None:
        # The paper's payload stays the paper's; and a guess needs agents that nearly agree.
        values["consensus.warm_start"] = (
            consensus.payload == "measurements" and not consensus.rounds
        )
    resolved = with_overrides(scenario, values)
    _check(resolved, inputs)
    return resolved


def _count_slots(scenario: Scenario, inputs: Inputs, slots_trained_on: int) -> tuple[int, int]:
    model, slots = scenario.model, scenario.slots
    if inputs.delays_ms is not None:
        available = len(inputs.delays_ms)
        if slots and slots > available:
            source = scenario.delays.file or "the array of delays"
            raise InputError(f"slots: {slots} are asked for, but {source} has {available}")
        slots = slots or available

    if model.file:
        training_slots = max(slots_trained_on, model.training_slots or 0)
    elif model.fit == "none":
        training_slots = 0
    elif model.training_slots is None:
        training_slots = min(_TRAINING_SLOTS, slots // 2) if slots else _TRAINING_SLOTS
    else:
        training_slots = model.training_slots
    if model.fit != "none" and not model.file and not training_slots:
        raise InputError(f'model.training_slots: fit = "{model.fit}" needs slots to train on')
    slots = slots or training_slots + _SYNTHETIC_SLOTS
    return slots, training_slots


def _check(scenario: Scenario, inputs: Inputs) -> None:
    network, probing, consensus = inputs.network, scenario.probing, scenario.consensus
    paths, agents = len(network.owner), network.agents
    uses_count = probing.policy in ("random", "fixed", "greedy") and not probing.fixed_paths
    if uses_count and (probing.paths or 0) > paths:
        raise InputError(f"probing.paths: {probing.paths} is more than the {paths} paths there are")
    if probing.policy == "greedy-nodes" and probing.nodes > len(agents):
        raise InputError(f"probing.nodes: {probing.nodes} is more than the {len(agents)} agents")
    if probing.fixed_paths:
        if probing.policy != "fixed":
            raise InputError('probing.fixed_paths: it needs policy = "fixed"')
        for name in sorted(set(probing.fixed_paths) - set(network.path_names)):
            hint = suggest(name, network.path_names)
            raise InputError(f"probing.fixed_paths: there is no path {name!r}{hint}")
    find_protocol(consensus.protocol)
    if consensus.asynchronous and consensus.protocol != "admm":
        raise InputError('consensus.asynchronous: only protocol = "admm" has this mode')
    if consensus.centre is not None and consensus.centre not in agents:
        hint = suggest(consensus.centre, agents)
        raise InputError(f"consensus.centre: {consensus.centre!r} is not an agent{hint}")
    if scenario.delays.gaps and inputs.delays_ms is not None:
        raise InputError("delays.gaps: it is for synthetic delays; a file has its own gaps")


def check_for_mpi(scenario: Scenario, agents: int, ranks: int) -> None:
    if ranks > agents:
        raise InputError(f"there are {ranks} ranks but only {agents} agents; use at most that many")
    needs_simulated_time = {
        "links.reordering": scenario.links.reordering,
        "links.queue_bytes": scenario.links.queue_bytes,
        'faults: kind = "slow"': any(fault.kind == "slow" for fault in scenario.faults),
    }
    for key, used in needs_simulated_time.items():
        if used:
            raise InputError(f"{key}: it needs simulated links; use the simpy backend")
