"""What every agent is told before the first slot, and what each can work out from that."""

from dataclasses import dataclass
from functools import lru_cache

from distkkf.agent.belief import Belief, History
from distkkf.agent.payload import PAYLOADS, Payload
from distkkf.arrays import Ints
from distkkf.consensus.channel import Patience
from distkkf.consensus.graph import NeighbourGraph
from distkkf.consensus.membership import View
from distkkf.consensus.protocol import Protocol
from distkkf.estimation.filter import Step
from distkkf.estimation.model import Model
from distkkf.estimation.probing import ProbePlan
from distkkf.scenario.schema import ConsensusSettings

_VIEWS_KEPT = 64


@dataclass(frozen=True, eq=False)
class Briefing:
    """It holds no measurement of a slot in which agents run."""

    model: Model
    first_belief: Belief
    probe_plan: ProbePlan
    graph: NeighbourGraph
    protocol: type[Protocol]
    settings: ConsensusSettings
    patience: Patience | None  # None: links are reliable and no agent fails


class Derivations:
    """Remembers values that depend on the briefing and a history, but on no measured value.

    Agents in one process may share one of these, since each would compute the same values. They
    are keyed by history, so agents whose histories differ get different ones.
    """

    def __init__(self, briefing: Briefing) -> None:
        self._briefing = briefing
        self._slot = -1
        self._probes: dict[History, Ints] = {}
        self._payloads: dict[tuple[History, bytes], Payload] = {}
        self.graph = lru_cache(_VIEWS_KEPT)(self._graph)
        self.protocol = lru_cache(_VIEWS_KEPT)(self._protocol)

    def probes(self, slot: int, belief: Belief) -> Ints:
        if slot != self._slot:
            self._slot, self._probes, self._payloads = slot, {}, {}
        if belief.history not in self._probes:
            plan, model = self._briefing.probe_plan, self._briefing.model
            self._probes[belief.history] = plan.select(slot, model, belief.covariance)
        return self._probes[belief.history]

    def payload(self, belief: Belief, observed: Ints) -> Payload:
        key, briefing = (belief.history, observed.tobytes()), self._briefing
        if key not in self._payloads:
            step = Step(briefing.model, belief.covariance, observed)
            owners = briefing.probe_plan.owner[observed]
            self._payloads[key] = PAYLOADS[briefing.settings.payload](step, owners)
        return self._payloads[key]

    def _graph(self, absent: View) -> NeighbourGraph:
        return self._briefing.graph.without(absent) if absent else self._briefing.graph

    def _protocol(self, graph: NeighbourGraph) -> Protocol:
        return self._briefing.protocol(graph, self._briefing.settings)
