"""Makes the neighbour graph that `consensus.neighbours` asks for, or that a caller passes."""

from itertools import combinations, pairwise
from pathlib import Path

import networkx as nx
import numpy as np

from distkkf.experiment.setup import Experiment
from distkkf.inputs.overlay import overlay_pairs
from distkkf.inputs.topology import ARCS, read_neighbour_pairs
from distkkf.network import generated
from distkkf.network.names import Pair
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.schema import NEIGHBOUR_GRAPHS
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.notices import TakenAsTwoWay

Pairs = list[tuple[int, int]]


def neighbour_graph(experiment: Experiment) -> NeighbourGraph:
    settings = experiment.scenario.consensus
    latency_ms = experiment.links.agent_latencies_ms()
    is_given = experiment.own.neighbours is not None
    if experiment.scheme.needs_centre:
        if is_given:
            experiment.warnings.append("neighbours= has no effect where all talk to a centre")
        centre = _centre(experiment, latency_ms)
        return NeighbourGraph(range(len(latency_ms)), _star(centre, latency_ms), latency_ms, centre)
    edges = [(a, b) for a, b in _pairs(experiment, latency_ms) if a != b]
    graph = NeighbourGraph(range(len(latency_ms)), edges, latency_ms, directed=settings.directed)
    if not graph.is_connected():
        whom = "every agent to every other one-way" if settings.directed else "all agents"
        origin = "neighbours" if is_given else settings.neighbours
        raise InputError(f"{origin}: these neighbours do not connect {whom}")
    return graph


def _centre(experiment: Experiment, latency_ms: Floats) -> int:
    """By default it is the agent whose longest latency is least."""
    name = experiment.scenario.consensus.centre
    if name is None:
        return int(latency_ms.max(axis=1).round(9).argmin())
    return experiment.network.agents.index(name)


def _star(centre: int, latency_ms: Floats) -> Pairs:
    return [(centre, agent) for agent in range(len(latency_ms)) if agent != centre]


def _pairs(experiment: Experiment, latency_ms: Floats) -> Pairs:
    settings = experiment.scenario.consensus
    if (given := experiment.own.neighbours) is not None:
        pairs = overlay_pairs(given, experiment.warnings, settings.directed)
        return _numbered(experiment, pairs, "neighbours")
    match settings.neighbours:
        case "physical" if settings.directed:
            return _directed_links(experiment)
        case "complete" | "nearest" | "star" if settings.directed:
            raise InputError(f"consensus.directed: {settings.neighbours} neighbours are two-way")
        case "physical":
            return experiment.links.adjacent_agents()
        case "complete":
            return list(combinations(range(len(latency_ms)), 2))
        case "star":
            return _star(_centre(experiment, latency_ms), latency_ms)
        case "ring":
            return _ring(latency_ms)
        case "nearest":
            return _nearest(latency_ms, settings.nearest)
        case name if name.startswith(generated.PREFIX):
            return _generated(experiment, name)
        case file:
            return _read_pairs(experiment, Path(file))


def _generated(experiment: Experiment, name: str) -> Pairs:
    scenario = experiment.scenario
    if scenario.consensus.directed:
        raise InputError("consensus.directed: generated neighbours are two-way")
    agents = len(experiment.network.agents)
    return generated.generate_neighbours(name, agents, scenario.seed, scenario.network.degree)


def _numbers(experiment: Experiment) -> dict[str, int]:
    return {name: agent for agent, name in enumerate(experiment.network.agents)}


def _read_pairs(experiment: Experiment, file: Path) -> Pairs:
    if not file.is_file():
        raise InputError(
            f"consensus.neighbours: {str(file)!r} is neither a file nor one of "
            f"{', '.join(NEIGHBOUR_GRAPHS)}, generated/KIND{suggest(file.name, NEIGHBOUR_GRAPHS)}"
        )
    pairs = read_neighbour_pairs(file, experiment.warnings, experiment.scenario.consensus.directed)
    return _numbered(experiment, pairs, str(file))


def _numbered(experiment: Experiment, pairs: list[Pair], origin: str) -> Pairs:
    number = _numbers(experiment)
    if unknown := {name for pair in pairs for name in pair} - number.keys():
        name = min(unknown)
        raise InputError(f"{origin}: {name!r} is not an agent{suggest(name, number)}")
    return [(number[a], number[b]) for a, b in pairs]


def _directed_links(experiment: Experiment) -> Pairs:
    """Return the pairs that a directed topology's links join, with only routers between."""
    if ARCS not in experiment.network.graph.graph:
        raise InputError(
            "consensus.directed: the topology's links have no direction; give a directed "
            'graph, or set consensus.neighbours to a file or to "ring"'
        )
    experiment.warnings[:] = [
        warning for warning in experiment.warnings if not isinstance(warning, TakenAsTwoWay)
    ]
    number = _numbers(experiment)
    arcs = nx.DiGraph(experiment.network.graph.graph[ARCS])
    pairs = []
    for name in number.keys() & arcs.nodes:
        # From this agent on, only routers pass a message on.
        onward = nx.subgraph_view(
            arcs, filter_edge=lambda tail, _, me=name: tail == me or tail not in number
        )
        reached = nx.descendants(onward, name) & number.keys()
        pairs += [(number[name], number[end]) for end in reached]
    return pairs


def _spanning_tree(latency_ms: Floats) -> nx.Graph:
    # networkx reads a zero as no edge, and a constant does not change the least tree.
    return nx.minimum_spanning_tree(nx.from_numpy_array(latency_ms + 1))


def _ring(latency_ms: Floats) -> Pairs:
    """Walk around the least spanning tree: a ring at most twice as long as the shortest."""
    order = list(nx.dfs_preorder_nodes(_spanning_tree(latency_ms), 0))
    return list(pairwise([*order, order[0]]))


def _nearest(latency_ms: Floats, count: int) -> Pairs:
    """Join each agent to its nearest, and add the least spanning tree so that all are joined."""
    by_distance = np.argsort(latency_ms - np.eye(len(latency_ms)), axis=1, kind="stable")
    nearest = by_distance[:, 1 : count + 1].tolist()  # the first is the agent itself
    pairs = [(agent, peer) for agent, peers in enumerate(nearest) for peer in peers]
    return [*pairs, *_spanning_tree(latency_ms).edges]
