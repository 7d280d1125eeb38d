"""Estimates a run's memory before it starts, and refuses a run that cannot fit."""

from pathlib import Path

import psutil

from distkkf.errors import InputError
from distkkf.study.experiment import Experiment
from distkkf.study.layout import Layout
from distkkf.study.recording import array_bytes

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_INTERPRETER_BYTES = 150e6
# Matrices of n × n held at once: the model's three, and the steps of the agents and the reference.
_SQUARES_HELD = 10


def check_memory(experiment: Experiment, layout: Layout, ranks: int) -> None:
    parts = estimate_bytes(experiment, layout, ranks)
    needed, available = sum(parts.values()), available_bytes()
    if needed > available:
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"are free; {max(parts, key=parts.__getitem__)}"
        )


def estimate_bytes(experiment: Experiment, layout: Layout, ranks: int) -> dict[str, float]:
    """Return the bytes of each large part on the root's host, by the remedy that shrinks it.

    `ranks` is the number of ranks on that host.
    """
    scenario, consensus = experiment.scenario, experiment.scenario.consensus
    (paths, links), agents = experiment.network.routing.shape, len(layout.graph)
    probes = experiment.probe_plan.most_paths
    size = links if experiment.on_links and not experiment.is_fitted else paths
    width = paths if consensus.payload == "d" else probes

    # Each agent's state, and what it has heard from its neighbours or has yet to read.
    vectors = 12 * agents + 4 * len(layout.graph.edges)
    if consensus.protocol == "flood" and consensus.payload == "d":
        vectors += agents * min(agents, probes)
    step = 8.0 * (2 * size**2 + 8 * size * probes + 5 * width * probes)
    filter_remedy = "use fewer paths, through network.routes"
    if experiment.is_fitted:
        filter_remedy = 'set model.fit = "none", so that the filter can run on links'
    elif size > links:
        filter_remedy = (
            'set model.eta_path = 0, model.m0_path = 0 and model.form = "auto", '
            "so that the filter runs on links"
        )
    payload_remedy = "lower probing.paths"
    if consensus.payload == "d":
        payload_remedy = 'set consensus.payload = "measurements"'
    return {
        "use fewer ranks on this host": ranks * (_INTERPRETER_BYTES + 60 * paths),
        filter_remedy: ranks * 8.0 * _SQUARES_HELD * size**2
        + 9 * experiment.training_slots * paths,
        payload_remedy: 8.0 * width * (vectors + 6 * ranks * probes),
        "set consensus.share_steps = true": 0 if consensus.share_steps else agents * step,
        "lower output.array_budget_mb, or set output.per_agent = false": array_bytes(
            scenario, paths, agents, len(layout.links.ends)
        ),
    }


def available_bytes() -> float:
    limits = [float(psutil.virtual_memory().available)]
    for file in map(Path, _CGROUP_LIMITS):
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            limits.append(float(text))
    return min(limits)
