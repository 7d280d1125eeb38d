"""Boils a run down to summary.json."""

import math
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.digests import code_digest
from distkkf.evaluation.observer import Observer
from distkkf.evaluation.recorder import TRAFFIC, Recorder
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.results.run import FORMAT
from distkkf.runtime.links.traffic import agent_load
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import SCHEMES
from distkkf.schemes.scheme import Scheme
from distkkf.text import counted

_PACKAGES = ("distkkf", "numpy", "scipy", "networkx", "simpy", "mpi4py", "topohub")
_version = cache(version)  # a library stays as it was imported


def summarize(
    experiment: Experiment,
    layout: Layout,
    observer: Observer,
    table: dict[str, NDArray[Any]],
    backend: str,
    ranks: int,
) -> dict[str, Any]:
    scenario, network = experiment.scenario, experiment.network
    run = {name: column[table["training"] == 0] for name, column in table.items()}
    consensus, agents, slots_run = scenario.consensus, len(network.agents), len(run["slot"])
    scheme, check, stride = experiment.scheme, observer.check, observer.recorder.stride
    failure = check.failure
    options = {name: value for name, value in scheme.options if type(value) in (int, float)}
    training_bytes = int(table["training_bytes"].sum() + table["wire_bytes"] @ table["training"])
    fit_slots = experiment.learning.fit_slots if experiment.learning else ()
    notes, (measures, others) = list(experiment.notes), observer.results()
    remarks = [
        f"in {slots:,} of {counted(observer.slots_done - experiment.first_slot, 'slot')}, {remark}"
        for remark, slots in sorted(observer.remarks.items())
    ]
    if stride > 1:
        notes.append(
            f"results.npz keeps one slot in {stride} to stay within output.array_budget_mb; "
            "all slots are checked and scored"
        )
    summary = {
        "format": FORMAT,
        "backend": backend,
        "ranks": ranks,
        "agents": agents,
        "paths": len(network.owner),
        "slots": observer.slots_done,
        "training_slots": observer.slots_done - slots_run,
        "partial": observer.slots_done < experiment.slots,
        "scheme": check.as_run.label,
        "promise": check.as_run.promise,
        "protocol": consensus.protocol if "protocol" in scheme.reads else None,
        "step": scheme.step,
        "parameters": options | observer.parameters,
        "neighbour_pairs": len(layout.graph.edges),
        "filter_size": experiment.model.coordinates,
        "tolerance_ms": consensus.tolerance_ms,
        "within_tolerance": check.within_tolerance,
        "failure": failure.sentence if failure else None,
        "failure_kind": failure.kind.value if failure else None,
        "max_deviation_ms": _largest(table["deviation_ms"]),
        "max_unflagged_deviation_ms": _largest(table["unflagged_deviation_ms"]),
        "max_side_deviation_ms": _largest(table["side_deviation_ms"]),
        "has_faults": experiment.has_faults,
        "availability": check.availability,
        "exact_share": check.exact_share,
        "degraded": int(table["agents_degraded"].sum()),
        **measures,
        **others,
        "centralized_only": [key for key in others if key != "forecast_nmspe"],
        "metrics": observer.scores.metrics.means(),
        "traffic": {name: int(run[name].sum()) for name in TRAFFIC}
        | {"training_bytes": training_bytes},
        "fit_slots": [slot for slot in fit_slots if slot < observer.slots_done],
        **_busiest(observer.recorder, layout, network.agents),
        "rounds_mean": _mean(run["rounds"]),
        "agree_ms_mean": _mean(run["agree_ms"]),
        "agree_ms_max": _largest(run["agree_ms"]),
        "overruns": int(run["overrun"].sum()),
        "slot_stride": stride,
        "notes": notes,
        "warnings": experiment.warnings + check.warnings() + remarks,
        "versions": {"python": platform.python_version()}
        | installed_versions()
        | plugin_versions(scenario, scheme),
    }
    return _for_json(summary)


def installed_versions() -> dict[str, str]:
    return {name: _version(name) for name in _PACKAGES} | {"distkkf's code": code_digest()}


def plugin_versions(scenario: Scenario, scheme: Scheme) -> dict[str, str]:
    """Identify the plug-ins that `[inputs]` does not: those of a module, and registered ones."""
    return SCHEMES.versions(scenario.scheme.name) | scheme.versions()


def network_arrays(experiment: Experiment, layout: Layout) -> dict[str, NDArray[Any]]:
    """Return what names the rows and columns of the other arrays, and draws the network."""
    graph, nodes = experiment.network.graph, layout.links.nodes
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


def _busiest(recorder: Recorder, layout: Layout, agents: tuple[str, ...]) -> dict[str, Any]:
    if not recorder.link_totals.any():
        return {"busiest_link": None, "busiest_agent": None}
    link = int(recorder.link_totals.argmax())
    load = agent_load(recorder.agent_totals)
    return {
        "busiest_link": {"ends": layout.links.ends[link], "bytes": int(recorder.link_totals[link])},
        "busiest_agent": {"name": agents[int(load.argmax())], "bytes": int(load.max())},
    }


def _largest(values: NDArray[Any]) -> float:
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
    return None if isinstance(value, float) and not math.isfinite(value) else value
