"""One filter step with its prediction, against FilterPy."""

from itertools import islice

import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks.common import best_seconds, require_agreement
from distkkf import load_scenario
from distkkf.estimation.filter.kalman import Filter
from distkkf.estimation.filter.model import path_model
from distkkf.experiment.setup import Experiment

STEPS, TURNS = 3, 2


def ours(model, slots):
    kkf = Filter(model)
    state = kkf.start()
    for probes, measured_ms in slots:
        state = kkf.update(kkf.predict(state), probes, measured_ms)
        yield kkf.delays_ms(state)


def filterpy(model, slots):
    kalman = KalmanFilter(dim_x=model.paths, dim_z=len(slots[0][0]))
    kalman.x, kalman.P = np.zeros(model.paths), model.initial_covariance.copy()
    kalman.Q = model.trend_noise
    for probes, measured_ms in slots:
        selection = np.zeros((len(probes), model.paths))
        selection[range(len(probes)), probes] = 1
        noise = model.spatial_noise[np.ix_(probes, probes)] + np.diag(model.probe_noise_ms2[probes])
        kalman.predict()
        kalman.update(measured_ms, R=noise, H=selection)
        trend = kalman.x
        weights = np.linalg.solve(noise, measured_ms - trend[probes])
        yield trend + model.spatial_noise[:, probes] @ weights


def measure(settings):
    experiment = Experiment(load_scenario(None, settings["scenario"]))
    on_links, on_paths = experiment.model, path_model(experiment.model)
    slots = []
    for slot, delays_ms in enumerate(islice(experiment.trace(), STEPS)):
        probes = experiment.probe_plan.select(slot, on_links, on_links.initial_covariance)
        slots.append((probes, delays_ms[probes]))
    contenders = {
        "distkkf, on links": lambda: list(ours(on_links, slots)),
        "distkkf, on paths": lambda: list(ours(on_paths, slots)),
        "FilterPy, with kriging added": lambda: list(filterpy(on_paths, slots)),
    }
    seconds, answers = best_seconds(contenders, TURNS)
    for name, answer in answers.items():
        require_agreement(
            f"distkkf on paths and {name}", answers["distkkf, on paths"], answer, 1e-8
        )
    return {name: time / STEPS for name, time in seconds.items()}
