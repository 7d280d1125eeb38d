"""The predictors that run in one place: the filter with its intervals, and the baselines.

They get every value that was taken, so that no fault in the links flatters the agents. They know
nothing else of the agents or their scheme, so runs with the same probes can share their work.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.baselines.factorisation import Factorisation
from distkkf.estimation.baselines.simple import (
    Baseline,
    LastValue,
    MovingAverage,
    NetworkKriging,
    TrainingMean,
)
from distkkf.estimation.baselines.vivaldi import Vivaldi
from distkkf.estimation.baselines.wavelets import Wavelets
from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.filter.kalman import Filter, State, forecast_ms, forecast_variances_ms2
from distkkf.estimation.filter.model import Model
from distkkf.estimation.monitoring.tracker import Tracker
from distkkf.estimation.monitoring.uncertainty import UNCERTAINTY_ROWS, Uncertainty
from distkkf.estimation.probing.adaptive import ProbeMemory
from distkkf.estimation.training.learning import Learning, Window
from distkkf.evaluation.scores import Scores
from distkkf.scenario.schema import OutputSettings
from distkkf.support.arrays import Floats, Ints, Mask

_ALWAYS = ("last_value", "mean", "ewma")


@dataclass(frozen=True, eq=False)
class CentralSetup:
    """All that the central predictors know before the trace's first slot."""

    model: Model
    routing: csr_array | None  # None if the model's rows are not paths
    ends: Ints  # of each path; only `output.baselines` need them
    output: OutputSettings
    earlier_ms: Floats  # slots × paths: what a model file holds from before the trace
    follows_on: bool  # False: an unknown time has passed since those
    training_slots: int  # of the trace
    is_adaptive: bool  # whether probes follow the measured values
    learning: Learning | None


class Measurements(NamedTuple):
    """What was measured in one slot."""

    slot: int
    delays_ms: Floats  # of every path, for the scores; only those `measured` are predicted from
    measured: Mask
    is_kept: bool  # whether the result keeps this slot's arrays
    has_agents: bool  # False for a slot of central training, which is not scored
    fair: Mask | None = None  # which probes were a fair sample; None: all


class CentralSlot(NamedTuple):
    """What the central predictors make of one slot."""

    prediction: Floats  # by the filter, in the model's coordinates
    predicted_ms: Floats  # the same on paths
    variances_ms2: Floats
    arrays: dict[str, Floats]  # for the recorder, if it keeps the slot
    row: dict[str, float]  # for the table of slots


class Trained(NamedTuple):
    """What the agents start from."""

    state: State  # it does not name its model
    memory: ProbeMemory | None
    uncertainty: Uncertainty | None


class CentralScores(NamedTuple):
    """The scores of a whole run."""

    by_predictor: dict[str, dict[str, float]]  # each measure of error
    others: dict[str, float]  # of intervals and forecasts


def central_predictors(setup: CentralSetup) -> tuple[str, ...]:
    return "centralized", "typical", *_baseline_names(setup)


def _baseline_names(setup: CentralSetup) -> list[str]:
    on_routes = () if setup.routing is None else ("kriging",)
    return list(dict.fromkeys((*on_routes, *_ALWAYS, *setup.output.baselines)))


