"""A scheme's checker says which centralized filter each agent must equal, and what faults excuse.

The observer runs it. No agent ever sees it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.estimation.probing.adaptive import Picks, ProbeMemory
from distkkf.estimation.probing.plan import ProbePlan
from distkkf.schemes.report import Report, Shortfall
from distkkf.support.arrays import Floats, Ints, Mask

_NOTHING_TAKEN = np.empty(0, int), np.empty(0)


@dataclass(frozen=True, eq=False)
class Partition:
    """A group of agents that are in touch, with the centralized filter on their measurements.

    The results and the manual call it a side.
    """

    unrounded: DeferredFilter  # on the values as they were measured
    as_sent: DeferredFilter  # on the values as the agents share them; the same unless they round
    absent: tuple[int, ...] = ()  # the agents that probes move away from
    memory: ProbeMemory | None = None  # of adaptive probing
    fair: Mask | None = None  # which of its last probes were not picked by values; None: all
    taken: tuple[Ints, Floats] = _NOTHING_TAKEN  # those probes, and the values that `as_sent` got


class Partitions(NamedTuple):
    """Which centralized filter goes with which agent, after one slot."""

    before: Partition  # that the leading one went on from
    leading: Partition  # the one with a majority, or else with the most agents
    by_agent: dict[int, Partition]  # of each running agent
    # Agents that cannot know that they are outside the leading one, such as one that was given
    # up after it had its sum. Each has the reason.
    apart: dict[int, str]


class ObservedSlot(NamedTuple):
    """What the observer knows of a slot."""

    slot: int
    delays_ms: Floats  # of every path
    probed: Ints  # by any agent, in rising order
    reports: dict[int, Report]

    def taken_ms(self, probes: Ints) -> Floats:
        """Return the delays of these paths, with NaN for those that no agent probed."""
        return np.where(np.isin(probes, self.probed), self.delays_ms[probes], np.nan)

    def claims(self) -> dict[int, Any]:
        return {me: report.claim for me, report in self.reports.items()}


class Circumstances(NamedTuple):
    """What injected faults did around one agent that has flagged its prediction."""

    had_fault: bool  # in this slot, a message was lost, or some agent was down or slow
    was_cut_off: bool  # it did without some agents, and a fault can have cut it off from them
    is_recovering: bool  # some agents were still cut off by a fault when the slot began
    was_degraded: bool  # in the last slot it was down, or flagged its prediction with an excuse
    deadline_ms: float | None  # `scheme.deadline_ms`


class CentralFilters(Protocol):
    """What the observer lends a checker."""

    plan: ProbePlan
    first: Partition  # as training ends

    def picks(self, slot: int, partition: Partition) -> Picks: ...

    def advance(
        self,
        partition: Partition,
        probes: Ints,
        values_ms: Floats,
        is_shared: bool = True,
        fair: Mask | None = None,
    ) -> Partition: ...


class Checker:
    """The rules by which a scheme's agents are judged. These are for reliable delivery.

    By default there is one centralized filter, on every value that any agent took.
    """

    chooses_probes = False
    """Whether it picks probes by a partition's covariance, as its agents then do by their own."""

    def follow(self, filters: CentralFilters, before: Partition, seen: ObservedSlot) -> Partitions:
        """Run the centralized filters for a slot. `before` led after the last one."""
        after = filters.advance(before, seen.probed, seen.delays_ms[seen.probed])
        return Partitions(before, after, dict.fromkeys(seen.reports, after), {})

    def excuses(self, report: Report, around: Circumstances) -> bool:
        """Whether a fault explains why this prediction is flagged."""
        if report.shortfall == Shortfall.ROUNDS:  # the protocol gave up by itself
            return False
        if around.was_cut_off:
            return True
        if math.isnan(report.agreed_at_ms):
            return self.excuses_no_answer(around)
        if around.deadline_ms and report.agreed_at_ms >= around.deadline_ms:
            return True
        if report.shortfall == Shortfall.EARLIER_VALUES and around.was_degraded:
            return True
        return around.had_fault and report.shortfall is not None

    def excuses_no_answer(self, around: Circumstances) -> bool:
        """Whether an agent may still be waiting when its time is up. Catching up takes time too."""
        return bool(around.deadline_ms) or around.had_fault or around.is_recovering

    def knows_partition_of(self, excused: Report) -> bool:
        """Whether an excused prediction can still be checked, against its own partition."""
        return True

    def accepts_all_flagged(self, any_message_arrived: bool) -> bool:
        """Whether a run can pass although every prediction was flagged."""
        return False


class DatagramChecker(Checker):
    """The rules for agents that send datagrams, and so predict from whatever has arrived."""

    def excuses_no_answer(self, around: Circumstances) -> bool:
        return around.had_fault  # it goes by the clock, so a deadline is no excuse

    def knows_partition_of(self, excused: Report) -> bool:
        return excused.claim is not None  # only the agent can say which values it holds

    def accepts_all_flagged(self, any_message_arrived: bool) -> bool:
        return any_message_arrived  # one agent that is down makes all others flag theirs
