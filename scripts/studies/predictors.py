"""accuracy.md: every predictor and probing policy, on each trace"""

from itertools import product
from statistics import fmean

import numpy as np

from studies.pages import significant, table

CORE_MINUTES = 12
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

    by_policy = {policy: means(policy, "nmspe_all_paths_centralized") for policy in POLICIES}
    shares = [
        [f"{level} %, {policy}", *(f"{100 * s:.1f}" for s in means(policy, f"calibrated_{level}"))]
        for level, policy in product((50, 95), POLICIES)
    ]
    return {
        "nmspe": by_predictor("NMSPE (ms²)", "nmspe"),
        "median-error": by_predictor("Median absolute error (ms)", "median_error"),
        "policies": errors("Squared error over all paths (ms²)", by_policy),
        "intervals": table(["interval, probes", *traces], shares),
        "drift": drift(traces["Internet2"][lab.seeds[0]]["delays.file"]),
    }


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