class Central:
    """Feeds each slot's measurements to the filter and the baselines, and scores them."""

    def __init__(self, setup: CentralSetup) -> None:
        model, output = setup.model, setup.output
        self._baselines = _new_baselines(setup)
        self._scores = Scores(central_predictors(setup), output.forecast_slots or 0, model)
        self._training_slots = setup.training_slots
        self._learning = setup.learning
        self._window: Window = {}
        memory = ProbeMemory.start(model.paths) if setup.is_adaptive else None
        self._tracker = Tracker(model, Filter(model).start(), Uncertainty.start(model), memory)
        for measured_ms in setup.earlier_ms:
            self._train(measured_ms, ~np.isnan(measured_ms))
        if not setup.follows_on:  # keep the trend, but be as unsure of it as at first
            state = replace(self._tracker.state, covariance=model.initial_covariance)
            self._tracker = replace(self._tracker, state=state)

    def observe(
        self,
        seen: Measurements,
        reference: DeferredFilter | None = None,
        variances_ms2: Floats | None = None,
    ) -> CentralSlot | None:
        """Take in the next slot. Of a training slot that is not kept, nothing is returned.

        Give the `reference` filter and its variances if it has had the same measurements. They only
        spare work.
        """
        if not seen.has_agents:
            self._train(seen.delays_ms, seen.measured)
            return self._predict() if seen.is_kept else None
        if seen.slot == self._training_slots:
            self._scores.restart()
        paths = np.flatnonzero(seen.measured)
        self._advance(seen, paths, reference)

        slot = self._predict(variances_ms2)
        by_name_ms = {"centralized": slot.predicted_ms, "typical": slot.arrays["typical"]}
        by_name_ms |= self._feed_baselines(paths, seen.delays_ms)
        row = self._scores.score(by_name_ms, seen.delays_ms, seen.measured)
        self._scores.count_within(slot.arrays, np.where(seen.measured, np.nan, seen.delays_ms))
        arrays = slot.arrays | self._forecast(seen.delays_ms)
        return slot._replace(row=row, arrays=arrays if seen.is_kept else {})

    def trained(self) -> Trained:
        """Call this when central training has ended."""
        tracker = self._tracker
        state = replace(tracker.state, model=None, step=None)
        return Trained(state, tracker.memory, tracker.uncertainty)

    def scores(self) -> CentralScores:
        return CentralScores(self._scores.measures(), self._scores.others.means())

    def _train(self, delays_ms: Floats, measured: Mask) -> None:
        paths = np.flatnonzero(measured)
        self._tracker = self._tracker.take(paths, delays_ms[paths])
        self._feed_baselines(paths, delays_ms)

    def _advance(self, seen: Measurements, paths: Ints, reference: DeferredFilter | None) -> None:
        tracker = self._refitted(seen.slot)
        if tracker.memory:  # from here on the agents choose the probes
            tracker = replace(tracker, memory=None)
        values_ms = seen.delays_ms[paths]
        state = reference.state() if reference else tracker.state.advanced(paths, values_ms)
        self._tracker = tracker.moved_to(state, paths, values_ms, seen.fair)
        if self._learning:
            self._window = self._learning.extended(self._window, seen.slot, paths, values_ms)

    def _predict(self, variances_ms2: Floats | None = None) -> CentralSlot:
        tracker = self._tracker
        assert tracker.uncertainty
        predicted_ms = tracker.state.delays_ms()
        if variances_ms2 is None:
            variances_ms2 = tracker.state.variances_ms2()
        rows_ms = tracker.uncertainty.rows_ms(tracker.model, predicted_ms, variances_ms2)
        arrays = dict(zip(UNCERTAINTY_ROWS, rows_ms, strict=True))
        return CentralSlot(tracker.state.prediction, predicted_ms, variances_ms2, arrays, row={})

    def _feed_baselines(self, measured: Ints, delays_ms: Floats) -> dict[str, Floats]:
        return {
            name: baseline.update(measured, delays_ms[measured])
            for name, baseline in self._baselines.items()
        }

    def _forecast(self, delays_ms: Floats) -> dict[str, Floats]:
        """Make a forecast. Score the one that was made for this slot, and return it."""
        model, state, scores = self._tracker.model, self._tracker.state, self._scores
        if not scores.slots_ahead:
            return {}
        expected_ms = forecast_ms(model, state.trend, scores.slots_ahead)
        variances_ms2 = forecast_variances_ms2(model, state.covariance, scores.slots_ahead)
        due = scores.swap_forecast((expected_ms, variances_ms2))
        if due is None:
            return {}
        expected_ms, variances_ms2 = due
        scores.others.add_squares("forecast_nmspe_centralized", expected_ms - delays_ms)
        scores.count_covered("forecast_coverage_95", expected_ms - delays_ms, variances_ms2)
        return {"forecast": expected_ms, "forecast_std": np.sqrt(variances_ms2)}

    def _refitted(self, slot: int) -> Tracker:
        """Return the filter, fitted anew to all that was taken if a fit is due."""
        learning = self._learning
        if learning is None or slot not in learning.fit_slots:
            return self._tracker
        table_ms = learning.table_ms(slot, [self._window])
        state = learning.fitted(table_ms)
        if state is None or state.model is None:
            return self._tracker
        model = state.model
        tracker = Tracker(model, Filter(model).start(), Uncertainty.start(model))
        for values_ms in table_ms:
            tracker = tracker.take(np.arange(model.paths), values_ms)
        return tracker


def _new_baselines(setup: CentralSetup) -> dict[str, Baseline]:
    paths, routing, ends = setup.model.paths, setup.routing, setup.ends
    training_slots = len(setup.earlier_ms) + setup.training_slots
    makers: dict[str, Callable[[], Baseline]] = {
        "kriging": lambda: NetworkKriging(routing),
        "last_value": lambda: LastValue(paths),
        "mean": lambda: TrainingMean(paths, training_slots),
        "ewma": lambda: MovingAverage(paths, training_slots),
        "wavelets": lambda: Wavelets(routing, 1),
        "wavelets5": lambda: Wavelets(routing, 5),
        "vivaldi": lambda: Vivaldi(ends[0], ends[1], training_slots),
        "factorisation": lambda: Factorisation(ends[0], ends[1], training_slots),
    }
    return {name: makers[name]() for name in _baseline_names(setup)}
