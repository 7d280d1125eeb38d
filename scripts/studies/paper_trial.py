"""The paper's experiments on one trace, with one seed and one training length."""

import json
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distkkf.estimation.baselines.simple import (
    LastValue,
    NetworkKriging,
    TrainingMean,
    kriging_paths,
)
from distkkf.estimation.baselines.wavelets import Wavelets
from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.probing.plan import ProbePlan, training_probes
from distkkf.estimation.training import fit_auto, fit_paper
from distkkf.estimation.training.measurements import path_means_ms
from distkkf.inputs.load import load_network

TRAINING_PATHS = 50
SIGMA2_MS2 = 0.01  # a scenario's default; the paper gives no value
FITS = ("paper", "auto")
WAVELET_WINDOWS = {"wavelets": 1, "wavelets5": 5}
STRIDE = 34  # wavelets predict one slot in this many; prime to 5, so each phase of a window is met


class Outcome(NamedTuple):
    """Each field has a row for every slot after training."""

    probes: list
    predicted_ms: np.ndarray  # NaN where a path was probed, or the slot was passed over


class Trial:
    def __init__(self, settings):
        inputs = load_network(None, settings["network.routes"], settings["delays.file"])
        self.network, delays_ms = inputs.network, inputs.delays_ms[: settings["slots"]]
        self.seed, self.training_slots = settings["seed"], settings["training_slots"]
        self.paths = delays_ms.shape[1]
        probed = training_probes(self.seed, self.training_slots, self.paths, TRAINING_PATHS)
        self.training_ms = np.where(probed, delays_ms[: self.training_slots], np.nan)
        self.truth_ms = delays_ms[self.training_slots :]

    def nmspe(self, outcome, first_slot=0):
        squares_ms2 = (outcome.predicted_ms - self.truth_ms) ** 2
        return np.nanmean(squares_ms2[max(first_slot - self.training_slots, 0) :])

    def kkf(self, fit, policy, count):
        """Run the centralized filter, which picks its probes as a run would."""
        kkf, state = self._trained_filters[fit]
        plan = ProbePlan(policy, self.seed, self.network.owner, count)
        outcome = Outcome([], np.empty_like(self.truth_ms))
        for row, delays_ms in enumerate(self.truth_ms):
            probes = plan.select(self.training_slots + row, kkf.model, state.covariance)
            state = kkf.update(kkf.predict(state), probes, delays_ms[probes])
            outcome.probes.append(probes)
            outcome.predicted_ms[row] = kkf.delays_ms(state)
            outcome.predicted_ms[row, probes] = np.nan
        return outcome

    def baseline(self, method, probes, stride=1):
        """Run a baseline on given probes. Wavelets predict only every `stride`-th slot.

        "centred X" is X applied to the departure from the training mean.
        """
        name = method.removeprefix("centred ")
        offset_ms = np.zeros(self.paths)
        if name != method:
            means_ms = path_means_ms(self.training_ms)
            offset_ms = np.nan_to_num(means_ms, nan=np.nanmean(means_ms))
        predictor = self._predictor(name)
        is_costly = name in WAVELET_WINDOWS
        pass_over = predictor.record if is_costly else predictor.update
        for delays_ms in self.training_ms - offset_ms:
            pass_over(*_arrived(np.arange(self.paths), delays_ms))
        predicted_ms = np.full_like(self.truth_ms, np.nan)
        for row, (chosen, delays_ms) in enumerate(zip(probes, self.truth_ms, strict=True)):
            measurements = _arrived(chosen, delays_ms - offset_ms)
            if is_costly and row % stride:
                pass_over(*measurements)
            else:
                predicted_ms[row] = offset_ms + predictor.update(*measurements)
                predicted_ms[row, chosen] = np.nan
        return Outcome(probes, predicted_ms)

    def own_probes(self, method, count):
        """Return the probes that kriging or wavelets would choose for themselves."""
        name = method.removeprefix("centred ")
        if name in WAVELET_WINDOWS:
            cycle = self._predictor(name).schedule(count)
        else:
            cycle = [kriging_paths(self.network.routing, count)]
        return [cycle[row % len(cycle)] for row in range(len(self.truth_ms))]

    def predict(self, method, selection, count):
        """`selection` is "random", or "optimal" for the method's own choice of paths."""
        if method in FITS:
            return self.kkf(method, "greedy" if selection == "optimal" else selection, count)
        if selection == "optimal":
            return self.baseline(method, self.own_probes(method, count), STRIDE)
        plan = ProbePlan(selection, self.seed, self.network.owner, count)
        kkf, state = self._trained_filters["paper"]
        slots = self.training_slots + np.arange(len(self.truth_ms))
        probes = [plan.select(slot, kkf.model, state.covariance) for slot in slots.tolist()]
        return self.baseline(method, probes, STRIDE)

    def _predictor(self, name):
        if name in WAVELET_WINDOWS:
            return Wavelets(self.network.routing, WAVELET_WINDOWS[name])
        if name == "kriging":
            return NetworkKriging(self.network.routing)
        if name == "last value":
            return LastValue(self.paths)
        return TrainingMean(self.paths, self.training_slots)

    @cached_property
    def _trained_filters(self):
        filters = {}
        for fit in FITS:
            if fit == "paper":
                model = fit_paper(self.training_ms, self.network.routing, sigma2=SIGMA2_MS2)
            else:
                model = fit_auto(self.training_ms, self.network.routing)
            kkf = Filter(model, keeps_steps=True)
            state = kkf.start()
            for delays_ms in self.training_ms:
                state = kkf.update(kkf.predict(state), np.arange(self.paths), delays_ms)
            filters[fit] = kkf, state
        return filters


def scores(settings):
    """The job: for each method, selection and count, the NMSPE of all slots and of the late."""
    trial, rows = Trial(settings), []
    for case in settings["cases"]:
        outcome = trial.predict(*case)
        late_ms2 = trial.nmspe(outcome, settings["late_slot"]) if case[0] in FITS else None
        rows.append([*case, trial.nmspe(outcome), late_ms2])
    return json.dumps(rows)


def _arrived(probes, delays_ms):
    observed = probes[~np.isnan(delays_ms[probes])]
    return observed, delays_ms[observed]
