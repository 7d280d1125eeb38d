"""Boils a run down to summary.json, whose entries are declared in results/quantities.py."""

import math
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.evaluation.observer import Observer
from distkkf.evaluation.recorder import TRAFFIC, Recorder
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.results import quantities as q
from distkkf.results.declarations import Fact, Summary
from distkkf.results.run import FORMAT
from distkkf.runtime.links.traffic import agent_load
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import SCHEMES
from distkkf.schemes.scheme import Scheme
from distkkf.support.digests import code_digest

_PACKAGES = ("distkkf", "numpy", "scipy", "networkx", "simpy", "mpi4py", "topohub")
_version = cache(version)  # a library stays as it was imported

Columns = dict[str, NDArray[Any]]  # of slots.csv


def summarize(
    experiment: Experiment,
    layout: Layout,
    observer: Observer,
    table: Columns,
    backend: str,
    ranks: int,
    warnings: list[str],
) -> Summary:
    """Return the summary of the slots so far, which `table` holds."""
    scenario = experiment.scenario
    network = experiment.network
    scheme = experiment.scheme
    check = observer.check
    failure = check.failure
    paths = len(network.owner)
    is_all_measurable = len(network.measurable) == paths
    is_scored = table["training"] == 0
    scored = {name: column[is_scored] for name, column in table.items()}
    errors, other_scores = observer.results()
    entries: dict[Any, Any] = {
        q.FORMAT: FORMAT,
        q.BACKEND: backend,
        q.RANKS: ranks,
        q.AGENTS: len(network.agents),
        q.PATHS: paths,
        q.ON_PATHS: network.has_paths,
        q.UNIT: experiment.unit,
        q.SLOTS: observer.slots_done,
        q.TRAINING_SLOTS: observer.slots_done - len(scored["slot"]),
        q.PARTIAL: observer.slots_done < experiment.slots,
        q.SCHEME: check.as_run.label,
        q.PROMISE: check.as_run.promise,
        q.PROTOCOL: scenario.consensus.protocol if "protocol" in scheme.reads else None,
        q.STEP: scheme.step,
        q.PARAMETERS: _numeric_options(scheme) | observer.parameters,
        q.NEIGHBOUR_PAIRS: len(layout.graph.edges),
        q.ALGEBRAIC_CONNECTIVITY: layout.graph.algebraic_connectivity,
        q.FILTER_SIZE: experiment.model.coordinates,
        q.TOLERANCE: scenario.consensus.tolerance_ms,
        q.WITHIN_TOLERANCE: check.within_tolerance,
        q.FAILURE: failure.sentence if failure else None,
        q.FAILURE_KIND: failure.kind.value if failure else None,
        q.MAX_DEVIATION: _largest(table["deviation_ms"]),
        q.MAX_UNFLAGGED_DEVIATION: _largest(table["unflagged_deviation_ms"]),
        q.MAX_SIDE_DEVIATION: _largest(table["side_deviation_ms"]),
        q.HAS_FAULTS: layout.has_faults,
        q.AVAILABILITY: check.availability,
        q.EXACT_SHARE: check.exact_share,
        q.DEGRADED: int(table["agents_degraded"].sum()),
        **errors,  # these two are keyed by name already
        **other_scores,
        q.CENTRALIZED_ONLY: [name for name in other_scores if name != q.FORECAST_NMSPE.name],
        q.METRICS: observer.scores.metrics.means(),
        q.TRAFFIC: _traffic(table, scored),
        q.EVERY_PATH_PROBE_BYTES: paths * scenario.probing.bytes if is_all_measurable else 0,
        q.FIT_SLOTS: _fit_slots(experiment, observer.slots_done),
        q.BUSIEST_LINK: _busiest_link(observer.recorder, layout),
        q.BUSIEST_AGENT: _busiest_agent(observer.recorder, network.agents),
        q.MEAN_ROUNDS: _mean(scored["rounds"]),
        q.MEAN_TIME_TO_AGREE: _mean(scored["agree_ms"]),
        q.MAX_TIME_TO_AGREE: _largest(scored["agree_ms"]),
        q.OVERRUNS: int(scored["overrun"].sum()),
        q.SLOT_STRIDE: observer.recorder.stride,
        q.NOTES: _notes(experiment, observer.recorder.stride),
        q.WARNINGS: warnings,
        q.VERSIONS: _versions(scenario, scheme),
        q.OBJECTS: experiment.object_digests,
    }
    summary = {}
    for key, value in entries.items():
        name = key.name if isinstance(key, Fact) else key
        summary[name] = _for_json(value)
    for derived in q.BUSIEST_LINK_BYTES_PER_SLOT, q.BUSIEST_AGENT_BYTES_PER_SLOT:
        summary[derived.name] = derived.of(summary)
    return summary


