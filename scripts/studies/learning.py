"""learning.md: what training in the network costs, and what refits buy"""

from itertools import product

import numpy as np

import distkkf
from distkkf.experiment.setup import Experiment
from studies import jobs
from studies.lab import PAPERS_TRACES, QUICK_TRAINING_SLOTS
from studies.pages import significant, table

CORE_MINUTES = 8
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
SUMS = {
    "`tree` on `measurements`": TREE,
    "`tree` on `innovations`": TREE | {"consensus.payload": "innovations"},
    "`admm` on `d`": {},
}


def measure(lab):
    auto = {"model.fit": "auto"} | lab.pick({}, {"model.training_slots": QUICK_TRAINING_SLOTS})
    return {"training": training(lab, auto), "refits": refits(lab, auto | TREE)}


def training(lab, auto):
    traces, cases = lab.pick(list(PAPERS_TRACES), ["Internet2"]), {}
    for trace in traces:
        base = lab.trace(trace) | auto | lab.pick({"slots": 2000}, {})
        cases[trace, "central"] = base | TREE
        cases |= {
            (trace, s): base | keys | {"model.training": "agents"} for s, keys in SUMS.items()
        }
    runs, rows = lab.figures(cases), []
    for trace, name in product(traces, SUMS):
        run, central = runs[trace, name], runs[trace, "central"]
        error = run["nmspe_distributed"] / central["nmspe_distributed"]
        sizes_mb = run["training_bytes"] / 1e6, central["model_bytes"] / 1e6
        sizes = [significant(mb, 2 if mb < 100 else 3) for mb in sizes_mb]
        rows.append([trace, name, f"{error:.3f}", *sizes])
    return table(["trace", "sum", "error", "training, MB", "a centre's model, MB"], rows, 2)


def refits(lab, base):
    def row(name, every_slots, by_seed, job=jobs.run):
        every_slots = lab.pick(every_slots, 3)
        cases = product(by_seed, (0, every_slots))
        runs = lab.figures({(s, k): by_seed[s] | {"model.refit_slots": k} for s, k in cases}, job)
        cells = [name, f"{every_slots:,}"]
        for error in "nmspe_distributed", "late_nmspe":
            ratios = [runs[seed, every_slots][error] / runs[seed, 0][error] for seed in by_seed]
            cells.append(f"{np.mean(ratios):.2f}")
        return cells

    keys = {"network.topology": "topozoo/Abilene", "model.training_slots": 150, "probing.paths": 30}
    keys |= base | {"slots": lab.pick(750, QUICK_TRAINING_SLOTS + 4)}
    rows = [row("synthetic", 75, {s: keys | {"seed": s} for s in lab.seeds}, run_on_changing_links)]
    for name, trace in list(lab.traces().items())[: lab.pick(None, 1)]:
        rows.append(row(name, 1000 if name in PAPERS_TRACES else 75, {1: trace | base}))
    return table(["trace", "slots between fits", "with refits", "in the second half"], rows)


def run_on_changing_links(settings):
    """Half of Abilene's one-way links have 3 ms of noise, and after training the other half."""
    network = Experiment(distkkf.load_scenario()).network
    random, links = np.random.default_rng(settings["seed"]), network.routing.shape[1]
    before, after = np.split(random.permutation(links), 2)
    sizes_ms, change = np.full((settings["slots"], links), 0.3), settings["model.training_slots"]
    sizes_ms[:change, before] = sizes_ms[change:, after] = 3.0
    on_links_ms = sizes_ms * random.normal(size=sizes_ms.shape)
    on_links_ms += random.normal(0, 0.02, sizes_ms.shape).cumsum(axis=0)
    delays_ms = 20 + network.propagation_ms + on_links_ms @ network.routing.T
    return jobs.run(settings, delays_ms + random.normal(0, 0.1, delays_ms.shape))
