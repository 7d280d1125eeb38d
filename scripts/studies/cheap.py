"""overhead.md: the paper's ADMM, from its plain form to its cheapest"""

from itertools import product
from statistics import mean

from studies.pages import table

CORE_MINUTES = 3
COORDINATES = {"consensus.payload": "coordinates"}
CODED = COORDINATES | {"consensus.encoding": "coded"}
PER_LINK = CODED | {"consensus.penalties": "per-link"}
SWEEP = CODED | {"consensus.protocol": "admm-sweep"}
EXACT = {
    "`admm` on `d`, the default": {},
    "in `coordinates`": COORDINATES,
    "and `coded`": CODED,
    "and with `per-link` penalties": PER_LINK,
    "`admm-sweep` in `coordinates`, `coded`": SWEEP,
}
TOPOLOGIES = "topozoo/Abilene", "sndlib/geant", "sndlib/germany50"
PENALTIES = "uniform", "per-link"


def measure(lab):
    by_seed = lab.fitted(lab.trace("Internet2") | {"model.training_slots": 300})
    return {"cheap-exact": exact(lab, by_seed), "cheap-rounds": rounds(lab)}


def exact(lab, by_seed):
    size = lab.pick({"slots": 500}, {})
    cases = product(EXACT, by_seed)
    runs = lab.figures({(name, seed): by_seed[seed] | EXACT[name] | size for name, seed in cases})
    rows = []
    for name in EXACT:
        own = [runs[name, seed] for seed in by_seed]
        figures = "rounds_mean", "wire_bytes_per_slot", "agree_ms_mean"
        costs = [f"{mean(run[figure] for run in own):,.0f}" for figure in figures]
        deviation_ms = max(run["max_deviation_ms"] for run in own)
        rows.append([name, *costs, f"{deviation_ms:.0e}"])
    return table(["method", "rounds", "wire bytes", "ms", "largest deviation (ms)"], rows)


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
