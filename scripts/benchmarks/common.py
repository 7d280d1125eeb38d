"""Timing and checking, and one slot of agents to time."""

import time

import numpy as np
from studies.lab import StudyError

from distkkf import load_scenario
from distkkf.estimation.filter.kalman import Filter, Step
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment


def best_seconds(contenders, repeats, clock=time.perf_counter):
    """Call each in turn, `repeats` times over. Return each one's least time and last answer."""
    seconds, answers = dict.fromkeys(contenders, np.inf), {}
    for _ in range(repeats):
        for name, work in contenders.items():
            started = clock()
            answers[name] = work()
            seconds[name] = min(seconds[name], clock() - started)
    return seconds, answers


def require_agreement(what, ours, theirs, tolerance):
    distance = np.abs(np.asarray(ours) - theirs).max()
    if not distance <= tolerance:
        raise StudyError(f"{what} differ by {distance:.2g}, which is more than {tolerance:g}")


class OneSlot:
    """The first slot of a scenario, and the vectors whose mean its agents agree on."""

    def __init__(self, settings, own=None):
        experiment = Experiment(load_scenario(None, settings), own)
        self.model = model = experiment.model
        self.deployment = Layout(experiment).deploy(Filter(model).start(), experiment.probe_plan)
        self.graph = self.deployment.knowledge.graph
        self.delays_ms = next(experiment.trace())
        probes = experiment.probe_plan.select(0, model, model.initial_covariance)
        step = Step.after(model, model.initial_covariance, probes)
        terms = model.on_paths(step.prediction_gain) * self.delays_ms[probes]
        owners = experiment.network.owner[probes]
        self.vectors = np.array(
            [len(self.graph) * terms[:, owners == v].sum(axis=1) for v in self.graph.members]
        )

    def sums(self, result):
        """Return each agent's d, which in the first slot is its prediction."""
        reports = sorted(result.reports.items())
        return np.array([report.prediction.delays_ms(self.model) for _, report in reports])
