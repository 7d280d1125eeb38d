"""Estimates a run's memory before it starts, and refuses a run that cannot fit."""

import psutil

from distkkf.estimation.filter.structured import packed_size
from distkkf.estimation.training import fit_bytes
from distkkf.evaluation.recorder import array_bytes
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.runtime.free_memory import free_in_process_bytes, free_on_host_bytes
from distkkf.schemes.scheme import Sizes
from distkkf.support.errors import InputError

_INTERPRETER_BYTES = 150e6
# Covariances held at once: the model's three, and the steps of the agents and the reference.
_SQUARES_HELD = 10
# The same for a structured model, whose steps hold several covariances' worth of factors.
_STRUCTURED_SQUARES_HELD = 25

Parts = dict[str, float]  # bytes, by the remedy that shrinks them


def check_memory(experiment: Experiment, layout: Layout | None, ranks: int = 1) -> None:
    """`ranks` is the number on this host. With no layout, only a fit is to be done."""
    # The estimate includes what this process holds already.
    held = min(psutil.Process().memory_info().rss, _INTERPRETER_BYTES)
    limits = [(ranks, free_on_host_bytes()), (1, free_in_process_bytes())]
    for processes, free in limits:
        stages = [fitting_bytes(experiment, processes)]
        if layout:
            stages.append(estimate_bytes(experiment, layout, processes))
        parts = max(stages, key=lambda stage: sum(stage.values()))
        needed = sum(parts.values())
        if needed > free + held:
            remedy = max(parts, key=parts.__getitem__)
            raise InputError(
                f"this needs about {needed / 1e9:,.2f} GB of memory and {(free + held) / 1e9:,.2f} "
                f"GB are free; {remedy}"
            )


def fitting_bytes(experiment: Experiment, ranks: int) -> Parts:
    settings = experiment.scenario.model
    paths, links = experiment.network.routing.shape
    fit = "none" if experiment.is_given_model else settings.fit
    slots = experiment.training_slots
    probes = settings.training_paths or 0
    return {
        "use fewer ranks on this host": ranks * _INTERPRETER_BYTES,
        "lower model.training_slots, or use fewer paths, through network.routes": fit_bytes(
            fit, paths, experiment.structured_links or links, slots, probes
        ),
    }


def estimate_bytes(experiment: Experiment, layout: Layout, ranks: int) -> Parts:
    """Return the bytes of each large part on the root's host, by the remedy that shrinks it.

    `ranks` is the number of ranks on that host.
    """
    scenario = experiment.scenario
    size = experiment.coordinates
    paths, links = experiment.network.routing.shape
    agents = len(layout.graph)
    probes = experiment.probe_plan.most_paths
    entries = size**2  # of a covariance
    gain_columns = probes
    held = _SQUARES_HELD
    filter_remedy = "use fewer paths, through network.routes"
    if experiment.structured_links is not None:
        entries = packed_size(paths, experiment.structured_links)
        gain_columns = 1
        held = _STRUCTURED_SQUARES_HELD
    elif not experiment.network.has_paths:
        filter_remedy = "give the model fewer coordinates"
    elif experiment.is_given_model or scenario.model.fit != "none":
        filter_remedy = 'set model.fit = "none", so that the filter can run on links'
    elif size > links:
        filter_remedy = (
            'set model.eta_path = 0, model.m0_path = 0 and model.form = "auto", '
            "so that the filter runs on links"
        )
    pairs = len(layout.graph.edges)
    sizes = Sizes(agents, pairs, paths, probes, size, ranks, entries, gain_columns)
    return {
        "use fewer ranks on this host": ranks * (_INTERPRETER_BYTES + 60 * paths),
        filter_remedy: ranks * 8.0 * held * entries + 9 * experiment.training_slots * paths,
        **experiment.scheme.memory_parts(sizes),
        "lower output.array_budget_mb, or set output.per_agent = false": array_bytes(
            scenario, paths, agents, len(layout.links.ends)
        ),
    }
