"""The structured model on synthetic meshes: the cost of its fit, and its errors on the agents."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.command import timed_distkkf, timed_run
from benchmarks.meshes import internet, routed
from distkkf import load_scenario
from distkkf.experiment.setup import Experiment


def measure(settings):
    """The mesh is a topology, or a number of hosts."""
    mesh, slots = settings["mesh"], settings["training_slots"] + settings["scored_slots"]
    has_topology = isinstance(mesh, str)
    names, delays_ms = (routed if has_topology else internet)(mesh, slots)
    with tempfile.TemporaryDirectory() as folder:
        delays, model = str(Path(folder, "delays.csv")), str(Path(folder, "model.npz"))
        table = np.column_stack([np.arange(slots), delays_ms])
        np.savetxt(delays, table, "%.6g", ",", header=",".join(["slot", *names]), comments="")
        keys = {"delays.file": delays} | ({"network.topology": mesh} if has_topology else {})
        training = {f"model.{key}": settings[key] for key in ("training_slots", "training_paths")}
        fit = timed_distkkf(["fit", delays, "--out", model], keys | training)
        keys |= {"model.file": model, "probing.paths": settings["probes"]}
        keys |= {"consensus.protocol": "tree", "consensus.payload": "measurements"}
        errors_ms2 = timed_run(keys | {"output.baselines": ["vivaldi", "factorisation"]})["nmspe"]
        average_ms2 = best_moving_average_ms2(load_scenario(None, keys), settings["training_slots"])
    return fit | {"paths": len(names), "errors_ms2": errors_ms2 | {"average": average_ms2}}


def best_moving_average_ms2(scenario, training_slots):
    """Return the least NMSPE on the run's own probes. The rate is chosen with hindsight."""
    experiment = Experiment(scenario)
    delays_ms = np.array(list(experiment.trace()))
    probed = np.zeros(delays_ms.shape, dtype=bool)
    probed[:training_slots] = ~np.isnan(experiment.training.probed_ms)
    for slot in range(training_slots, len(probed)):
        probed[slot, experiment.probe_plan.select(slot, None, None)] = True

    def error_ms2(rate):
        averages_ms, counts = np.zeros((2, probed.shape[1]))
        squares_ms2 = []
        for slot, (paths, truth_ms) in enumerate(zip(probed, delays_ms, strict=True)):
            counts += paths
            weights = np.maximum(rate, 1 / counts[paths])  # a plain mean of the first few
            averages_ms[paths] += weights * (truth_ms - averages_ms)[paths]
            if slot >= training_slots:
                guesses_ms = np.where(counts > 0, averages_ms, averages_ms[counts > 0].mean())
                squares_ms2.append((guesses_ms - truth_ms)[~paths] ** 2)
        return np.mean(squares_ms2)

    return min(map(error_ms2, np.linspace(0.05, 1, 20)))
