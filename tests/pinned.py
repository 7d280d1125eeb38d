"""Predictions and traffic of every accepted combination of switches, and of every other scheme.

A change that should alter no behaviour is checked to the last digits, on one machine, like this:

    python tests/pinned.py write before.npz        and after the change
    python tests/pinned.py check before.npz

tests/released/pinned.npz has them for the tests. Write it again only for a change that is meant.
"""

import sys
from itertools import product

import networkx as nx
import numpy as np

import distkkf

SWITCHES = {
    "protocol": [
        "admm",
        "gossip",
        "chebyshev",
        "push-sum",
        "flood",
        "tree",
        "quiet-tree",
        "fusion",
    ],
    "payload": ["d", "measurements", "innovations"],
    "encoding": ["float64", "float32", "delta8"],
    "finish": ["converge", "decode"],
    "delivery": ["reliable", "datagram"],
    "asynchronous": [False, True],
    "directed": [False, True],
}
RIVALS = ["neighbours", "diffusion", "kalman-consensus", "information-consensus"]
TREE = {"consensus.protocol": "tree", "consensus.payload": "measurements"}
OTHERS = {name: {"scheme.name": name} for name in ["local", "epidemic", "periodic", *RIVALS]} | {
    "decoded in part": {"consensus.finish": "decode", "consensus.rounds": 1},
    "warm": {"consensus.warm_start": True, "consensus.encoding": "delta8"},
    "cold": {"consensus.warm_start": False, "consensus.payload": "measurements"},
    "greedy": {"probing.policy": "greedy"},
    "adaptive": TREE | {"probing.policy": "adaptive", "output.agent_intervals": True},
    "deadline": TREE | {"scheme.deadline_ms": 9},
    "too few rounds": {"consensus.max_rounds": 3},
    "hostile link": {
        "links": {"duplication": 0.1, "reordering": 0.2, "jitter_ms": 1, "churn": 0.05}
    },
}
FAULTS = {
    "links.loss": 0.05,
    "faults": [
        {"kind": "crash", "node": "b", "from_slot": 1, "until_slot": 2, "after_messages": 3},
        {"kind": "partition", "nodes": ["d", "e"], "from_slot": 3, "until_slot": 4},
    ],
}
COUNTS = ["messages", "payload_bytes", "link_bytes", "control_bytes", "dropped", "agents_degraded"]


def combinations(choices=SWITCHES):
    """Yield each combination of the switches: its name, and its settings."""
    for values in product(*choices.values()):
        switches = dict(zip(choices, values, strict=True))
        ring = {"neighbours": "ring"} if switches["directed"] else {}
        yield " ".join(map(str, values)), {"consensus": switches | ring}


def cases(names=None):
    for name, settings in [*combinations(), *OTHERS.items()]:
        both = {name: settings, f"{name}, faults": settings | FAULTS}
        yield from ((key, value) for key, value in both.items() if names is None or key in names)


def run(settings):
    graph = nx.Graph()
    links = [("a", "b", 1), ("b", "c", 2), ("c", "a", 2.5), ("c", "d", 3), ("d", "e", 1)]
    graph.add_weighted_edges_from(links, "latency_ms")
    common = {"slots": 6, "probing.paths": 7, "delays.gaps": 0.1, "output.per_agent": True}
    return distkkf.run(distkkf.load_scenario(None, common | settings), graph=graph)


def outcome(settings):
    """Return each agent's prediction of every third path, and the counts, in each slot."""
    result = run(settings)
    counts = np.column_stack([result.slots[name] for name in COUNTS])
    return result.arrays["predicted"][:, :, ::3], counts


def write(file):
    """A run that repeats an earlier one's output to the bit is left out."""
    accepted, outcomes = [], {}
    for name, settings in cases():
        try:
            predicted, counts = outcome(settings)
        except distkkf.InputError:
            continue
        accepted.append(name)
        outcomes.setdefault(predicted.tobytes() + counts.tobytes(), (name, predicted, counts))
    names, predicted, counts = zip(*outcomes.values(), strict=True)
    np.savez_compressed(file, accepted=accepted, names=names, predicted=predicted, counts=counts)


def read(file):
    with np.load(file) as pins:
        outcomes = zip(pins["predicted"], pins["counts"], strict=True)
        return dict(zip(pins["names"].tolist(), outcomes, strict=True))


def check(file):
    pins, changed, largest_ms = read(file), 0, 0.0
    for name, settings in cases(pins):
        (predicted, counts), (pinned, pinned_counts) = outcome(settings), pins[name]
        apart_ms = np.abs(np.nan_to_num(predicted, nan=-1) - np.nan_to_num(pinned, nan=-1)).max()
        largest_ms = max(largest_ms, apart_ms)
        if apart_ms > 1e-12 or (counts != pinned_counts).any():
            changed += 1
            print(f"{name}: {apart_ms:.2g} ms, counts by {(counts - pinned_counts).sum(axis=0)}")
    print(f"{changed} of {len(pins)} runs changed; predictions by at most {largest_ms:.2g} ms")
    return changed > 0


if __name__ == "__main__":
    sys.exit({"write": write, "check": check}[sys.argv[1]](sys.argv[2]))
