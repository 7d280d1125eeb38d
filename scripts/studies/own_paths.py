"""A job: each source predicts its own paths from its own probes, with no message."""

import numpy as np

import distkkf
from distkkf.experiment.setup import Experiment
from distkkf.results.cell import Outcome
from studies.jobs import scenario_of


def run(settings):
    """Return the NMSPE of the sources, and that of the centralized filter on the same paths."""
    scenario = scenario_of(settings | {"scheme.name": "local"})
    owner = Experiment(scenario).network.owner
    squares_ms2, count = np.zeros(2), 0
    for slot in distkkf.simulate(scenario):
        if slot.training:
            continue
        by_agent_ms = np.array([agent.predicted_ms for agent in slot.agents.values()])
        at_source_ms = by_agent_ms[owner, np.arange(len(owner))]
        is_scored = ~slot.measured & ~np.isnan(slot.truth_ms)
        errors_ms = np.array([at_source_ms, slot.reference_ms]) - slot.truth_ms
        squares_ms2 += np.square(errors_ms[:, is_scored]).sum(axis=1)
        count += is_scored.sum()
    figures = dict(zip(("nmspe_sources", "nmspe_centralized"), squares_ms2 / count, strict=True))
    return Outcome(status="ok", figures=figures).model_dump_json()
