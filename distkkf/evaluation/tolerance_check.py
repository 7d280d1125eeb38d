"""Holds the agents to what their scheme promises, and gives the run's verdict.

An agent's deviation is the largest |its ŷ - the centralized ŷ| over the unmeasured paths;
comparer.py subtracts them. The tolerance is `consensus.tolerance_ms`. A scheme's promise is one of

    exact       every deviation is within the tolerance, in every slot
    eventual    the same, in the last slot
    near        deviations are not checked

Faults can split the agents into partitions, each with a centralized filter. The leading one's is
the reference. With no fault there is one partition. An agent flags a prediction that it cannot
vouch for, and a fault may excuse that (exemptions.py). An excused prediction must still match its
own partition's filter. An unflagged prediction is called available.

Whatever the promise, a run fails if it deadlocks, diverges, or never has an agent available.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.evaluation import failures
from distkkf.evaluation.exemptions import FaultExemptions
from distkkf.evaluation.failures import Explainer, Failure
from distkkf.runtime.driver import SlotResult
from distkkf.scenario.schema import Scenario
from distkkf.schemes.checker import Checker
from distkkf.schemes.report import Report, Status
from distkkf.schemes.scheme import AsRun, Scheme
from distkkf.support.arrays import Floats
from distkkf.support.text import counted

# An agent that heard nothing is off by up to N times a delay. This many times that is a blow-up.
_DIVERGED = 100
_NOT_CHECKED = -np.inf  # in place of a deviation, so that it is never the largest


class Deviations(NamedTuple):
    """Each running agent's deviation in one slot, in the order of their reports."""

    from_leading_ms: Floats  # from the leading partition's filter
    from_own_ms: Floats  # from its own partition's
    apart: Collection[int] = ()  # agents that only have to match their own


