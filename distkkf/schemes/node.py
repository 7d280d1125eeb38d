"""What a scheme's author sees. docs/plugins.md describes it, and agent.py runs it."""

import inspect
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.estimation.filter.model import Model
from distkkf.network.neighbours import NeighbourGraph
from distkkf.schemes.cache import Cache
from distkkf.schemes.context import CommonKnowledge, NodeContext
from distkkf.schemes.plugin_checks import as_metric, as_prediction
from distkkf.support.arrays import Floats, Ints, RandomStream, generator
from distkkf.transport.mailbox import Conversation, Mailbox

T = TypeVar("T")

GIVEN_EACH_SLOT = ("slot", "probes", "paths", "measured_ms")


class _Given(Generic[T]):
    """An attribute of a node that is read from its agent's context, and not kept on the node."""

    def __init__(self, name: str = "", on_class: Any = None) -> None:
        """`on_class` is an author's class attribute of that name. Only the class still shows it."""
        self._name = name
        self._on_class = on_class

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, node: "Node | None", owner: type) -> T:
        if node is None:
            return self._on_class
        return getattr(node._distkkf_context, self._name)


class Node(ABC):
    """What one agent does in a slot: it talks to its neighbours, and then predicts.

    Its attributes are the scheme's own. They last from slot to slot, but not through a crash.
    """

    me = _Given[int]()
    knowledge = _Given[CommonKnowledge]()
    options = _Given[Any]()
    model = _Given[Model]()
    filter = _Given[Filter]()
    graph = _Given[NeighbourGraph]()
    owner = _Given[Ints]()
    cache = _Given[Cache]()

    slot = _Given[int]()
    probes = _Given[Ints]()
    """Every path that some agent is to probe in this slot, in rising order."""
    paths = _Given[Ints]()
    """This agent's own among them."""
    measured_ms = _Given[Floats]()
    """The values of `paths`; NaN for a lost probe."""

    _distkkf_hidden: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        """Replace class attributes that would hide `me`, `slot` and the like, and note them."""
        super().__init_subclass__()
        for name in _GIVEN:
            if not isinstance(inspect.getattr_static(cls, name), _Given):
                setattr(cls, name, _Given(name, on_class=getattr(cls, name)))
                cls._distkkf_hidden |= {name}

    def __init__(
        self, context: NodeContext | None = None, *, seat: NodeContext | None = None
    ) -> None:
        """`seat` is another name for `context`."""
        context = context or seat
        if context is None:
            raise TypeError("Node.__init__ takes the context that your own __init__ is given")
        self._distkkf_context = context
        for name in vars(self).keys() & (_GIVEN - set(GIVEN_EACH_SLOT)):
            delattr(self, name)  # a placeholder that was set before this call
        self.state: State = context.knowledge.first_state
        self.rounds: int | None = None

    def __copy__(self) -> Self:
        """A copy keeps the values of the slot in which it was made."""
        copy = object.__new__(type(self))
        vars(copy).update({name: getattr(self, name) for name in GIVEN_EACH_SLOT}, **vars(self))
        return copy

    def choose_probes(self, slot: int) -> Ints:
        """Return the paths to probe. They must be this agent's own."""
        self._distkkf_context.paths = self.paths_of(self.me)
        return self.paths

    def talk(self, mailbox: Mailbox) -> Conversation[Any]:
        """Exchange this slot's messages, and return what `estimate` needs of them.

        If an agent fails, this starts again among the others. So it should change no state.
        """
        yield from ()

    @abstractmethod
    def estimate(self, heard: Any) -> State | Floats:
        """End the slot with a filter's state, or with every path's delay in ms.

        `heard` is what `talk` returned, or None if the slot ended first.
        """

    def paths_of(self, agent: int) -> Ints:
        """Return the paths that an agent is to probe in this slot."""
        return self._distkkf_context.paths_of(agent)

    def update_alone(self) -> State:
        """Return what `state` becomes with only this agent's own measurements."""
        return self.filter.update(self.filter.predict(self.state), self.paths, self.measured_ms)

    @cached_property
    def random(self) -> np.random.Generator:
        """Follows from the seed and the agent."""
        context = self._distkkf_context
        return generator(context.knowledge.seed, RandomStream.AGENTS, context.me)

    def record(self, name: str, number: float) -> None:
        """Note a measure of your own. The run reports its mean over agents and slots."""
        value = as_metric(name, number)
        self._distkkf_context.report.metrics.setdefault(name, []).append(value)

    def record_round(self, estimate: State | Floats) -> None:
        """Note what `estimate` would return after one more round, for the convergence plot."""
        context = self._distkkf_context
        if context.round_log:
            prediction = as_prediction(estimate, context.knowledge.model, is_round=True)
            context.round_log.add(prediction)


_GIVEN = {name for name, member in vars(Node).items() if isinstance(member, _Given)}
