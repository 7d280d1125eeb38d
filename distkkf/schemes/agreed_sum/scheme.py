"""What the agreed sum declares. Most of it follows from its protocol, in [consensus]."""

from collections.abc import Collection, Iterator, Set

from distkkf.consensus.registry import PROTOCOLS
from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser, new_quantiser
from distkkf.estimation.training.learning import Learning
from distkkf.scenario.options import Promise, check_promise, parse_options
from distkkf.scenario.schema import ConsensusSettings, SchemeSettings
from distkkf.schemes.agent import Agent
from distkkf.schemes.agreed_sum.checked_protocol import PACK
from distkkf.schemes.agreed_sum.checker import OneStateChecker
from distkkf.schemes.agreed_sum.learning import Refit
from distkkf.schemes.agreed_sum.learning_checker import LearningChecker
from distkkf.schemes.agreed_sum.node import Method, SumNode
from distkkf.schemes.agreed_sum.paper import PaperNode
from distkkf.schemes.agreed_sum.partition_checker import PartitionChecker
from distkkf.schemes.agreed_sum.partitions import KeepToPartition
from distkkf.schemes.agreed_sum.unused_keys import READ_AS, unused_as_declared, unused_as_run
from distkkf.schemes.agreed_sum.variants import check_combination, node_for
from distkkf.schemes.checker import Checker
from distkkf.schemes.context import NodeContext
from distkkf.schemes.repair import Repair
from distkkf.schemes.scheme import KEYS_BY_DELIVERY, AsRun, Scheme, Sizes
from distkkf.schemes.steps import Step
from distkkf.support.arrays import Ints
from distkkf.support.plugins import users_classes
from distkkf.transport.mailbox import TAG_BYTES


