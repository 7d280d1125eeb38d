"""The interface of a protocol: every agent brings a vector, and all leave with the sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distkkf.consensus.datagram import Iterate
from distkkf.network.neighbours import NeighbourGraph
from distkkf.scenario.options import Options, Promise, parse_options
from distkkf.scenario.schema import ConsensusSettings
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.support.errors import InputError
from distkkf.transport.coded import Coded
from distkkf.transport.encoding import ENCODINGS, Encoding
from distkkf.transport.mailbox import Conversation, Mailbox
from distkkf.transport.stream import Stream
from distkkf.transport.whole_numbers import WholeNumbers

# The keys of [consensus] that only some protocols use.
OPTIONAL_KEYS = ("rho", "penalties", "relaxation", "asynchronous", "finish")
# The filter remembers earlier slots' errors, so each slot may use only part of the tolerance.
SHARE_OF_TOLERANCE = 0.2
# Values that are passed on are rounded again at each hop, and the gains amplify that.
_PACKING_MARGIN = 1e-3
_STEP_FOR_TOLERANCE = 0.01


class Combinations(NamedTuple):
    """What an agent knows: `values` is `weights` times the agents' starting vectors."""

    weights: Floats  # a row for each combination, and a column for each member
    values: Floats


@dataclass(slots=True)
class Task:
    """One agent's part in one sum."""

    mailbox: Mailbox
    term: Floats
    """This agent's addend. For an exact protocol, NaN marks a lost probe and must spread."""
    entries: Callable[[Mask], Ints]
    """Where the terms of the agents in a mask can be other than zero."""
    start: Floats
    """Averages to the sum over all agents. Unused by exact protocols, as are the next two."""
    spread: float = 0.0
    """About how far `start` can be from the sum. All agents have the same figure."""
    effect_ms: Callable[[Floats], Floats] = lambda errors: np.abs(errors).max(axis=1)
    """For each row of errors in the sum, how far it would move a prediction. A seminorm."""
    origin: Floats | float = 0.0
    """A vector near the sum that all agents hold alike. To send the rest takes fewer bits."""
    on_round: Callable[[Floats], None] | None = None
    """Takes each round's estimate, if this slot's convergence is traced."""
    record: Callable[[str, float], None] = lambda name, number: None
    """Notes a measure of the protocol's own. The run reports its mean over agents and slots."""
    size: float = 0.0
    """For decoding: about the largest entry of any agent's `start`. All have the same figure."""
    combinations: Combinations | None = None
    """Set by a protocol that decodes after fixed rounds: all that this agent can know."""
    remarks: list[str] = field(default_factory=list)
    """What the protocol has to tell the user."""
    keys_read: set[str] = field(default_factory=set)
    """Collects the keys of [consensus] that a user's protocol is seen to use."""

    def record_round(self, estimate: Floats) -> None:
        """Note the total that this agent would end with, if the round just past were its last."""
        values = np.asarray(estimate)
        if values.shape != self.term.shape or values.dtype.kind not in "iuf":
            raise TypeError(
                "task.record_round takes this agent's estimate of the sum, which is numbers in the "
                f"term's shape, {self.term.shape}; it got {type(estimate).__name__} of shape "
                f"{values.shape}"
            )
        if self.on_round:
            self.on_round(values.astype(float))  # a copy, as the protocol may go on changing it


class Agreement(NamedTuple):
    """What one agent ends a protocol with."""

    total: Floats
    rounds: int
    reached: bool = True  # False: `total` is not known to be within the tolerance


