"""What the agreed sum declares. Most of it follows from its protocol, in [consensus]."""

from collections.abc import Iterator

from distkkf.arrays import Ints
from distkkf.consensus.protocol import OPTIONAL_KEYS
from distkkf.consensus.registry import PROTOCOLS
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser, new_quantiser
from distkkf.estimation.training.learning import Learning
from distkkf.plugins import users_classes
from distkkf.scenario.options import check_promise, parse_options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.agent import Agent
from distkkf.schemes.agreed_sum.checker import OneStateChecker
from distkkf.schemes.agreed_sum.learning import CheckedLearningAgent, LearningAgent
from distkkf.schemes.agreed_sum.learning_checker import LearningChecker
from distkkf.schemes.agreed_sum.node import Parts
from distkkf.schemes.agreed_sum.paper import PaperNode
from distkkf.schemes.agreed_sum.side_checker import SideChecker
from distkkf.schemes.agreed_sum.sides import CheckedSideAgent, SideAgent
from distkkf.schemes.agreed_sum.variants import PAYLOADS, node_for
from distkkf.schemes.checked_agent import CheckedAgent
from distkkf.schemes.checker import Checker
from distkkf.schemes.context import NodeContext
from distkkf.schemes.scheme import KEYS_BY_DELIVERY, Scheme, Sizes
from distkkf.transport.mailbox import TAG_BYTES


class AgreedSum(Scheme):
    Node = PaperNode
    reads = frozenset(ConsensusSettings.model_fields).difference(*KEYS_BY_DELIVERY.values())

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        self.protocol = protocol = PROTOCOLS.find(consensus.protocol)
        self._name = consensus.protocol.rpartition(":")[2]
        self.delivery, self.takes_one_way_links = consensus.delivery, True  # variants.py decides
        super().__init__(settings, consensus)
        promise = protocol.promise or "exact"
        check_promise(promise, protocol)
        parse_options(protocol.Options, consensus.options, "consensus.options")
        self._node = node_for(consensus, protocol, self._name)
        self._is_reliable = self.delivery == "reliable"
        if consensus.payload == "innovations":
            self.step = consensus.step
        cut_short = promise == "eventual" and consensus.rounds
        self.promise = "near" if promise == "near" or cut_short else "exact"
        unrounded = consensus.payload == "measurements" and consensus.encoding == "float64"
        self.holds_all_values = protocol.exact and bool(unrounded or self.step)
        self.parts = Parts(protocol, PAYLOADS.get(consensus.payload, {}), self.holds_all_values)
        self.cannot_learn = None if self._is_reliable else "on datagrams they share no one state"
        self.needs_centre, self.depends_on_order = protocol.needs_centre, protocol.depends_on_order
        self.uses_timers = self.delivery == "datagram" or protocol.uses_timers(consensus)
        self.label = f"{self._name} on {consensus.payload} in {consensus.encoding}"
        if self.step:
            self.label = f"{self._name} on innovations at step {consensus.step:g}"
        elif consensus.finish == "decode" and "finish" in protocol.reads:
            self.label += ", to be decoded"
            if consensus.rounds and self._is_reliable:
                self.cannot_learn = "after too few rounds to decode, each has a filter of its own"
                self.needs_dense_model = (
                    "consensus.rounds: decoding part of a sum needs the covariance of all paths"
                )
        if self.delivery == "datagram":
            self.label += ", by datagram"

    @property
    def users_classes(self) -> list[type]:
        return users_classes(type(self), self.protocol)

    def new_agent(self, context: NodeContext) -> Agent:
        agent: type[Agent] = CheckedAgent if self.users_classes else Agent
        if context.knowledge.timeouts or self.step:  # then states can split
            agent = CheckedSideAgent if self.users_classes else SideAgent
        if context.knowledge.learning:
            agent = CheckedLearningAgent if self.users_classes else LearningAgent
        return agent(context, self._node(context), TAG_BYTES)

    def new_checker(self, acknowledges: bool, learning: Learning | None) -> Checker:
        if learning:
            return LearningChecker(learning, self.holds_all_values)
        if not self._is_reliable:
            return Checker()
        return SideChecker() if acknowledges else OneStateChecker()

    def quantiser(self, model: Model, state: State, probes: Ints) -> Quantiser | None:
        prior_trend = model.carry_trend(state.trend)
        return new_quantiser(model, prior_trend, state.covariance, probes, self.consensus.step)

    def memory_parts(self, sizes: Sizes) -> dict[str, float]:
        consensus, size, probes = self.consensus, sizes.coordinates, sizes.probes
        dense = consensus.payload == "d"
        width = sizes.paths if dense else probes
        terms = min(sizes.agents, probes) if dense else 1
        vectors = self.protocol.held_vectors(sizes.agents, sizes.neighbour_pairs, terms)
        step = 8.0 * (2 * sizes.covariance_entries + (8 * size + 5 * width) * sizes.gain_columns)
        remedy = 'set consensus.payload = "measurements"' if dense else "lower probing.paths"
        parts = {remedy: 8.0 * width * (vectors + 6 * sizes.processes * sizes.gain_columns)}
        if not self._is_reliable:  # each agent has a filter of its own, and one more if in doubt
            parts['set consensus.delivery = "reliable"'] = 2 * sizes.agents * step
        elif not consensus.share_steps:
            parts["set consensus.share_steps = true"] = sizes.agents * step
        if consensus.rounds and consensus.finish == "decode":  # each agent has a filter of its own
            parts["leave consensus.rounds out"] = sizes.agents * step
        return parts

    def warnings(self) -> Iterator[str]:
        protocol = self.protocol
        yield from super().warnings()
        if protocol.promise is None:
            yield (
                f"{self._name} declares no promise, so it is taken as exact; set promise = "
                '"exact", "eventual" or "near" in its class'
            )
        if self.consensus.rounds and protocol.exact:
            yield f"consensus.rounds has no effect on {self._name}, which is exact"
        changed = self.consensus.changed_keys
        if self.users_classes:  # which may read any of these keys
            changed = [key for key in changed if key in ("neighbours", "step", "encoding")]
        for key in changed:
            if key in OPTIONAL_KEYS and key not in protocol.reads:
                yield f"consensus.{key} has no effect on {self._name}"
        is_averaged = not protocol.exact
        idle_keys = {
            "centre": not protocol.needs_centre,
            "neighbours": protocol.needs_centre,
            "max_rounds": not is_averaged or self.consensus.rounds,
            "warm_start": not is_averaged,
        }
        yield from (
            f"consensus.{k} has no effect on {self._name}" for k in changed if idle_keys.get(k)
        )
        if (idle := "encoding" if self.step else "step") in changed:
            yield f"consensus.{idle} has no effect on the payload {self.consensus.payload}"
        if self.consensus.warm_start and not self.consensus.starts_warm:
            yield "consensus.warm_start has no effect where fixed rounds are decoded"

    def versions(self) -> dict[str, str]:
        return PROTOCOLS.versions(self.consensus.protocol)
