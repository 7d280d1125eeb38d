"""Chooses the options that a scheme leaves open, on the training slots alone.

The agents run on the last training slots once for each candidate. They probe a part of what was
measured there, and are scored on the rest. These runs are no part of the result.
"""

import math
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from distkkf.arrays import Floats, Ints, RandomStream, generator
from distkkf.estimation.filter.kalman import Filter
from distkkf.experiment.layout import Layout
from distkkf.experiment.setup import Experiment
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.schedule import Schedule
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.scenario.options import parse_options
from distkkf.scenario.schema import LinkSettings
from distkkf.transport.mailbox import Lossless

_MOST_SLOTS = 300
_LEAST_SHARE_SCORED = 0.25


def tuned_options(experiment: Experiment, layout: Layout) -> dict[str, Any]:
    """Return the best value of each open option; nothing if there is no training to go by."""
    scheme, given = experiment.scheme, experiment.scenario.scheme.options
    open_options = {name: values for name, values in scheme.candidates.items() if name not in given}
    training_ms = experiment.training.all_ms
    first = len(training_ms) - min(_MOST_SLOTS, len(training_ms) // 2)
    if not open_options:
        return {}
    if np.isnan(training_ms[first:]).all():
        names = " and ".join(open_options)
        experiment.warnings.append(
            f"{scheme.label} has its default {names}: no training to choose by"
        )
        return {}
    trial = _trial(experiment, layout, training_ms, first)

    def error_ms2(choice: dict[str, Any]) -> float:
        options = parse_options(scheme.Options, given | choice, "scheme.options")
        deployment = replace(trial, knowledge=replace(trial.knowledge, options=options))
        with np.errstate(over="ignore", invalid="ignore"):  # a candidate may well blow up
            return _squared_error_ms2(deployment, training_ms)

    choices = product(*open_options.values())
    best = min((dict(zip(open_options, values, strict=True)) for values in choices), key=error_ms2)
    for name, values in open_options.items():
        is_ordered = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        if is_ordered and best[name] in (min(values), max(values)):
            experiment.notes.append(
                f"The best {name} on training slots, {best[name]:g}, is at the edge of its grid, "
                f"{min(values):g} to {max(values):g}"
            )
    return best


def _trial(experiment: Experiment, layout: Layout, training_ms: Floats, first: int) -> Deployment:
    kkf, plan = Filter(experiment.model), experiment.probe_plan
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
        link_settings=LinkSettings(),
        has_faults=False,
        schedule=Schedule((), (), real.links),
        message_slots=(),
    )


def _squared_error_ms2(deployment: Deployment, training_ms: Floats) -> float:
    driver, model, total_ms2 = SimulatedDriver(deployment), deployment.knowledge.model, 0.0
    for slot in range(deployment.knowledge.first_slot, len(training_ms)):
        result = driver.run_slot(slot, training_ms[slot])
        scored = ~np.isnan(training_ms[slot])
        scored[result.probed] = False
        for report in result.reports.values():
            total_ms2 += np.square(
                (report.prediction.delays_ms(model) - training_ms[slot])[scored]
            ).sum()
        if not np.isfinite(total_ms2):
            return np.inf
    return total_ms2
