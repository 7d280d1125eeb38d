"""What an agent hands in at the end of a slot. Only the observer reads it."""

import math
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats


class Status(IntEnum):
    """What an agent says of its prediction. MINORITY and UNAGREED flag it as degraded."""

    AGREED = 0  # with more than half of all agents
    MINORITY = 1  # agreed, but with at most half of them
    UNAGREED = 2  # no agreement was reached, or a measurement is lacking
    DOWN = 3  # never said by an agent: the observer's entry for one that is not running


class Shortfall(Enum):
    """Why an agent that has an answer cannot vouch for it."""

    ROUNDS = auto()  # its protocol gave up, as at `consensus.max_rounds`
    VALUES = auto()  # a value of this slot is lacking, or rough
    EARLIER_VALUES = auto()  # only those of earlier slots are


class Prediction(NamedTuple):
    """An agent's prediction of every path, in whichever form is the shorter."""

    values: Floats  # in the coordinates of the run's model, or else `on_paths`
    on_paths: bool = False

    def delays_ms(self, model: Model) -> Floats:
        return self.values if self.on_paths else model.delays_ms(self.values)


class RoundCost(NamedTuple):
    """What an agent has spent from the slot's start to the end of a round."""

    wire_bytes: int
    time_ms: float


@dataclass(slots=True)
class Report:
    """One agent's account of one slot: its prediction, and how it got there."""

    prediction: Prediction = field(init=False)
    status: Status = Status.UNAGREED
    shortfall: Shortfall | None = None
    agreed_at_ms: float = math.nan  # NaN if the slot ended first
    awaited: tuple[int, ...] = ()  # whom it was then still waiting for
    absent: frozenset[int] = frozenset()  # the agents that it did without
    idle: bool = True  # with no timer set, and no message of its own still under way
    rounds: int | None = None
    trend: Floats | None = None  # for forecasts
    uncertainty_ms: Floats | None = None  # UNCERTAINTY_ROWS × P, if asked for
    claim: Any = None  # for the scheme's checker: which measurements are behind the prediction
    parameters: dict[str, float] = field(default_factory=dict)
    metrics: dict[str, list[float]] = field(default_factory=dict)
    by_round: dict[int, Prediction] = field(default_factory=dict)  # if the slot is traced
    round_costs: dict[int, RoundCost] = field(default_factory=dict)  # which the host adds later
    keys_read: set[str] = field(default_factory=set)  # of [consensus], by a user's protocol
    remarks: list[str] = field(default_factory=list)  # the run counts the slots that have each
