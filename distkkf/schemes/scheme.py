"""A scheme: what an agent does in a slot, and what the rest of distkkf may know about that."""

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, ClassVar, NamedTuple, get_args

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser
from distkkf.estimation.training.learning import Learning
from distkkf.scenario.options import Options, Promise, check_promise, parse_options
from distkkf.scenario.schema import ConsensusSettings, Delivery, SchemeSettings
from distkkf.schemes import node
from distkkf.schemes.agent import Agent
from distkkf.schemes.checker import Checker, DatagramChecker
from distkkf.schemes.context import NodeContext
from distkkf.support.arrays import Ints
from distkkf.support.errors import InputError, SettingsClash
from distkkf.support.plugins import users_classes

# The keys of [consensus] that hold for every scheme.
_GENERAL_KEYS = {"tolerance_ms", "neighbours", "nearest", "share_steps", "delivery"}
KEYS_BY_DELIVERY = {
    "reliable": {"acknowledge", "retries", "timeout_ms"},
    "datagram": {"interval_ms"},
}


class Sizes(NamedTuple):
    """How large a run is, for the estimate of its memory."""

    agents: int
    neighbour_pairs: int
    paths: int
    probes: int  # the most in a slot
    coordinates: int  # of the filter's state
    processes: int  # on this host
    covariance_entries: int  # coordinates² for a dense model, and far fewer for a structured one
    gain_columns: int  # held at once: one a probe for a dense model, and 1 for a structured one


class AsRun(NamedTuple):
    """A scheme as it turned out to run, where a user's protocol need not use every setting."""

    label: str
    promise: Promise
    warnings: list[str]


class Scheme:
    """A distributed filter: its `Node`, its settings, and what it promises.

    Subclass this, with a nested `Node`. docs/plugins.md describes what else may be declared.
    """

    promise: Promise = "near"
    delivery: Delivery = "reliable"
    Options: ClassVar[Any] = Options
    Node: ClassVar[Any] = node.Node
    candidates: ClassVar[Mapping[str, Sequence[Any]]] = {}
    """Values to try on the training slots, for each of these options that the user leaves out."""

    # The rest is for the built-in schemes.
    reads: frozenset[str] = frozenset()
    """Its further keys in [consensus]."""
    needs_centre = False
    """Whether it runs on a star around `consensus.centre`, not on the neighbour graph."""
    uses_timers = True
    """False if its nodes wait only for messages. Saying so only makes MPI quicker."""
    depends_on_order = False
    """Whether the order in which neighbours are heard can matter, even without timers."""
    step: float | None = None
    """How coarsely agents round what they share, if they do."""
    takes_one_way_links = False
    needs_dense_model: str | None = None
    """Why it cannot run on a structured model, if so. This starts with the key to change."""
    cannot_learn: str | None = "they share no one state that a new model could go on from"
    """Why its agents cannot fit the model themselves; None if they can."""
    holds_all_values = False
    """Whether agents that agree hold the same measured values, to the bit."""

    def __init__(self, settings: SchemeSettings, consensus: ConsensusSettings) -> None:
        check_promise(self.promise, type(self))
        if self.Node is node.Node:
            raise InputError(f"scheme.name: {type(self).__name__} needs a nested class Node")
        self.consensus = consensus
        self.options = parse_options(self.Options, settings.options, "scheme.options")
        if unknown := self.candidates.keys() - self.Options.model_fields.keys():
            name = min(unknown)
            raise InputError(f"{type(self).__name__}.candidates: there is no option {name!r}")
        self.label = settings.name.rpartition(":")[2]
        self._check_links()

    def _check_links(self) -> None:
        if self.delivery not in get_args(Delivery):
            raise InputError(f"{self.label}.delivery: it must be 'reliable' or 'datagram'")
        if self.consensus.delivery == "datagram" and self.delivery != "datagram":
            raise SettingsClash(
                f"consensus.delivery: {self.label} waits for each of its messages, so one that was "
                'lost would stop it; on datagrams use the scheme "epidemic", or "agreed-sum" with '
                "admm or push-sum"
            )
        if self.consensus.directed and not self.takes_one_way_links:
            raise SettingsClash(
                f"consensus.directed: {self.label} needs answers from its neighbours; "
                'consensus.protocol = "push-sum" does not'
            )

    @property
    def users_classes(self) -> list[type]:
        """The classes that it runs which are not distkkf's own."""
        return users_classes(type(self), self.Node)

    def check_model(self, model: Model, state: State) -> None:
        """Raise InputError if agents cannot run this model from this state."""

    def node(self, context: NodeContext) -> node.Node:
        return self.Node(context)

    def new_agent(self, context: NodeContext) -> Agent:
        return Agent(context, self.node(context), runs_plugin=bool(self.users_classes))

    def new_checker(self, acknowledges: bool, learning: Learning | None) -> Checker:
        return DatagramChecker() if self.delivery == "datagram" else Checker()

    def memory_bytes(self, sizes: Sizes) -> float:
        """Return about what all nodes hold together. By default, each runs one filter."""
        gains = 4 * sizes.coordinates * sizes.gain_columns
        return 8.0 * sizes.agents * (3 * sizes.covariance_entries + gains + 2 * sizes.paths)

    def memory_parts(self, sizes: Sizes) -> dict[str, float]:
        """Return that memory by the remedy that shrinks each part."""
        return {"use fewer agents or paths, or another scheme": self.memory_bytes(sizes)}

    def warnings(self) -> Iterator[str]:
        """Yield one for each setting that has no effect."""
        used = _GENERAL_KEYS | KEYS_BY_DELIVERY[self.delivery] | self.reads
        if self.consensus.neighbours == "star":
            used.add("centre")
        for key in self.consensus.changed_keys:
            if key not in used:
                yield f"consensus.{key} has no effect on {self.label}"

    def as_run(self, keys_read: Set[str]) -> AsRun:
        """`keys_read` are those of [consensus] that a user's protocol has been seen to use."""
        return AsRun(self.label, self.promise, [])

    def quantiser(self, model: Model, state: State, probes: Ints) -> Quantiser | None:
        """Return how agents that share this state round the next slot's values, if they do."""
        return None

    def versions(self) -> dict[str, str]:
        """Identify any plug-in that it uses itself."""
        return {}
