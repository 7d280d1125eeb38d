"""models.md: the rival filters on the problem that they were made for, a moving target"""

from itertools import islice, product
from statistics import fmean

import networkx as nx
import numpy as np

import distkkf
from distkkf.estimation.filter.synthetic import drawn_values
from distkkf.results.cell import Outcome
from studies.pages import significant, table

CORE_MINUTES = 8
SENSORS = 15
VIEWS = {"all": "every sensor sees the target", "few": "three neighbours see it"}
WATCHING = 3
SLOTS_IN_VIEW = 10  # after so many, the target has moved on by one sensor


def rival(name, **options):
    keys = {f"scheme.options.{key}": value for key, value in options.items()}
    return keys | {"scheme.name": name}


ENTRIES = {
    "`local`": rival("local"),
    "`neighbours`, 1 hop": rival("neighbours"),
    "`kalman-consensus`, 1 hop": rival("kalman-consensus"),
    "`diffusion`, 1 hop": rival("diffusion"),
    "`diffusion-ci`, 1 hop": rival("diffusion-ci"),
    "`information-consensus`, 1 round": rival("information-consensus"),
    "`information-weighted`, 1 round": rival("information-weighted"),
    "`kalman-consensus`, 5 hops": rival("kalman-consensus", hops=5),
    "the same with `gain` 0.3": rival("kalman-consensus", hops=5, gain=0.3),
    "`information-weighted`, 5 rounds": rival("information-weighted", rounds=5),
    "`information-weighted`, 20 rounds": rival("information-weighted", rounds=20),
    "`agreed-sum` by `tree`": {"consensus.protocol": "tree", "consensus.payload": "measurements"},
}


def measure(lab):
    seeds = lab.pick(range(1, 11), [1])
    sizes = lab.pick({"slots": 160, "model.training_slots": 60}, {"slots": 2})
    cases = {
        (name, view, seed): settings | sizes | {"view": view, "seed": seed}
        for (name, settings), view, seed in product(ENTRIES.items(), VIEWS, seeds)
    }
    runs = lab.figures(cases, run)

    def ratio(name, view):
        own = [runs[name, view, seed] for seed in seeds]
        error = fmean(run["nmspe_distributed"] for run in own)
        return significant(error / fmean(run["nmspe_centralized"] for run in own))

    rows = []
    for name in ENTRIES:
        wire_bytes = fmean(runs[name, "all", seed]["wire_bytes_per_slot"] for seed in seeds)
        rows.append([name, *(ratio(name, view) for view in VIEWS), f"{wire_bytes:,.0f}"])
    return {"tracking": table(["filter", *VIEWS.values(), "wire bytes, if all see it"], rows)}


def target_model():
    """The state is a position and a velocity. The last two rows are the true position."""
    owners = [sensor for sensor in range(SENSORS) for _ in "xy"]
    return distkkf.Model(
        transition=np.kron([[1, 1], [0, 1]], np.eye(2)),
        trend_noise=np.diag([10.0, 10, 1, 1]),
        initial_covariance=np.diag([100.0, 100, 10, 10]),
        observation=np.tile(np.eye(2, 4), (SENSORS + 1, 1)),
        probe_noise_ms2=[100] * len(owners) + [0, 0],
        owners=[*owners, None, None],
        unit="m",
    )


def run(settings):
    keys = dict(settings) | {"probing.policy": "all"}
    view = keys.pop("view")
    model = target_model()
    values = np.array(list(islice(drawn_values(model, seed=keys["seed"]), keys["slots"])))
    if view == "few":
        first_watching = np.arange(len(values))[:, None] // SLOTS_IN_VIEW
        is_blind = (np.arange(SENSORS) - first_watching) % SENSORS >= WATCHING
        values[:, :-2][is_blind.repeat(2, axis=1)] = np.nan
    ring = nx.cycle_graph(SENSORS)
    nx.set_edge_attributes(ring, 1.0, "latency_ms")
    result = distkkf.run(distkkf.load_scenario(None, keys), model=model, graph=ring, delays=values)
    return Outcome.of_run(result).model_dump_json()
