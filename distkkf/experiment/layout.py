"""Sets the agents up: who their neighbours are, and how long they wait for each other."""

from copy import copy
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path

import networkx as nx
import numpy as np

from distkkf.arrays import Floats
from distkkf.errors import InputError, suggest
from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.estimation.probing.adaptive import ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.experiment.setup import Experiment
from distkkf.experiment.timing import Timing
from distkkf.inputs.topology import ARCS, read_neighbour_pairs
from distkkf.network.neighbours import NeighbourGraph
from distkkf.notices import TakenAsTwoWay
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.schedule import Schedule
from distkkf.scenario.schema import NEIGHBOUR_GRAPHS
from distkkf.schemes.context import CommonKnowledge
from distkkf.schemes.repair import SharedState

_SLOTS_TO_SETTLE = 10


class Layout:
    """The links, the neighbour graph and the faults, checked before any long work starts."""

    def __init__(self, experiment: Experiment, on_sockets: bool = False) -> None:
        self._experiment, self._on_sockets = experiment, on_sockets
        scenario, network = experiment.scenario, experiment.network
        self._agents = network.agents
        self.links = experiment.links
        self.schedule = Schedule(scenario.faults, network.agents, self.links)
        self.graph = self._neighbour_graph(self.links.agent_latencies_ms())

    def deploy(
        self,
        first_state: State,
        probe_plan: ProbePlan,
        memory: ProbeMemory | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> Deployment:
        experiment, scenario = self._experiment, self._experiment.scenario
        most_paths = probe_plan.most_paths
        if probe_plan.training is not None:
            most_paths = max(most_paths, scenario.model.training_paths or 0)
        timing = Timing(scenario, self.links, self.graph, most_paths, self._on_sockets)
        # The arrays are read-only. With objects of their own, agents cannot swap the reference's.
        model = replace(experiment.model, basis=copy(experiment.model.basis))
        knowledge = CommonKnowledge(
            model,
            scenario.seed,
            experiment.first_slot,
            Filter(model).state(first_state.trend, first_state.covariance),
            probe_plan,
            self.graph,
            experiment.scheme.options,
            scenario.consensus,
            scenario.links.slot_ms,
            timing.delivery(experiment.scheme.delivery, experiment.acknowledges),
            memory,
            uncertainty,
            experiment.learning,
        )
        return Deployment(
            experiment.scheme,
            knowledge,
            self.links,
            scenario.links,
            self.schedule,
            scenario.seed,
            experiment.has_faults,
            scenario.scheme.deadline_ms,
            traced_slot=min(experiment.training_slots + _SLOTS_TO_SETTLE, experiment.slots - 1),
            message_slots=scenario.output.message_slots,
        )

    def model_bytes(self, first_state: State) -> int | None:
        """Return the wire bytes of sending a centre's model and state down a tree."""
        experiment, links = self._experiment, self._experiment.scenario.links
        if not (experiment.first_slot or experiment.scenario.model.file):
            return None
        model_bytes = experiment.shared_work.model_bytes(experiment.model)
        state_bytes = len(SharedState(first_state).to_bytes(experiment.model))
        edges = len(self.graph) - 1
        return edges * (links.wire_bytes(model_bytes) + links.wire_bytes(state_bytes))

    def _neighbour_graph(self, latency_ms: Floats) -> NeighbourGraph:
        settings, agents = self._experiment.scenario.consensus, range(len(self._agents))
        if self._experiment.scheme.needs_centre:
            centre = int(latency_ms.max(axis=1).round(9).argmin())
            if settings.centre is not None:
                centre = self._agents.index(settings.centre)
            spokes = [(centre, agent) for agent in agents if agent != centre]
            return NeighbourGraph(agents, spokes, latency_ms, centre)
        match settings.neighbours:
            case "physical" if settings.directed:
                edges = self._directed_links()
            case "complete" | "nearest" if settings.directed:
                raise InputError(
                    f"consensus.directed: {settings.neighbours} neighbours are two-way"
                )
            case "physical":
                edges = self.links.adjacent_agents()
            case "complete":
                edges = list(combinations(agents, 2))
            case "ring":
                edges = _ring(latency_ms)
            case "nearest":
                edges = _nearest(latency_ms, settings.nearest)
            case file:
                edges = self._read_edges(Path(file))
        edges = [(a, b) for a, b in edges if a != b]
        graph = NeighbourGraph(agents, edges, latency_ms, directed=settings.directed)
        if not graph.is_connected():
            whom = "every agent to every other one-way" if settings.directed else "all agents"
            raise InputError(f"{settings.neighbours}: these neighbours do not connect {whom}")
        return graph

    def _read_edges(self, file: Path) -> list[tuple[int, int]]:
        if not file.is_file():
            raise InputError(
                f"consensus.neighbours: {str(file)!r} is neither a file nor one of "
                f"{', '.join(NEIGHBOUR_GRAPHS)}{suggest(file.name, NEIGHBOUR_GRAPHS)}"
            )
        number = {name: agent for agent, name in enumerate(self._agents)}
        pairs = read_neighbour_pairs(
            file, self._experiment.warnings, self._experiment.scenario.consensus.directed
        )
        for name in sorted({name for pair in pairs for name in pair} - set(number)):
            raise InputError(f"{file}: {name!r} is not an agent{suggest(name, number)}")
        return [(number[a], number[b]) for a, b in pairs]

    def _directed_links(self) -> list[tuple[int, int]]:
        """Return the pairs that a directed topology's links join, with only routers between."""
        experiment = self._experiment
        if ARCS not in experiment.network.graph.graph:
            raise InputError(
                "consensus.directed: the topology's links have no direction; give a directed "
                'graph, or set consensus.neighbours to a file or to "ring"'
            )
        experiment.warnings[:] = [
            warning for warning in experiment.warnings if not isinstance(warning, TakenAsTwoWay)
        ]
        number = {name: agent for agent, name in enumerate(self._agents)}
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


def _ring(latency_ms: Floats) -> list[tuple[int, int]]:
    """Walk around the least spanning tree: a ring at most twice as long as the shortest."""
    order = list(nx.dfs_preorder_nodes(_spanning_tree(latency_ms), 0))
    return list(pairwise([*order, order[0]]))


def _nearest(latency_ms: Floats, count: int) -> list[tuple[int, int]]:
    """Join each agent to its nearest, and add the least spanning tree so that all are joined."""
    by_distance = np.argsort(latency_ms - np.eye(len(latency_ms)), axis=1, kind="stable")
    pairs = [(a, b) for a, row in enumerate(by_distance[:, 1 : count + 1].tolist()) for b in row]
    return [*pairs, *_spanning_tree(latency_ms).edges]