class ToleranceCheck:
    """Takes each slot's deviations, and keeps the first failure of each kind."""

    def __init__(
        self,
        scenario: Scenario,
        scheme: Scheme,
        checker: Checker,
        model: Model,
        agents: Sequence[str],
    ) -> None:
        self._scheme = scheme
        self._checker = checker
        self._agents = len(agents)
        self._tolerance_ms = scenario.consensus.tolerance_ms
        self._exemptions = FaultExemptions(checker, len(agents), scenario.scheme.deadline_ms)
        self._explainer = Explainer(scenario, model, agents)

        self.deadlock: Failure | None = None
        self._divergence: Failure | None = None
        self._miss: Failure | None = None

        self._slots = 0
        self._slots_out_of_rounds = 0
        self._predictions = 0
        self._available = 0
        self._exact = 0
        self._any_message_arrived = False
        self._largest_delay_ms = 0.0
        self._keys_read: set[str] = set()

    def check(
        self, slot: int, result: SlotResult, deviations: Deviations, largest_delay_ms: float
    ) -> dict[str, float]:
        """Judge one slot, and return its figures."""
        self._slots += 1
        self._any_message_arrived |= bool(result.traffic.totals["delivered_bytes"])
        excused = self._exemptions.excused_in(result)
        reports = result.reports
        if not reports:
            return {}
        self._largest_delay_ms = max(self._largest_delay_ms, largest_delay_ms)
        flagged = self._count(reports.values(), deviations.from_leading_ms)
        self._check_for_divergence(slot, deviations.from_own_ms)
        self._check_for_deadlock(slot, reports)

        unknown = {me for me in excused if not self._checker.knows_partition_of(reports[me])}
        from_leading_ms = _without(
            deviations.from_leading_ms, reports, excused | {*deviations.apart}
        )
        from_own_ms = _without(deviations.from_own_ms, reports, unknown)
        self._check_for_miss(slot, reports, np.maximum(from_leading_ms, from_own_ms))
        return {
            "agents_up": len(reports),
            "agents_degraded": flagged,
            "unflagged_deviation_ms": worst(from_leading_ms[from_leading_ms != _NOT_CHECKED]),
            "side_deviation_ms": worst(from_own_ms[from_own_ms != _NOT_CHECKED]),
        }

    @property
    def failure(self) -> Failure | None:
        failure = self._first_failure()
        if failure and self._slots_out_of_rounds and not failure.names_max_rounds:
            return Failure(failure.kind, f"{failure.sentence}; agents {self._explainer.gave_up}")
        return failure

    @property
    def within_tolerance(self) -> bool | None:
        return None if self.as_run.promise == "near" else not self.failure

    @property
    def availability(self) -> float:
        return self._available / (self._agents * self._slots) if self._slots else math.nan

    @property
    def exact_share(self) -> float:
        """The share of all predictions, flagged or not, that are within the tolerance."""
        return self._exact / self._predictions if self._predictions else math.nan

    @property
    def as_run(self) -> AsRun:
        return self._scheme.as_run(self._keys_read)

    def warnings(self) -> list[str]:
        warnings = list(self.as_run.warnings)
        if self._slots_out_of_rounds:
            warnings.append(
                f"in {self._slots_out_of_rounds:,} of {counted(self._slots, 'slot')}, agents "
                f"{self._explainer.gave_up}, and flagged their predictions"
            )
        return warnings

    def _first_failure(self) -> Failure | None:
        has_tolerance = self.as_run.promise != "near"
        if self.deadlock or self._divergence:
            return self.deadlock or self._divergence
        if has_tolerance and self._miss:
            return self._miss
        may_flag_all = self._checker.accepts_all_flagged(self._any_message_arrived)
        if self.availability == 0 and not may_flag_all:
            return failures.ALL_FLAGGED
        if has_tolerance and self.exact_share == 0:
            return failures.NONE_EXACT
        return None

    def _count(self, reports: Collection[Report], deviations_ms: Floats) -> int:
        """Add the slot to the run's counts, and return how many predictions it has flagged."""
        flagged = [report for report in reports if report.status != Status.AGREED]
        self._predictions += len(reports)
        self._available += len(reports) - len(flagged)
        self._exact += int(np.count_nonzero(deviations_ms <= self._tolerance_ms))
        if any(map(self._explainer.is_out_of_rounds, flagged)):
            self._slots_out_of_rounds += 1
        for report in reports:
            self._keys_read |= report.keys_read
        return len(flagged)

    def _check_for_divergence(self, slot: int, deviations_ms: Floats) -> None:
        limit_ms = max(_DIVERGED * self._agents * self._largest_delay_ms, 1.0)
        if not self._divergence and worst(deviations_ms) > limit_ms:
            self._divergence = failures.divergence(slot)

    def _check_for_deadlock(self, slot: int, reports: dict[int, Report]) -> None:
        """An agent waits, nobody has anything left to do, and no fault keeps any of them apart."""
        waiting = [me for me, report in reports.items() if math.isnan(report.agreed_at_ms)]
        down = self._agents - len(reports)
        if waiting and all(each.idle and len(each.absent) == down for each in reports.values()):
            self.deadlock = self._explainer.deadlock(slot, waiting[0], reports[waiting[0]])

    def _check_for_miss(self, slot: int, reports: dict[int, Report], deviations_ms: Floats) -> None:
        if self._scheme.promise == "eventual":  # only the last slot counts
            self._miss = None
        if self._miss or not worst(deviations_ms) > self._tolerance_ms:
            return
        is_within = deviations_ms <= self._tolerance_ms  # a NaN is not
        agent = list(reports)[is_within.argmin()]
        self._miss = self._explainer.miss(
            slot, agent, reports[agent], worst(deviations_ms), self._largest_delay_ms or 1.0
        )


def _without(deviations_ms: Floats, agents: Collection[int], spared: Collection[int]) -> Floats:
    if not spared:
        return deviations_ms
    return np.where([me in spared for me in agents], _NOT_CHECKED, deviations_ms)


def worst(deviations_ms: Floats) -> float:
    """A prediction that is not a number is infinitely far off; no prediction gives NaN."""
    if not len(deviations_ms):
        return np.nan
    largest_ms = float(deviations_ms[deviations_ms.argmax()])  # which stops at a NaN
    return np.inf if math.isnan(largest_ms) else largest_ms