class Protocol(ABC):
    """A way to agree on a sum over one graph.

    Agents may share an instance, so `run` keeps its state in local variables.
    """

    promise: ClassVar[Promise | None] = None
    """It hands terms on ("exact"), approaches the sum ("eventual"), or only comes "near"."""
    exact: ClassVar[bool] = True
    """Follows from `promise`. A class may set this in its place: false means "eventual"."""
    Options: ClassVar[Any] = Options
    reads: ClassVar[frozenset[str]] = frozenset()
    """Those of OPTIONAL_KEYS that it uses."""
    needs_centre: ClassVar[bool] = False
    """Whether it runs on a star around `consensus.centre`, not on the neighbour graph."""
    deliveries: ClassVar[frozenset[str]] = frozenset({"reliable"})
    """It needs `run` for "reliable", and `iterate` and `rate` for "datagram"."""
    takes_one_way_links: ClassVar[bool] = False
    involves_all: ClassVar[bool] = False
    """Whether an agent can finish only if every member has taken part."""
    ends_alike: ClassVar[bool] = False
    """Whether all agents end with the same total, to the bit."""
    has_rounds: ClassVar[bool] = True
    """False if it does not pass terms on, and yet has no rounds to fix or to limit."""
    depends_on_order: ClassVar[bool] = True
    """False if it never waits for just any neighbour. Saying so only makes MPI quicker."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "promise" in vars(cls):
            cls.exact = cls.promise in ("exact", None)
        elif "exact" in vars(cls):
            cls.promise = "exact" if cls.exact else "eventual"

    def __init__(self, graph: NeighbourGraph, settings: ConsensusSettings) -> None:
        self.graph = graph
        self.settings = settings
        self.options = parse_options(self.Options, settings.options, "consensus.options")
        self.compact = settings.payload == "innovations"
        """Whether terms are whole numbers, so short that every byte around them counts."""
        self.parameters: dict[str, float] = {}
        """What it tuned. Agents check that they have the same, and the summary shows it."""

    @cached_property
    def rate(self) -> float:
        """For one that converges: the factor by which a round is expected to shrink the error."""
        raise InputError(
            f"consensus.protocol: {type(self).__qualname__} needs a rate, which is a guess at the "
            "error's factor in a round; write `rate = 0.9` in its class"
        )

    @cached_property
    def encoding(self) -> Encoding:
        name = self.settings.encoding
        return Coded(self.precision_ms) if name == "coded" else ENCODINGS[name]

    @cached_property
    def precision_ms(self) -> float:
        """The step of the encoding "coded" in the last round."""
        return coded_step_ms(self.settings)

    @cached_property
    def _packing(self) -> Encoding | WholeNumbers:
        return WholeNumbers() if self.compact else self.encoding

    @classmethod
    def held_vectors(cls, agents: int, neighbour_pairs: int, terms: int) -> int:
        """Return how many vectors as long as a term all agents hold together.

        All terms, kept apart, take the room of `terms` such vectors. By default an agent holds a
        few of its own, and what it has heard from its neighbours or has yet to read.
        """
        return 12 * agents + 4 * neighbour_pairs

    @classmethod
    def uses_timers(cls, settings: ConsensusSettings) -> bool:
        """Whether it yields `Wait.TICK`. Saying so only makes MPI quicker."""
        return False

    @classmethod
    def is_cut_short(cls, settings: ConsensusSettings) -> bool:
        """Whether these settings free a protocol that converges from the tolerance."""
        return settings.rounds is not None

    @abstractmethod
    def run(self, task: Task) -> Conversation[Agreement]:
        """Play one agent's part, among at least two agents."""

    def iterate(self, agent: int, start: Floats) -> Iterate:
        """Return one agent's part in averaging over datagrams."""
        raise NotImplementedError(f"{type(self).__name__} does not run on datagrams")

    def stream(self, length: int) -> Stream:
        """Return a new stream, for the vectors that one agent sends round after round."""
        return Stream(self.encoding, length)

    def pack(self, values: Floats) -> bytes:
        """Encode values that are sent only once, finely enough for the tolerance."""
        precision = self.settings.tolerance_ms * _PACKING_MARGIN / len(self.graph)
        return self._packing.pack(values, precision)

    def unpack(self, body: bytes, count: int) -> Floats:
        return self._packing.unpack(body, count)

    def mask_of(self, agents: Sequence[int]) -> Mask:
        """Return the mask of `agents`, for `Task.entries`."""
        mask = np.zeros(len(self.graph.latency_ms), dtype=bool)
        mask[list(agents)] = True
        return mask


def coded_step_ms(settings: ConsensusSettings) -> float:
    """Return the finest step of the encoding "coded"."""
    return settings.precision_ms or _STEP_FOR_TOLERANCE * settings.tolerance_ms
