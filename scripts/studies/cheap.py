"""overhead.md: the paper's ADMM, from its plain form to its cheapest"""

from itertools import product
from statistics import mean

from studies.pages import table

CORE_MINUTES = 6
COORDINATES = {"consensus.payload": "coordinates"}
CODED = COORDINATES | {"consensus.encoding": "coded"}
PER_LINK = CODED | {"consensus.penalties": "per-link"}
SWEEP = CODED | {"consensus.protocol": "admm-sweep"}
COARSE = {"consensus.precision_ms": 0.01}
EXACT = {
    "`admm` on `d`, the default": {},
    "in `coordinates`": COORDINATES,
    "and `coded`": CODED,
    "and with `per-link` penalties": PER_LINK,
    "`admm-sweep` in `coordinates`, `coded`": SWEEP,
}
NEAR = {
    "`admm` with all three, in 5 rounds": PER_LINK | COARSE | {"consensus.rounds": 5},
    "`admm-sweep` in `coordinates`, `coded`": SWEEP | COARSE,
}
TOPOLOGIES = "topozoo/Abilene", "sndlib/geant", "sndlib/germany50"
PENALTIES = "uniform", "per-link"


def measure(lab):
    by_seed = lab.fitted(lab.trace("Internet2") | {"model.training_slots": 300})
    return {
        "cheap-exact": exact(lab, by_seed),
        "cheap-near": near(lab, by_seed),
        "cheap-rounds": rounds(lab),
    }


def over_seeds(lab, by_seed, methods, more):
    """Return each method's figures, as a list over the seeds."""
    cases = product(methods, by_seed)
    runs = lab.figures({(name, seed): by_seed[seed] | methods[name] | more for name, seed in cases})
    return {name: [runs[name, seed] for seed in by_seed] for name in methods}


def wire_bytes(runs):
    return f"{mean(run['wire_bytes_per_slot'] for run in runs):,.0f}"


def exact(lab, by_seed):
    rows = []
    for name, runs in over_seeds(lab, by_seed, EXACT, lab.pick({"slots": 500}, {})).items():
        rounds = mean(run["rounds_mean"] for run in runs)
        deviation_ms = max(run["max_deviation_ms"] for run in runs)
        rows.append([name, f"{rounds:.0f}", wire_bytes(runs), f"{deviation_ms:.0e}"])
    return table(["method", "rounds", "wire bytes", "largest deviation (ms)"], rows)


def near(lab, by_seed):
    rows = []
    for name, runs in over_seeds(lab, by_seed, NEAR, {}).items():
        ratios = [run["nmspe_over_centralized"] for run in runs]
        rows.append([name, wire_bytes(runs), f"{mean(ratios):.3f}", f"{max(ratios):.3f}"])
    return table(["method", "wire bytes", "NMSPE over the centralized", "on the worst seed"], rows)


def rounds(lab):
    topologies = lab.pick(TOPOLOGIES, TOPOLOGIES[:1])
    base = {"slots": lab.pick(20, 1)}
    runs = lab.figures(
        {
            (topology, kind): base | {"network.topology": topology, "consensus.penalties": kind}
            for topology, kind in product(topologies, PENALTIES)
        }
    )
    rows = []
    for topology in topologies:
        uniform, per_link = (runs[topology, kind]["rounds_mean"] for kind in PENALTIES)
        rows.append(
            [topology, f"{uniform:.0f}", f"{per_link:.0f}", f"{1 - per_link / uniform:.0%}"]
        )
    return table(["topology", "rounds, `uniform`", "rounds, `per-link`", "saved"], rows)
