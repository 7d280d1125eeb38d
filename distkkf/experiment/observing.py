"""Builds a run's observer from its parts."""

import numpy as np

from distkkf.evaluation.central import CentralSetup, central_predictors
from distkkf.evaluation.observer import Observer
from distkkf.evaluation.path_blocks import PathBlocks
from distkkf.evaluation.recorder import Recorder
from distkkf.evaluation.reference import Reference
from distkkf.evaluation.scores import Scores
from distkkf.evaluation.tolerance_check import ToleranceCheck
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.runtime.mpi.team import Team


def new_observer(
    experiment: Experiment, layout: Layout, team: Team | None, slot_by_slot: bool = False
) -> Observer:
    """`team` are the ranks that can take a share of its work. `slot_by_slot` is the recorder's."""
    scenario, scheme, model = experiment.scenario, experiment.scheme, experiment.model
    agents = experiment.network.agents
    shared_work = experiment.shared_work
    checker = scheme.new_checker(layout.acknowledges, experiment.learning)
    reference = Reference(
        experiment.probe_plan, scheme, checker, experiment.learning, defers=shared_work.is_on
    )
    setup = _central_setup(experiment)
    predictors = ["distributed", *central_predictors(setup)]
    links = len(layout.links.ends)
    return Observer(
        model,
        reference,
        shared_work.central(setup, scenario),
        ToleranceCheck(scenario, scheme, checker, model, agents),
        Scores(["distributed"], scenario.output.forecast_slots or 0, model),
        Recorder(scenario, model.paths, len(agents), links, predictors, slot_by_slot),
        experiment.training_slots,
        PathBlocks(model, team),
    )


def _central_setup(experiment: Experiment) -> CentralSetup:
    network, output = experiment.network, experiment.scenario.output
    return CentralSetup(
        model=experiment.model,
        routing=network.routing if network.has_paths else None,
        ends=network.ends if output.baselines else np.empty(0, int),  # slow on many paths
        output=output,
        earlier_ms=experiment.training.earlier_ms,
        follows_on=experiment.training.follows_on,
        training_slots=experiment.training_slots,
        is_adaptive=experiment.probe_plan.reads_values,
        learning=experiment.learning,
    )
