"""The campaign's scenarios: the graph, scheme, links and faults that each seed draws."""

from itertools import islice
from random import Random

import networkx as nx
import numpy as np

import distkkf
from distkkf.experiment.setup import Experiment, OwnData

SLOTS = 8
TOLERANCE_MS = 1e-6
EXACT_PROTOCOLS = ["flood", "tree", "fusion"]
RIVALS = ["local", "neighbours", "diffusion", "kalman-consensus", "information-consensus"]
RIVALS += ["diffusion-ci", "information-weighted"]
TRAINING_SLOTS = 40


def draw_graph(random):
    nodes = random.randint(2, 10)
    graph = random.choice(
        [
            nx.path_graph(nodes),
            nx.cycle_graph(max(nodes, 3)),
            nx.star_graph(nodes),
            nx.complete_graph(min(nodes, 6)),
            nx.random_labeled_tree(nodes, seed=random),
            nx.connected_watts_strogatz_graph(max(nodes, 5), 4, 0.5, seed=random),
        ]
    )
    for _, _, link in graph.edges(data=True):
        link["latency_ms"] = random.uniform(0.1, 15)
    return nx.relabel_nodes(graph, lambda node: f"n{node}")


def draw_fault(random, graph):
    nodes, start = list(graph), random.randrange(SLOTS - 2)
    kinds = [
        {"kind": "crash", "node": random.choice(nodes)},
        {"kind": "crash", "node": random.choice(nodes), "after_messages": random.randrange(12)},
        {"kind": "crash", "node": random.choice(nodes), "after_messages": random.randrange(300)},
        {"kind": "cut", "link": list(random.choice(list(graph.edges)))},
        {"kind": "partition", "nodes": random.sample(nodes, random.randint(1, len(nodes) - 1))},
        {"kind": "slow", "node": random.choice(nodes), "delay_ms": random.choice([20, 80, 3000])},
    ]
    ends = {"until_slot": start + random.randint(1, 3)} if random.random() < 0.8 else {}
    return random.choice(kinds) | {"from_slot": start} | ends


def draw_reliable_sum(random):
    choice = random.choice
    protocol = choice(["admm"] * 3 + ["gossip", "chebyshev", *EXACT_PROTOCOLS, "tree", "flood"])
    settings = {
        "consensus.protocol": protocol,
        "consensus.asynchronous": protocol == "admm" and random.random() < 0.25,
        "consensus.payload": choice(["d", "measurements"]),
        "consensus.encoding": choice(["float64", "float32", "delta8"]),
        "consensus.warm_start": choice([False, True]),
    }
    if protocol in EXACT_PROTOCOLS and random.random() < 0.5:
        settings |= {"consensus.payload": "innovations", "consensus.step": choice([0.1, 0.5, 3.0])}
        if protocol == "tree" and random.random() < 0.5:
            settings["consensus.protocol"] = "quiet-tree"
    elif not settings["consensus.asynchronous"] and random.random() < 0.3:
        settings["consensus.finish"] = "decode"
    if random.random() < 0.15:  # so hasty that agents are given up by mistake
        settings |= {"consensus.retries": choice([1, 2, 4]), "consensus.timeout_ms": 1.0}
    payload = settings["consensus.payload"], settings["consensus.encoding"]
    holds_values = payload[0] == "innovations" or payload == ("measurements", "float64")
    if settings["consensus.protocol"] in EXACT_PROTOCOLS and holds_values and random.random() < 0.5:
        settings |= {"probing.policy": "adaptive", "output.agent_intervals": True}
    return settings


def draw_cheaper(random, settings):
    """Return the settings with some of the parts that make the paper's sum cheap."""
    settings = dict(settings)
    if settings["consensus.payload"] == "d" and random.random() < 0.5:
        settings["consensus.payload"] = "coordinates"
    if settings["probing.policy"] == "adaptive" or settings["consensus.payload"] == "innovations":
        return settings
    if random.random() < 0.4:
        settings["consensus.encoding"] = "coded"
    if settings["consensus.protocol"] == "admm" and not settings["consensus.asynchronous"]:
        sweep, per_link = {"consensus.protocol": "admm-sweep"}, {"consensus.penalties": "per-link"}
        settings |= random.choice([{}, sweep, per_link])
    if settings["consensus.protocol"] == "tree" and random.random() < 0.25:
        settings["consensus.protocol"] = "quiet-tree"
    return settings


def draw_datagram_sum(random):
    settings = {
        "consensus.protocol": random.choice(["admm", "push-sum"]),
        "consensus.delivery": "datagram",
        "consensus.payload": "measurements",
        "consensus.finish": random.choice(["converge", "decode"]),
        "consensus.rounds": random.choice([None, None, None, 3, 60]),
    }
    if settings["consensus.protocol"] == "push-sum" and random.random() < 0.3:
        settings |= {"consensus.neighbours": "ring", "consensus.directed": True}
    return settings


def draw_epidemic(random):
    options = {"window_slots": random.choice([0, 1, 2, 16, 16])}
    if random.random() < 0.3:
        options["resolution_ms"] = 0.01
    return {"scheme.name": "epidemic", "scheme.options": options}


def draw_other(random):
    return {"scheme.name": random.choice([*RIVALS, "periodic", "periodic"])}


