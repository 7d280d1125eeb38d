"""Sets the agents up: who their neighbours are, and how long they wait for each other."""

from collections.abc import Iterable
from copy import copy
from itertools import permutations

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.monitoring.uncertainty import Uncertainty
from distkkf.estimation.probing.adaptive import ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.evaluation.convergence import traced_slot
from distkkf.experiment.faults import has_faults
from distkkf.experiment.neighbours import neighbour_graph
from distkkf.experiment.setup import Experiment
from distkkf.experiment.timing import Timing
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.links.probes import PathDelays, ProbeFaults
from distkkf.runtime.links.schedule import Schedule
from distkkf.schemes.context import CommonKnowledge
from distkkf.schemes.repair import SharedState
from distkkf.support.arrays import Floats


class Layout:
    """The links, the neighbour graph and the faults, checked before any long work starts."""

    def __init__(self, experiment: Experiment, on_sockets: bool = False) -> None:
        self._experiment = experiment
        self._on_sockets = on_sockets
        self.links = experiment.links
        self.schedule = Schedule(experiment.scenario.faults, experiment.network.agents, self.links)
        self.graph = neighbour_graph(experiment)
        scenario = experiment.scenario
        self.has_faults = has_faults(scenario, self.links, self._pairs_that_talk())
        self._probe_faults = None
        if scenario.probing.meets_faults:
            self._probe_faults = ProbeFaults(
                experiment.network, self.links, self.schedule, scenario.links, scenario.seed
            )

    @property
    def acknowledges(self) -> bool:
        """Whether messages on reliable delivery are acknowledged."""
        acknowledge = self._experiment.scenario.consensus.acknowledge
        return self.has_faults if acknowledge is None else acknowledge

    def path_delays(self, slot: int, delays_ms: Floats) -> PathDelays:
        """Return the truth in a slot in which agents run, and what their probes would find."""
        if self._probe_faults:
            return self._probe_faults.in_slot(slot, delays_ms)
        return PathDelays(delays_ms, delays_ms)

    def _pairs_that_talk(self) -> Iterable[tuple[int, int]]:
        """While nothing fails, the built-in schemes on reliable delivery keep to neighbours."""
        scheme, graph = self._experiment.scheme, self.graph
        if scheme.users_classes or scheme.delivery == "datagram":
            return permutations(graph.members, 2)
        return ((me, peer) for me in graph.members for peer in graph.neighbours[me])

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
        model = experiment.model.altered(observation=copy(experiment.model.observation))
        knowledge = CommonKnowledge(
            model=model,
            seed=scenario.seed,
            first_slot=experiment.first_slot,
            first_state=Filter(model).state(first_state.trend, first_state.covariance),
            probe_plan=probe_plan,
            graph=self.graph,
            options=experiment.scheme.options,
            settings=scenario.consensus,
            slot_ms=scenario.links.slot_ms,
            delivery=timing.delivery(experiment.scheme.delivery, self.acknowledges),
            first_memory=memory,
            first_uncertainty=uncertainty,
            learning=experiment.learning,
        )
        return Deployment(
            scheme=experiment.scheme,
            knowledge=knowledge,
            links=self.links,
            link_settings=scenario.links,
            schedule=self.schedule,
            seed=scenario.seed,
            has_faults=self.has_faults,
            deadline_ms=scenario.scheme.deadline_ms,
            traced_slot=traced_slot(scenario),
            convergence_slots=scenario.output.convergence_slots,
            message_slots=scenario.output.message_slots,
        )

    def model_bytes(self, first_state: State) -> int | None:
        """Return the wire bytes of sending a centre's model and state down a tree."""
        experiment, links = self._experiment, self._experiment.scenario.links
        if not (experiment.first_slot or experiment.is_given_model):
            return None
        model_bytes = experiment.shared_work.model_bytes(experiment.model)
        state_bytes = len(SharedState(first_state).to_bytes(experiment.model))
        copies = len(self.graph) - 1
        if self.links.is_broadcast:
            copies = len(set(self.graph.parent.values()))
        return copies * (links.wire_bytes(model_bytes) + links.wire_bytes(state_bytes))
