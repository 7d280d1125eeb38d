"""Models whose rows are not paths, and FilterPy's answer for any model."""

import networkx as nx
import numpy as np
from filterpy.kalman import KalmanFilter
from small_models import random_covariance

import distkkf

SENSORS = [f"s{number}" for number in range(6)]
VELOCITY = np.kron([[1, 1], [0, 1]], np.eye(2))


def sensor_graph():
    graph = nx.relabel_nodes(nx.cycle_graph(6), SENSORS.__getitem__)
    graph.add_edge("s0", "router")
    nx.set_edge_attributes(graph, 2.0, "latency_ms")
    return graph


def general_arrays(seed=1, scale=1.0):
    """Nothing is diagonal or whole, F turns and shrinks, and nobody measures rows 2 and 13."""
    random = np.random.default_rng(seed)
    size, rows = 5, 14
    transition = random.normal(size=(size, size))
    transition *= 0.98 / np.abs(np.linalg.eigvals(transition)).max()
    return {
        "trend_noise": scale**2 * random_covariance(random, size),
        "spatial_noise": scale**2 * random_covariance(random, size, rank=2),
        "initial_covariance": scale**2 * 9 * random_covariance(random, size),
        "probe_noise_ms2": scale**2 * np.append(random.uniform(0.1, 0.5, rows - 1), 0),
        "mean_ms": scale * random.uniform(-20, 20, rows),
        "transition": transition,
        "observation": random.normal(size=(rows, size)),
        "names": [f"gauge {row}" for row in range(rows)],
        "owners": [*SENSORS[:2], None, *SENSORS[2:], *reversed(SENSORS), None],
        "unit": "K",
    }


def tracking_arrays():
    """A target of nearly constant velocity. Each sensor sees it along a direction of its own."""
    angles = np.pi * np.arange(6) / 6
    sensors = np.column_stack([np.cos(angles), np.sin(angles), np.zeros((6, 2))])
    return {
        "trend_noise": 0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
        "initial_covariance": np.diag([100.0, 100, 4, 4]),
        "probe_noise_ms2": [4.0] * 6 + [0, 0],
        "transition": VELOCITY,
        "observation": np.vstack([sensors, np.eye(2, 4)]),
        "names": [*SENSORS, "x", "y"],
        "owners": [*SENSORS, None, None],
        "unit": "m",
    }


def scenario(**settings):
    defaults = {"slots": 12, "output.per_agent": True, "output.report": False}
    keys = {key.replace("__", "."): value for key, value in settings.items()}
    return distkkf.load_scenario(None, defaults | keys)


def run(arrays, delays=None, **settings):
    model = distkkf.Model(**arrays)
    return distkkf.run(scenario(**settings), model=model, graph=sensor_graph(), delays=delays)


def filterpy_on(arrays, truth, counted):
    """Return every row's prediction and its variance, from FilterPy's filter on (x, ν)."""
    size = len(arrays["trend_noise"])
    blank = np.zeros((size, size))
    rows = np.hstack([arrays["observation"]] * 2)
    mean = np.broadcast_to(arrays.get("mean_ms", 0.0), len(rows))
    noise = np.broadcast_to(arrays["probe_noise_ms2"], len(rows))
    kalman = KalmanFilter(dim_x=2 * size, dim_z=1)
    kalman.x = np.zeros(2 * size)
    kalman.F = np.block([[arrays["transition"], blank], [blank, blank]])
    kalman.P = np.block([[arrays["initial_covariance"], blank], [blank, blank]])
    spatial = arrays.get("spatial_noise", blank)
    kalman.Q = np.block([[arrays["trend_noise"], blank], [blank, spatial]])
    predictions, variances = [], []
    for values, mask in zip(truth, counted, strict=True):
        kalman.predict()
        if mask.any():
            kalman.dim_z = int(mask.sum())
            kalman.update((values - mean)[mask], R=np.diag(noise[mask]), H=rows[mask])
        predictions.append(mean + rows @ kalman.x)
        variances.append(np.diag(rows @ kalman.P @ rows.T) + noise)
    return np.array(predictions), np.array(variances)


def distance_from_filterpy(arrays, result):
    """The farthest agent's, on any row in any slot."""
    expected, _ = filterpy_on(arrays, result.arrays["truth"], result.arrays["counted"])
    return np.abs(result.arrays["predicted"] - expected[:, None]).max()
