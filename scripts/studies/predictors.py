"""accuracy.md: every predictor and probing policy, on each trace"""

from itertools import product
from statistics import fmean

import numpy as np

from studies import own_paths
from studies.lab import PAPERS_TRACES
from studies.pages import significant, table

CORE_MINUTES = 16
POLICIES = "random", "greedy", "adaptive"
PREDICTORS = {
    "the filter": "centralized",
    "its typical delay": "typical",
    "moving average": "ewma",
    "last value": "last_value",
    "Vivaldi": "vivaldi",
    "matrix factorisation": "factorisation",
    "training mean": "mean",
    "kriging": "kriging",
}
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}


def measure(lab):
    traces, cases = {name: lab.fitted(keys) for name, keys in lab.traces().items()}, {}
    for trace, policy, seed in product(traces, POLICIES, lab.seeds):
        rivals = ["vivaldi", "factorisation"] * (policy == "random")
        keys = TREE | {"probing.policy": policy, "output.baselines": rivals}
        cases[trace, policy, seed] = traces[trace][seed] | keys
    runs = lab.figures(cases)

    def means(policy, name):
        return [fmean(runs[trace, policy, seed][name] for seed in lab.seeds) for trace in traces]

    def errors(title, rows):
        least = np.min(list(rows.values()), axis=0)
        cells = [[name, *map(bold_if_least, row, least)] for name, row in rows.items()]
        return table([title, *traces], cells)

    def by_predictor(title, name):
        return errors(title, {k: means("random", f"{name}_{v}") for k, v in PREDICTORS.items()})

    by_policy = {
        f"{policy} probes, {name}": means(policy, f"nmspe_all_paths_{PREDICTORS[name]}")
        for policy, name in product(POLICIES, ("the filter", "last value"))
    }
    shares = [
        [f"{level} %, {policy}", *(f"{100 * s:.1f}" for s in means(policy, f"calibrated_{level}"))]
        for level, policy in product((50, 95), POLICIES)
    ]
    return {
        "nmspe": by_predictor("NMSPE (ms²)", "nmspe"),
        "median-error": by_predictor("Median absolute error (ms)", "median_error"),
        "policies": errors("Squared error over all paths (ms²)", by_policy),
        "messages-buy": what_messages_buy(lab, traces),
        "intervals": table(["interval, probes", *traces], shares),
        "drift": drift(traces["Internet2"][lab.seeds[0]]["delays.file"]),
    }


def what_messages_buy(lab, traces):
    """The long traces get one seed, as every agent runs a filter of its own."""
    seeds = {trace: lab.seeds[: 1 if trace in PAPERS_TRACES else None] for trace in traces}
    cases = {(trace, seed): traces[trace][seed] for trace in traces for seed in seeds[trace]}
    runs = lab.figures(cases, own_paths.run)

    def means(name):
        return np.array([fmean(runs[t, seed][name] for seed in seeds[t]) for t in traces])

    alone_ms2, together_ms2 = means("nmspe_sources"), means("nmspe_centralized")
    rows = [
        ["each source alone, with no message", *map(significant, alone_ms2)],
        ["the filter, on all probes", *map(significant, together_ms2)],
        ["the share that messages remove", *(f"{s:.0%}" for s in 1 - together_ms2 / alone_ms2)],
    ]
    return table(["NMSPE (ms²)", *traces], rows)


def bold_if_least(error, least):
    return f"**{significant(error)}**" if error == least else significant(error)


def drift(file):
    """A clock's offset adds to the delays into its node, and takes from those out of it."""
    with file.open() as lines:
        paths = [tuple(name.split("->")) for name in next(lines).strip().split(",")[1:]]
        delays_ms = np.genfromtxt(lines, delimiter=",")[:, 1:]
    changes_ms = np.nan_to_num(delays_ms - np.nanmean(delays_ms, axis=0))
    nodes = sorted({source for source, _ in paths})
    signs = np.array([[(node == to) - (node == of) for node in nodes] for of, to in paths])
    explained = np.sum((changes_ms @ signs @ np.linalg.pinv(signs)) ** 2) / np.sum(changes_ms**2)
    reverse = [paths.index(path[::-1]) for path in paths]
    correlation = np.median(np.corrcoef(changes_ms.T)[range(len(paths)), reverse])
    return (
        f"One offset for each node and slot explains {100 * explained:.1f} % of its variance about "
        f"the path means.\nA path and its reverse have a median correlation of {correlation:.2f}."
    )