def installed_versions() -> dict[str, str]:
    """Identify the libraries and our own code, on which a run's numbers depend."""
    return {name: _version(name) for name in _PACKAGES} | {"distkkf's code": code_digest()}


def plugin_versions(scenario: Scenario, scheme: Scheme) -> dict[str, str]:
    """Identify the plug-ins that `[inputs]` does not: those of a module, and registered ones."""
    return SCHEMES.versions(scenario.scheme.name) | scheme.versions()


def network_arrays(experiment: Experiment, layout: Layout) -> dict[str, NDArray[Any]]:
    """Return what names the rows and columns of the other arrays, and draws the network."""
    graph = experiment.network.graph
    nodes = layout.links.nodes
    positions = [graph.nodes[name].get("pos", (np.nan, np.nan)) for name in nodes]
    ends = [(nodes[a], nodes[b]) for a, b in layout.links.ends]
    return {
        "paths": np.array(experiment.network.path_names),
        "agents": np.array(experiment.network.agents),
        "nodes": np.array(list(nodes)),
        "node_positions": np.array(positions, dtype=float),
        "links": np.array(ends, dtype=np.int64).reshape(-1, 2),
        "neighbours": np.array(layout.graph.edges, dtype=np.int64).reshape(-1, 2),
    }


def _numeric_options(scheme: Scheme) -> dict[str, float]:
    return {name: value for name, value in scheme.options if type(value) in (int, float)}


def _traffic(table: Columns, scored: Columns) -> dict[str, int]:
    """The totals of the scored slots. All that is sent in other slots counts as training."""
    totals = {name: int(scored[name].sum()) for name in TRAFFIC}
    is_training = table["training"] == 1
    training_bytes = table["training_bytes"].sum() + table["wire_bytes"][is_training].sum()
    totals[q.TRAINING_BYTES.name] = int(training_bytes)
    return totals


def _fit_slots(experiment: Experiment, slots_done: int) -> list[int]:
    if not experiment.learning:
        return []
    return [slot for slot in experiment.learning.fit_slots if slot < slots_done]


def _busiest_link(recorder: Recorder, layout: Layout) -> dict[str, Any] | None:
    if not recorder.link_totals.any():
        return None
    link = int(recorder.link_totals.argmax())
    return {"ends": layout.links.ends[link], "bytes": int(recorder.link_totals[link])}


def _busiest_agent(recorder: Recorder, agents: tuple[str, ...]) -> dict[str, Any] | None:
    if not recorder.link_totals.any():
        return None
    load_bytes = agent_load(recorder.agent_totals)
    agent = int(load_bytes.argmax())
    return {"name": agents[agent], "bytes": int(load_bytes[agent])}


def _notes(experiment: Experiment, stride: int) -> list[str]:
    notes = list(experiment.notes)
    if stride > 1:
        notes.append(
            f"results.npz keeps one slot in {stride} to stay within output.array_budget_mb; "
            "all slots are checked and scored"
        )
    return notes


def _versions(scenario: Scenario, scheme: Scheme) -> dict[str, str]:
    python = {"python": platform.python_version()}
    return python | installed_versions() | plugin_versions(scenario, scheme)


def _largest(values: NDArray[Any]) -> float:
    """The largest value that is not NaN, or NaN if there is none."""
    return float(np.fmax.reduce(values, initial=np.nan))


def _mean(values: NDArray[Any]) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def _for_json(value: Any) -> Any:
    """JSON has no NaN or infinity; such a figure is null."""
    if isinstance(value, dict):
        return {key: _for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