class AgreedSum(Scheme):
    """The paper's scheme, with any protocol in the place of ADMM."""

    Node = PaperNode
    reads = frozenset(ConsensusSettings.model_fields).difference(*KEYS_BY_DELIVERY.values())
    takes_one_way_links = True  # variants.py says with which protocols

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        self.protocol = protocol = PROTOCOLS.find(consensus.protocol)
        self._name = consensus.protocol.rpartition(":")[2]
        self.delivery = consensus.delivery
        self._is_reliable = consensus.delivery == "reliable"
        super().__init__(settings, consensus)
        check_promise(protocol.promise or "exact", protocol)
        parse_options(protocol.Options, consensus.options, "consensus.options")
        check_combination(consensus, protocol, self._name)

        if consensus.payload == "innovations":
            self.step = consensus.step
        sends_values_as_they_are = (
            consensus.payload == "measurements" and consensus.encoding == "float64"
        )
        self.holds_all_values = protocol.exact and (sends_values_as_they_are or bool(self.step))
        self.method = Method(protocol, self.holds_all_values)
        self.needs_centre = protocol.needs_centre
        self.depends_on_order = protocol.depends_on_order
        self.uses_timers = not self._is_reliable or protocol.uses_timers(consensus)
        self.promise = self._promise(unused=())
        self.label = self._label(unused=())

        self.cannot_learn = None
        if not self._is_reliable:
            self.cannot_learn = "on datagrams they share no one state"
        elif self._decodes and consensus.rounds:
            self.cannot_learn = "after too few rounds to decode, each has a filter of its own"
            self.needs_dense_model = (
                "consensus.rounds: decoding part of a sum needs the covariance of all paths"
            )

    @property
    def _decodes(self) -> bool:
        is_asked = self.consensus.finish == "decode" and not self.step
        return is_asked and "finish" in self.protocol.reads

    def _promise(self, unused: Collection[str]) -> Promise:
        """A protocol that converges is held to the tolerance, unless its rounds are fixed."""
        is_cut_short = (
            self.protocol.promise == "eventual"
            and self.protocol.is_cut_short(self.consensus)
            and "rounds" not in unused
        )
        return "near" if self.protocol.promise == "near" or is_cut_short else "exact"

    def _label(self, unused: Collection[str], in_layers: bool = False) -> str:
        consensus = self.consensus
        label = f"{self._name} on {consensus.payload}"
        if self.step:
            label += f" at step {self.step:g}"
        elif in_layers:
            label += f" in layers of {consensus.encoding}"
        elif "encoding" not in unused:
            label += ", coded" if consensus.encoding == "coded" else f" in {consensus.encoding}"
        if consensus.penalties == "per-link" and "penalties" in self.protocol.reads:
            label += ", with a penalty for each link"
        if self._decodes and "finish" not in unused:
            label += ", to be decoded"
        if not self._is_reliable:
            label += ", by datagram"
        return label

    @property
    def users_classes(self) -> list[type]:
        return users_classes(type(self), self.protocol)

    def new_agent(self, context: NodeContext) -> Agent:
        node = node_for(self.consensus, self.protocol)(context, self.method)
        return Agent(
            context,
            node,
            self._steps_for(node) if isinstance(node, SumNode) else (),
            runs_plugin=bool(self.users_classes),
            tag_bytes=TAG_BYTES,
            mends_disagreements=bool(self.step),
        )

    def _steps_for(self, node: SumNode) -> list[Step]:
        knowledge = node.knowledge
        states_can_split = knowledge.timeouts or self.step or knowledge.learning
        if not states_can_split:
            return []
        steps = [Repair(node), KeepToPartition(node)]
        if knowledge.learning:  # last, as the slot's probes were chosen by the old model
            steps.append(Refit(node, knowledge.learning))
        return steps

    def new_checker(self, acknowledges: bool, learning: Learning | None) -> Checker:
        if not self._is_reliable:
            return super().new_checker(acknowledges, learning)
        if learning:
            return LearningChecker(learning, self.holds_all_values)
        return PartitionChecker() if acknowledges else OneStateChecker()

    def quantiser(self, model: Model, state: State, probes: Ints) -> Quantiser | None:
        prior_trend = model.carry_trend(state.trend)
        return new_quantiser(model, prior_trend, state.covariance, probes, self.consensus.step)

    def memory_parts(self, sizes: Sizes) -> dict[str, float]:
        consensus = self.consensus
        if consensus.payload == "d":
            length = sizes.paths  # of a term
            terms = min(sizes.agents, sizes.probes)
            remedy = 'set consensus.payload = "measurements" or "coordinates"'
        elif consensus.payload == "coordinates":
            length = min(sizes.probes, sizes.coordinates)
            terms = min(sizes.agents, sizes.probes)
            remedy = "lower probing.paths"
        else:
            length = sizes.probes
            terms = 1
            remedy = "lower probing.paths"
        vectors = self.protocol.held_vectors(sizes.agents, sizes.neighbour_pairs, terms)
        parts = {remedy: 8.0 * length * (vectors + 6 * sizes.processes * sizes.gain_columns)}

        gain_entries = (8 * sizes.coordinates + 5 * length) * sizes.gain_columns
        filter_bytes = 8.0 * (2 * sizes.covariance_entries + gain_entries)
        if not self._is_reliable:  # each agent has a filter of its own, and one more if in doubt
            parts['set consensus.delivery = "reliable"'] = 2 * sizes.agents * filter_bytes
        elif not consensus.share_steps:
            parts["set consensus.share_steps = true"] = sizes.agents * filter_bytes
        if consensus.payload == "coordinates":  # Σ's factor, and the decomposition
            parts[remedy] += 8.0 * sizes.processes * 8 * sizes.probes * length
        if consensus.rounds and consensus.finish == "decode":  # each agent has a filter of its own
            parts["leave consensus.rounds out"] = sizes.agents * filter_bytes
        return parts

    def warnings(self) -> Iterator[str]:
        protocol, consensus = self.protocol, self.consensus
        yield from super().warnings()
        if protocol.promise is None:
            yield (
                f"{self._name} declares no promise, so it is taken as exact; set promise = "
                '"exact", "eventual" or "near" in its class'
            )
        if not (self.users_classes and self._is_reliable):  # or else only the run can tell
            if consensus.rounds and protocol.exact:
                yield f"consensus.rounds has no effect on {self._name}, which is exact"
            for key in unused_as_declared(consensus, protocol):
                yield f"consensus.{key} has no effect on {self._name}"
        if protocol.needs_centre and "neighbours" in consensus.changed_keys:
            yield f"consensus.neighbours has no effect on {self._name}"
        unused_by_payload = "encoding" if self.step else "step"
        if unused_by_payload in consensus.changed_keys:
            yield f"consensus.{unused_by_payload} has no effect on the payload {consensus.payload}"
        if consensus.precision_ms and (consensus.encoding != "coded" or self.step):
            yield 'consensus.precision_ms has no effect unless the encoding is "coded"'
        if consensus.warm_start and not consensus.starts_warm:
            yield "consensus.warm_start has no effect where fixed rounds are decoded"

    def as_run(self, keys_read: Set[str]) -> AsRun:
        if not keys_read:  # the protocol is built in, or has not run yet
            return super().as_run(keys_read)
        unused = unused_as_run(self.consensus, self.protocol, keys_read)
        warnings = [
            f"consensus.{key} has no effect on {self._name}, which never reads {READ_AS[key]}"
            for key in unused
        ]
        encoding = self.consensus.encoding
        has_layers = encoding in ("float32", "delta8")
        in_layers = has_layers and PACK in keys_read and not self.protocol.exact
        if in_layers:
            warnings.append(
                f"consensus.encoding: {self._name} sends through pack, which keeps each value to "
                f"the tolerance; so it sends several layers of {encoding} where a built-in "
                "averaging sends one, as self.stream does"
            )
        return AsRun(self._label(unused, in_layers), self._promise(unused), warnings)

    def versions(self) -> dict[str, str]:
        return PROTOCOLS.versions(self.consensus.protocol)
