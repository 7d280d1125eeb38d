"""What the agreed sum declares. Most of it follows from its protocol, in [consensus]."""

from collections.abc import Iterator, Set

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
from distkkf.schemes.agreed_sum.checked_protocol import PACK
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
from distkkf.schemes.scheme import KEYS_BY_DELIVERY, AsRun, Scheme, Sizes
from distkkf.transport.mailbox import TAG_BYTES

_TO_BE_DECODED = ", to be decoded"
# The keys that are left to the protocol, and what it must read to be affected by each.
_READ_AS = {
    "rho": "self.settings.rho",
    "relaxation": "self.settings.relaxation",
    "finish": "self.settings.finish",
    "rounds": "self.settings.rounds",
    "max_rounds": "self.settings.max_rounds",
    "centre": "self.settings.centre",
    "encoding": "self.settings.encoding, or calls pack",
    "warm_start": "task.start",
}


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
            self.label += _TO_BE_DECODED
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
        consensus = self.consensus
        if not self._is_watched:
            for key in self._keys_unused_by_built_in():
                yield f"consensus.{key} has no effect on {self._name}"
        elif "neighbours" in consensus.changed_keys and protocol.needs_centre:
            yield f"consensus.neighbours has no effect on {self._name}"
        if not self._is_watched and consensus.rounds and protocol.exact:
            yield f"consensus.rounds has no effect on {self._name}, which is exact"
        unused_by_payload = "encoding" if self.step else "step"
        if unused_by_payload in consensus.changed_keys:
            yield f"consensus.{unused_by_payload} has no effect on the payload {consensus.payload}"
        if consensus.warm_start and not consensus.starts_warm:
            yield "consensus.warm_start has no effect where fixed rounds are decoded"

    @property
    def _is_watched(self) -> bool:
        """Whether only the run can show which keys its protocol uses."""
        return bool(self.users_classes) and self._is_reliable

    def _keys_unused_by_built_in(self) -> list[str]:
        protocol = self.protocol
        unused = {key: key not in protocol.reads for key in OPTIONAL_KEYS}
        unused["centre"] = not protocol.needs_centre
        unused["neighbours"] = protocol.needs_centre
        unused["max_rounds"] = protocol.exact or bool(self.consensus.rounds)
        unused["warm_start"] = protocol.exact
        return [key for key in self.consensus.changed_keys if unused.get(key)]

    def as_run(self, keys_read: Set[str]) -> AsRun:
        if not keys_read:  # the protocol is built in, or has not run yet
            return super().as_run(keys_read)
        consensus, label = self.consensus, self.label
        unread = self._keys_for_protocol() - keys_read
        warnings = [
            f"consensus.{key} has no effect on {self._name}, which never reads {_READ_AS[key]}"
            for key in consensus.changed_keys
            if key in unread
        ]
        in_encoding = f" in {consensus.encoding}"
        if "encoding" in unread:
            label = label.replace(in_encoding, "")
        elif PACK in keys_read and consensus.encoding != "float64" and not self.protocol.exact:
            label = label.replace(in_encoding, f" in layers of {consensus.encoding}")
            warnings.append(
                f"consensus.encoding: {self._name} sends through pack, which keeps each value to "
                f"the tolerance; so it sends several layers of {consensus.encoding} where a "
                "built-in averaging sends one"
            )
        if "finish" in unread:
            label = label.replace(_TO_BE_DECODED, "")
        is_held_to_tolerance = "rounds" in unread and self.protocol.promise != "near"
        return AsRun(label, "exact" if is_held_to_tolerance else self.promise, warnings)

    def _keys_for_protocol(self) -> set[str]:
        """Return the keys that are set, and that have an effect only if the protocol reads them."""
        consensus = self.consensus
        keys = _READ_AS.keys() & consensus.changed_keys
        if self.step:  # that has a warning of its own
            keys.discard("encoding")
        if self.protocol.needs_centre:
            keys.discard("centre")
        if consensus.max_rounds > ConsensusSettings().max_rounds:  # it lets a long loop go on
            keys.discard("max_rounds")
        return keys

    def versions(self) -> dict[str, str]:
        return PROTOCOLS.versions(self.consensus.protocol)
