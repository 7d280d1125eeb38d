"""Chooses the options that a scheme leaves open, on the training slots alone.

The agents run on the last training slots once for each candidate. They probe a part of what was
measured there, and are scored on the rest. These runs are no part of the result.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from distkkf.estimation.filter.kalman import Filter
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.schedule import Schedule
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.scenario.options import parse_options
from distkkf.scenario.schema import LinkSettings
from distkkf.support.arrays import Floats, Ints, RandomStream, generator
from distkkf.support.notices import TunedToEdge
from distkkf.transport.silence import Lossless

_MOST_SLOTS = 300
_LEAST_SHARE_SCORED = 0.25


def tune_options(experiment: Experiment, layout: Layout) -> None:
    """Give each option that the user left open its best value, if there is training to go by."""
    scheme = experiment.scheme
    given = experiment.scenario.scheme.options
    open_options = {name: values for name, values in scheme.candidates.items() if name not in given}
    if not open_options:
        return
    training_ms = experiment.training.all_ms
    first = len(training_ms) - min(_MOST_SLOTS, len(training_ms) // 2)
    if np.isnan(training_ms[first:]).all():
        names = " and ".join(open_options)
        experiment.warnings.append(
            f"{scheme.label} has its default {names}: no training to choose by"
        )
        return
    trial = _trial(experiment, layout, training_ms, first)

    def error_ms2(choice: dict[str, Any]) -> float:
        options = parse_options(scheme.Options, given | choice, "scheme.options")
        deployment = replace(trial, knowledge=replace(trial.knowledge, options=options))
        with np.errstate(over="ignore", invalid="ignore"):  # a candidate may well blow up
            return _squared_error_ms2(deployment, training_ms)

    combinations = product(*open_options.values())
    choices = (dict(zip(open_options, values, strict=True)) for values in combinations)
    best = min(choices, key=error_ms2)
    scheme.options = scheme.options.model_copy(update=best)
    for name, values in open_options.items():
        if _is_at_edge(best[name], values):
            experiment.notes.append(TunedToEdge.of(name, best[name], min(values), max(values)))
    settings = ", ".join(f"{name} = {value!r}" for name, value in best.items())
    experiment.notes.append(f"Chosen on training slots: {settings}")


def _is_at_edge(best: Any, values: Sequence[Any]) -> bool:
    is_ordered = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    return is_ordered and best in (min(values), max(values))


def _trial(experiment: Experiment, layout: Layout, training_ms: Floats, first: int) -> Deployment:
    """Return agents for the training slots from `first` on, with sound links."""
    kkf = Filter(experiment.model, keeps_steps=False)
    plan = experiment.probe_plan
    state = kkf.start()
    for measured_ms in training_ms[:first]:
        state = kkf.update(kkf.predict(state), np.arange(len(measured_ms)), measured_ms)
    random = generator(experiment.scenario.seed, RandomStream.TUNING)
    schedule: dict[int, Ints] = {}
    for slot in range(first, len(training_ms)):
        measured = np.flatnonzero(~np.isnan(training_ms[slot]))
        count = min(plan.most_paths, int((1 - _LEAST_SHARE_SCORED) * len(measured)))
        schedule[slot] = np.sort(random.choice(measured, count, replace=False))
    real = layout.deploy(state, replace(plan, schedule=schedule))
    # With no faults there is nothing to acknowledge, and no time is scored.
    delivery = Lossless(math.inf) if real.knowledge.timeouts else real.knowledge.delivery
    return replace(
        real,
        knowledge=replace(real.knowledge, delivery=delivery, first_slot=first),
        links=real.links.made_reliable(),
        link_settings=LinkSettings(),
        has_faults=False,
        schedule=Schedule((), (), real.links),
        convergence_slots=(),
        message_slots=(),
    )


def _squared_error_ms2(deployment: Deployment, training_ms: Floats) -> float:
    driver = SimulatedDriver(deployment)
    model = deployment.knowledge.model
    total_ms2 = 0.0
    for slot in range(deployment.knowledge.first_slot, len(training_ms)):
        result = driver.run_slot(slot, training_ms[slot])
        scored = ~np.isnan(training_ms[slot])
        scored[result.probed] = False
        for report in result.reports.values():
            errors_ms = report.prediction.delays_ms(model) - training_ms[slot]
            total_ms2 += np.square(errors_ms[scored]).sum()
        if not np.isfinite(total_ms2):
            return np.inf
    return total_ms2