def draw(seed):
    """Return the graph and the settings of one seed."""
    random = Random(seed)
    graph = draw_graph(random)
    choice = random.choice
    settings = {
        "seed": seed,
        "slots": SLOTS,
        "delays.gaps": choice([0.0, 0.1, 0.6]),
        "model.sigma2": choice([1e-4, 0.01, 1.0]),
        "model.eta_path": choice([0.0, 0.01]),
        "model.damping": choice([1.0, 1.0, 0.9]),
        "probing.policy": choice(["random", "fixed", "greedy", "greedy-nodes", "greedy-per-node"]),
        "probing.paths": random.randint(1, min(20, len(graph) * (len(graph) - 1))),
        "consensus.neighbours": choice(["physical"] * 3 + ["ring", "complete", "nearest"]),
        "consensus.share_steps": choice([True, True, False]),
        "consensus.tolerance_ms": TOLERANCE_MS,
        "links.loss": choice([0.0, 0.0, 0.02, 0.1, 0.3]),
        "links.burst_messages": choice([None, None, 4.0]),
        "links.duplication": choice([0.0, 0.0, 0.1]),
        "links.reordering": choice([0.0, 0.0, 0.2]),
        "links.churn": choice([0.0, 0.0, 0.0, 0.05, 0.3]),
        "links.churn_ms": choice([5.0, 50.0, 100_000.0]),
        "scheme.deadline_ms": choice([None, None, None, 40.0, 200.0, 2500.0]),
        "links.jitter_ms": choice([0.0, 2.0]),
        "faults": [draw_fault(random, graph) for _ in range(random.randint(0, 4))],
        "output.per_agent": True,
    }
    if random.random() < 0.15:
        settings |= {"links.bandwidth_mbps": 2.0, "links.queue_bytes": choice([500, 4000])}
    kinds = [draw_reliable_sum] * 4 + [draw_datagram_sum] * 2 + [draw_epidemic] * 3 + [draw_other]
    kind = choice(kinds)
    settings |= kind(random)
    return graph, draw_cheaper(random, settings) if kind is draw_reliable_sum else settings


def draw_more(seed, graph, settings):
    """Return the settings with a fit and with timing, and delays if they have gaps of their own."""
    random = Random(f"more {seed}")
    choice, slot_ms = random.choice, random.choice([60_000.0] * 3 + [3000.0, 300.0])
    settings = settings | {
        "links.slot_ms": max(slot_ms, settings["scheme.deadline_ms"] or 0),
        "links.compute_ms": choice([0.0, 0.0, 0.5, 20.0]),
        "links.clock_skew_ms": choice([0.0, 0.0, 5.0, 50.0]),
        "consensus.acknowledge": choice([None, None, True]),
    }
    if random.random() < 0.15:  # otherwise hardly a run is without a fault
        settings |= dict.fromkeys(
            ["links.loss", "links.duplication", "links.reordering", "links.churn"], 0.0
        )
        settings |= {"faults": [], "scheme.deadline_ms": None, "links.queue_bytes": None}
    if (fit := choice(["none"] * 16 + ["paper"] * 3 + ["auto"])) != "none":
        ends = ("from_slot", "until_slot")
        settings |= {"model.fit": fit, "model.training_slots": TRAINING_SLOTS}
        settings |= {"slots": TRAINING_SLOTS + SLOTS}
        can_learn = "consensus.payload" in settings and "consensus.delivery" not in settings
        if can_learn and fit == "paper" and random.random() < 0.5:
            settings |= {"model.refit_slots": choice([1, 3]), "output.agent_intervals": False}
        settings["faults"] = [
            {key: value + TRAINING_SLOTS if key in ends else value for key, value in fault.items()}
            for fault in settings["faults"]
        ]
    if random.random() < 0.7:
        return settings, None
    experiment = Experiment(distkkf.load_scenario(None, settings), OwnData(graph))
    delays_ms, owner = (
        np.array(list(islice(experiment.trace(), settings["slots"]))),
        experiment.network.owner,
    )
    start = random.randrange(-SLOTS, 0)
    delays_ms[start:, owner == choice(owner)] = np.nan  # a host whose probes all fail from then on
    delays_ms[random.randrange(-SLOTS, 0)] = np.nan
    delays_ms[-SLOTS:, random.randrange(len(owner))] = np.nan
    if np.isnan(delays_ms).all(axis=0).any():  # such a path would be left out
        delays_ms[0] = np.nan_to_num(delays_ms[0], nan=5.0)
    return settings | {"delays.gaps": 0.0}, delays_ms


def draw_links(seed, graph, settings):
    """Return the graph with links that differ, and the settings with packets, load and probes."""
    random = Random(f"links {seed}")
    choice = random.choice
    is_sound = not any(settings[key] for key in ("faults", "links.loss", "links.churn"))
    may_lose = not is_sound or random.random() < 0.5
    settings = settings | {
        "links.medium": choice(["wired", "wired", "broadcast"]),
        "links.mtu_bytes": choice([1500, 1500, 128]),
        "links.packet_loss": choice([0.0, 0.0, 0.0, 0.01, 0.05]) if may_lose else 0.0,
        "links.load": choice([0.0, 0.0, 0.0, 0.3, 0.8]),
        "network.per_direction": choice([False, True]),
        "probing.meets_faults": choice([False, True]),
    }
    if random.random() < 0.6:
        return graph, settings
    values = {"bandwidth_mbps": [5.0, 100.0], "jitter_ms": [0.0, 4.0], "load": [0.0, 0.6]}
    if may_lose:
        values |= {"loss": [0.0, 0.05, 0.3], "packet_loss": [0.0, 0.03]}
        values |= {"burst_messages": [3.0], "queue_bytes": [6000]}
    graph = graph.to_directed() if settings["network.per_direction"] else graph.copy()
    for _, _, link in graph.edges(data=True):
        link |= {key: choice(each) for key, each in values.items() if random.random() < 0.2}
        link["latency_ms"] *= choice([1, 1, 0.3, 2])
    return graph, settings


def draw_all(seed):
    graph, settings = draw(seed)
    settings, delays_ms = draw_more(seed, graph, settings)
    return *draw_links(seed, graph, settings), delays_ms
