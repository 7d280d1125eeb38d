"""Fills in the defaults that depend on the network or the trace, and checks the settings."""

from collections.abc import Iterator

import numpy as np

from distkkf.estimation.training.measurements import (
    FEWEST_SLOTS_TO_FIT,
    LEAST_SLOTS,
    MOST_DENSE_PATHS,
)
from distkkf.experiment.training import Overlap
from distkkf.inputs.load import Inputs
from distkkf.runtime.links.lane import NEED_SIMULATED_TIME
from distkkf.runtime.links.network import Links
from distkkf.runtime.udp.frames import LEAST_MTU_BYTES
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Backend, Scenario
from distkkf.schemes.scheme import Scheme
from distkkf.support.errors import InputError, suggest

_SYNTHETIC_SLOTS = 200
_PROBES = 30
_TRAINING_SLOTS = 1000
_TRAINING_PATHS = 50
# Routes through a made-up core explain little. Without these the trend could learn nothing else.
_PATH_TERMS_FOR_UNKNOWN_ROUTES = {"eta_path": 0.01, "m0_path": 100.0}
_MOST_PATHS_FOR_PATH_TERMS = 3000
_GAPS_WORTH_A_WARNING = 0.3


def resolve(
    scenario: Scenario, inputs: Inputs, is_given_model: bool, overlap: Overlap | None
) -> Scenario:
    """Return the scenario with its sizes spelt out. `overlap` is that of a given model."""
    paths = len(inputs.network.measurable)
    model = scenario.model
    slots_trained_on = overlap.slots if overlap else 0
    slots, training_slots = _count_slots(scenario, inputs, is_given_model, slots_trained_on)
    probes = scenario.probing.paths or min(_PROBES, max(1, paths // 2))
    if scenario.probing.policy == "all":
        probes = paths
    values: dict[str, object] = {"slots": slots, "probing.paths": probes}
    values["model.training_slots"] = training_slots or None
    if not inputs.network.has_paths and "bytes" not in scenario.probing.model_fields_set:
        values["probing.bytes"] = 0  # to read a sensor sends no packet
    if training_slots:
        default = max(_TRAINING_PATHS, probes)
        if overlap and overlap.slots:
            default = overlap.training.paths
        values["model.training_paths"] = min(model.training_paths or default, paths)
    routes_known = scenario.network.routes or not inputs.made_up_graph
    if not routes_known and model.form != "links" and paths <= _MOST_PATHS_FOR_PATH_TERMS:
        for key, value in _PATH_TERMS_FOR_UNKNOWN_ROUTES.items():
            if key not in model.model_fields_set:
                values[f"model.{key}"] = value
    resolved = with_overrides(scenario, values)
    _check(resolved, inputs)
    if resolved.agents_learn:
        _check_learning(resolved, paths, is_given_model)
    return resolved


def doubts_on_data(scenario: Scenario, inputs: Inputs, is_given_model: bool) -> Iterator[str]:
    """Yield a warning for each way in which a resolved scenario makes poor use of its delays."""
    if inputs.delays_ms is None:
        return
    model, probing = scenario.model, scenario.probing
    if inputs.made_up_graph and model.damping < 1 and model.fit == "none" and not is_given_model:
        yield (
            "model.damping: with no topology the propagation delays are unknown, so the trend "
            'decays to 1 ms; set network.topology, or model.fit = "paper"'
        )
    paths = len(inputs.network.measurable)
    gaps = float(np.isnan(inputs.delays_ms[: scenario.slots])[:, inputs.network.measurable].mean())
    if gaps > _GAPS_WORTH_A_WARNING and probing.policy != "all" and probing.paths != paths:
        values = "delays" if inputs.network.has_paths else "values"
        yield (
            f"{gaps:.0%} of the {values} are missing, and probes are chosen without regard to "
            f"that, so many find nothing and most of the {paths * (1 - gaps):.3g} values in a slot "
            'may go unused; probing.policy = "all" takes them all, but leaves none to score'
        )


def _count_slots(
    scenario: Scenario, inputs: Inputs, is_given_model: bool, slots_trained_on: int
) -> tuple[int, int]:
    model, slots = scenario.model, scenario.slots
    if inputs.delays_ms is not None:
        available = len(inputs.delays_ms)
        if slots and slots > available:
            source = scenario.delays.file or "the array of delays"
            raise InputError(f"slots: {slots} are asked for, but {source} has {available}")
        slots = slots or available

    if is_given_model:
        training_slots = max(slots_trained_on, model.training_slots or 0)
    elif model.fit == "none":
        training_slots = 0
    elif model.training_slots is None:
        if slots and slots < FEWEST_SLOTS_TO_FIT:
            raise InputError(
                f"model.fit: {slots} slots are too few to train and then run, which takes "
                f'{FEWEST_SLOTS_TO_FIT}; set model.fit = "none", or set model.file to a model '
                "that `distkkf fit` made from a longer trace"
            )
        training_slots = min(_TRAINING_SLOTS, slots // 2) if slots else _TRAINING_SLOTS
    elif model.training_slots:
        training_slots = model.training_slots
    else:
        raise InputError(f'model.training_slots: fit = "{model.fit}" needs slots to train on')
    slots = slots or training_slots + _SYNTHETIC_SLOTS
    return slots, training_slots


def _check(scenario: Scenario, inputs: Inputs) -> None:
    network, probing, consensus = inputs.network, scenario.probing, scenario.consensus
    paths = len(network.measurable)
    agents = network.agents
    uses_count = (
        probing.policy in ("random", "fixed", "greedy", "adaptive") and not probing.fixed_paths
    )
    if uses_count and (probing.paths or 0) > paths:
        there = "paths there are" if network.has_paths else "rows that have an owner"
        raise InputError(f"probing.paths: {probing.paths} is more than the {paths} {there}")
    if probing.policy == "greedy-nodes" and probing.nodes > len(agents):
        raise InputError(f"probing.nodes: {probing.nodes} is more than the {len(agents)} agents")
    if probing.fixed_paths:
        if probing.policy != "fixed":
            raise InputError('probing.fixed_paths: it needs policy = "fixed"')
        if unknown := set(probing.fixed_paths) - set(network.path_names):
            name = min(unknown)
            hint = suggest(name, network.path_names)
            raise InputError(f"probing.fixed_paths: there is no path {name!r}{hint}")
        measurable = {network.path_names[path] for path in network.measurable}
        if unowned := set(probing.fixed_paths) - measurable:
            raise InputError(f"probing.fixed_paths: nobody measures the row {min(unowned)!r}")
    if consensus.centre is not None and consensus.centre not in agents:
        hint = suggest(consensus.centre, agents)
        raise InputError(f"consensus.centre: {consensus.centre!r} is not an agent{hint}")
    if scenario.deadline_ms > scenario.links.slot_ms:
        raise InputError(
            f"scheme.deadline_ms: {scenario.deadline_ms:g} is after the slot's end; raise "
            f"links.slot_ms, which is {scenario.links.slot_ms:g}"
        )
    if scenario.delays.gaps and inputs.delays_ms is not None:
        raise InputError("delays.gaps: it is for synthetic delays; a file has its own gaps")


def _learning_key(scenario: Scenario) -> str:
    return "model.training" if scenario.model.training == "agents" else "model.refit_slots"


def _check_learning(scenario: Scenario, paths: int, is_given_model: bool) -> None:
    model = scenario.model
    key = _learning_key(scenario)
    if is_given_model or model.fit == "none":
        raise InputError(
            f'{key}: agents need a method to fit by; set model.fit = "auto" or "paper", and no '
            "model.file"
        )
    if (model.training_slots or 0) < LEAST_SLOTS:
        raise InputError(f"model.training_slots: a fit needs at least {LEAST_SLOTS}")
    if model.fit == "paper" and paths > MOST_DENSE_PATHS:
        raise InputError(
            f'model.fit: "paper" handles at most {MOST_DENSE_PATHS:,} paths; use "auto"'
        )
    if scenario.output.agent_intervals:
        raise InputError(
            f"output.agent_intervals: an agent that is sent a model cannot calibrate it, so this "
            f"does not go with {key}"
        )


def check_for_scheme(scenario: Scenario, scheme: Scheme, has_faults: bool) -> None:
    """Refuse what the scheme cannot do in this scenario."""
    if scenario.agents_learn and scheme.cannot_learn:
        raise InputError(
            f"{_learning_key(scenario)}: under {scheme.label} the agents cannot fit a model, as "
            f'{scheme.cannot_learn}; use "agreed-sum" on reliable delivery'
        )
    if scheme.delivery == "reliable" and has_faults and scenario.consensus.acknowledge is False:
        raise InputError(
            "consensus.acknowledge: under faults or a deadline it cannot be false, as agents would "
            'wait for a lost message for ever; leave it out, or set consensus.delivery = "datagram"'
        )
    adapts = scenario.probing.policy == "adaptive"
    if adapts and scenario.probing.planned:
        raise InputError(
            'probing.policy: "adaptive" follows measured values, so its picks cannot be planned, '
            "as probing.planned and a comparison of schemes ask; use another policy"
        )
    needs = {
        'probing.policy: "adaptive"': adapts,
        "output.agent_intervals: it": scenario.output.agent_intervals,
    }
    for who, is_set in needs.items():
        if is_set and not scheme.holds_all_values:
            raise InputError(
                f"{who} needs every agent to hold the same measured values, and under "
                f'{scheme.label} they do not; use "agreed-sum" with consensus.protocol = "tree", '
                '"flood" or "fusion", and consensus.payload = "measurements" in float64, or '
                '"innovations"'
            )


def check_for_ranks(scenario: Scenario, links: Links, backend: Backend, ranks: int) -> None:
    agents = len(links.agent_nodes)
    if ranks > agents:
        raise InputError(f"there are {ranks} ranks but only {agents} agents; use at most that many")
    needs_simulated_time = {}
    for name in NEED_SIMULATED_TIME:
        key = f"links.{name}" if getattr(scenario.links, name) else f"the topology's {name}"
        needs_simulated_time[key] = any(getattr(lane, name) for lane in links.lanes)
    needs_simulated_time['faults: kind = "slow"'] = any(f.kind == "slow" for f in scenario.faults)
    for key, used in needs_simulated_time.items():
        if used:
            raise InputError(f"{key}: it needs simulated links; use the simpy backend")
    if backend == "udp" and links.is_broadcast:
        raise InputError(
            "links.medium: on UDP each receiver gets a datagram of its own, so there is no "
            "broadcast to count; use the simpy or the mpi backend"
        )
    if backend == "udp" and scenario.links.mtu_bytes < LEAST_MTU_BYTES:
        raise InputError(f"links.mtu_bytes: on UDP it must be at least {LEAST_MTU_BYTES}")
