"""Warns of settings that can have no effect in this run. A scheme warns of its own."""

from collections.abc import Iterator

from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.inputs.link_values import LINK_PROPERTIES
from distkkf.network.generated import takes_degree
from distkkf.scenario.schema import Backend, Scenario, Section

Idle = tuple[str, list[str], str]  # a section, its keys that are idle, and why


def idle_settings(
    given: Scenario, experiment: Experiment, layout: Layout, backend: Backend
) -> Iterator[str]:
    """`given` is the scenario as its user wrote it, before any default was filled in."""
    scenario = experiment.scenario
    first = experiment.first_slot
    last = experiment.slots - 1
    for number, fault in enumerate(scenario.faults):
        if not fault.strikes_in(scenario):
            yield f"faults.{number} has no effect: agents run only in slots {first} to {last}"
    for key in "message_slots", "convergence_slots":
        for slot in getattr(scenario.output, key):
            if not first <= slot <= last:
                yield f"output.{key}: agents run in slots {first} to {last}, not in {slot}"

    idle = [*_of_data(experiment), *_of_agents(experiment, layout), *_of_links(experiment, backend)]
    for name, keys, why in idle:
        section: Section = getattr(given, name)
        for key in keys:
            if key in section.changed_keys:
                yield f"{name}.{key} has no effect {why}"
    if scenario.scheme.deadline_ms and backend == "mpi":
        yield "on MPI messages take no time, so scheme.deadline_ms limits only the agents' timers"
    yield from _of_topology(experiment, backend)
    yield from _of_probes(experiment)


def _of_probes(experiment: Experiment) -> Iterator[str]:
    scenario = experiment.scenario
    is_cut = any(fault.cuts_links and fault.strikes_in(scenario) for fault in scenario.faults)
    if is_cut and experiment.network.has_paths and not scenario.probing.meets_faults:
        yield (
            "probes ignore the cut links, and return the delays of a sound network; set "
            "probing.meets_faults = true to send them over the simulated one"
        )


def _of_topology(experiment: Experiment, backend: Backend) -> Iterator[str]:
    settings, lanes = experiment.scenario.links, experiment.links.lanes
    if backend != "simpy" and any(lane.jitter_ms for lane in lanes) and not settings.jitter_ms:
        why = f"on {backend.upper()}, which does not simulate time"
        yield f"the topology's jitter_ms has no effect {why}"
    with_bursts = [lane for lane in lanes if lane.burst_messages != settings.burst_messages]
    if with_bursts and not any(lane.loss for lane in with_bursts):
        yield "the topology's burst_messages has no effect on links without loss"


def _of_data(experiment: Experiment) -> Iterator[Idle]:
    scenario, model = experiment.scenario, experiment.scenario.model
    neighbours = None if experiment.scheme.needs_centre else scenario.consensus.neighbours
    topology = None if experiment.own.graph is not None else scenario.network.topology
    if experiment.own.neighbours is not None:
        neighbours = None
    if not (takes_degree(topology) or takes_degree(neighbours)):
        yield "network", ["degree"], "on this topology"
    if experiment.is_synthetic:
        keys = ["file_pattern", "columns", "unit", "missing", "bin_s"]
        yield "delays", keys, "on synthetic delays"
    if experiment.is_given_model:
        yield from _of_given_model(experiment)
    elif model.fit == "none":
        yield "model", ["training_slots", "training_paths"], "without model.fit or model.file"
    elif model.training == "central":
        yield "model", ["m0", "form"], "on a trained model"
        if experiment.is_synthetic:  # the other keys shape the delays
            return
        yield "model", ["gamma", "eta", "link_covariance"], "on a trained model of real delays"
        if model.fit == "auto":
            yield "model", ["sigma2", "damping"], 'on real delays with model.fit = "auto"'


def _of_given_model(experiment: Experiment) -> Iterator[Idle]:
    why = "on a model that the run is given"
    yield "model", ["m0", "m0_path", "form"], why
    if not experiment.training_slots:
        yield "model", ["training_paths"], "without model.training_slots"
    shapes_delays = experiment.is_synthetic and experiment.scenario.delays.source == "settings"
    if not shapes_delays:
        yield "model", ["gamma", "eta", "eta_path", "sigma2", "damping", "link_covariance"], why


def _of_agents(experiment: Experiment, layout: Layout) -> Iterator[Idle]:
    policy = experiment.scenario.probing.policy
    if policy != "greedy-nodes":
        yield "probing", ["nodes"], f'on the policy "{policy}"'
    if policy != "greedy-per-node":
        yield "probing", ["paths_per_node"], f'on the policy "{policy}"'
    if experiment.scenario.consensus.neighbours != "nearest":
        yield "consensus", ["nearest"], 'unless neighbours = "nearest"'
    if not layout.acknowledges:
        yield "consensus", ["retries", "timeout_ms"], "where nothing is acknowledged"


def _of_links(experiment: Experiment, backend: Backend) -> Iterator[Idle]:
    scenario, lanes = experiment.scenario, experiment.links.lanes
    links = scenario.links
    if lanes[::2] == lanes[1::2]:
        yield "network", ["per_direction"], "where the directions of every link are alike"
    for key in (each.key for each in LINK_PROPERTIES.values() if hasattr(links, each.key)):
        if all(getattr(lane, key) != getattr(links, key) for lane in lanes):
            yield "links", [key], "where the topology sets it for every link"
    if not links.churn:
        yield "links", ["churn_ms"], "without links.churn"
    if not any(lane.loss for lane in lanes):
        yield "links", ["burst_messages"], "without links.loss"
    has_cuts = any(fault.cuts_links for fault in scenario.faults)
    if not (has_cuts or links.churn or any(lane.loss or lane.packet_loss for lane in lanes)):
        yield "probing", ["meets_faults"], "without a cut, a partition, churn or loss"
    if not (has_cuts or links.churn):
        yield "links", ["reroute_ms"], "without a cut, a partition or links.churn"
    if backend != "simpy":
        keys = ["jitter_ms", "compute_ms", "clock_skew_ms"]
        yield "links", keys, f"on {backend.upper()}, which does not simulate time"
    if backend == "udp":
        yield "links", ["bandwidth_mbps"], "on UDP, except on the waits for an answer"
