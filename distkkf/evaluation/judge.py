"""Holds the agents to what their scheme promises, and says why a run failed.

An agent's deviation is the largest |its ŷ - the centralized ŷ| over the unmeasured paths;
comparer.py subtracts them. The tolerance is `consensus.tolerance_ms`. By the promise, every
deviation must be

    exact       within the tolerance in every slot
    eventual    within the tolerance in the last slot
    near        no tolerance

Faults can split agents into sides, each with a centralized filter; the leading side's is the
reference. With no fault there is one side. An agent flags a prediction that it cannot vouch for,
and a fault may excuse that (excuses.py). An unflagged prediction is available.

Whatever the promise, a run fails if it deadlocks, diverges, or never has an agent available. On
datagrams, one agent that is down makes all others flag their predictions. So there it is enough
that some message arrived. But a promise of a tolerance is never kept without one right prediction.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from distkkf.arrays import Floats
from distkkf.estimation.filter.model import Model
from distkkf.evaluation.excuses import Excuses
from distkkf.runtime.driver import SlotResult
from distkkf.scenario.options import Promise
from distkkf.scenario.schema import Scenario
from distkkf.schemes.report import Report, Shortfall, Status
from distkkf.schemes.scheme import AsRun, Scheme
from distkkf.text import counted, listed, quoted

# An agent that heard nothing is off by up to N times a delay. This many times that is a blow-up.
_DIVERGED = 100
_MAX_ROUNDS = "consensus.max_rounds"


class Judge:
    def __init__(
        self, scenario: Scenario, scheme: Scheme, model: Model, agents: Sequence[str]
    ) -> None:
        self.deadlock: str | None = None
        self._scenario, self._scheme, self._model, self._agents = scenario, scheme, model, agents
        self._keys_read: set[str] = set()
        self._slots_out_of_rounds = 0
        self._on_datagrams = scheme.delivery == "datagram"
        self._miss: str | None = None
        self._divergence: str | None = None
        self._slots = self._available = self._predictions = self._exact = 0
        self._excuses, self._ever_heard = Excuses(scenario, len(agents), self._on_datagrams), False
        self._largest_delay_ms = 0.0

    @property
    def as_run(self) -> AsRun:
        return self._scheme.as_run(self._keys_read)

    @property
    def _promise(self) -> Promise:
        return self.as_run.promise

    @property
    def availability(self) -> float:
        return self._available / (len(self._agents) * self._slots) if self._slots else math.nan

    @property
    def exact_share(self) -> float:
        """The share of all predictions, flagged or not, that are within the tolerance."""
        return self._exact / self._predictions if self._predictions else math.nan

    @property
    def failure(self) -> str | None:
        cause = self._cause_of_failure()
        if cause and self._slots_out_of_rounds and _MAX_ROUNDS not in cause:
            return f"{cause}; agents {self._gave_up}"
        return cause

    def warnings(self) -> list[str]:
        if not self._slots_out_of_rounds:
            return []
        slots = f"{self._slots_out_of_rounds:,} of {counted(self._slots, 'slot')}"
        return [f"in {slots}, agents {self._gave_up}, and flagged their predictions"]

    @property
    def _gave_up(self) -> str:
        return f"gave up at {_MAX_ROUNDS} = {self._scenario.consensus.max_rounds:,}"

    def _is_out_of_rounds(self, report: Report) -> bool:
        most_rounds = self._scenario.consensus.max_rounds
        return report.shortfall == Shortfall.ROUNDS and (report.rounds or 0) >= most_rounds

    def _cause_of_failure(self) -> str | None:
        none_available = "no agent ever made a prediction that it did not flag as degraded"
        miss = None if self._promise == "near" else self._miss
        cause = self.deadlock or self._divergence or miss
        useless = self.availability == 0 and not (self._on_datagrams and self._ever_heard)
        if not cause and useless:
            return none_available
        if not cause and self._promise != "near" and self.exact_share == 0:
            return "no prediction was within the tolerance of the reference"
        return cause

    @property
    def within_tolerance(self) -> bool | None:
        return None if self._promise == "near" else not self.failure

    def judge(
        self,
        slot: int,
        result: SlotResult,
        leading_ms: Floats,
        side_ms: Floats,
        size_ms: float,
        apart: Collection[int] = (),
    ) -> dict[str, float]:
        """Take each running agent's distance from the leading side's filter and from its own's.

        `size_ms` is the largest delay in the slot. Agents `apart` are held only to their own side.
        Return the slot's figures.
        """
        self._slots += 1
        with_excuse = self._excuses.take(result)
        self._ever_heard |= bool(result.traffic.totals["delivered_bytes"])
        reports = list(result.reports.values())
        if not reports:
            return {}
        self._keys_read.update(*(report.keys_read for report in reports))
        self._slots_out_of_rounds += any(map(self._is_out_of_rounds, reports))
        flagged = sum(report.status != Status.AGREED for report in reports)
        judged_ms = leading_ms
        if unjudged := with_excuse.union(apart):
            judged_ms = np.where([me in unjudged for me in result.reports], -np.inf, leading_ms)
        tolerance_ms = self._scenario.consensus.tolerance_ms
        self._predictions += len(reports)
        self._exact += int(np.count_nonzero(leading_ms <= tolerance_ms))
        self._available += len(reports) - flagged
        self._largest_delay_ms = max(self._largest_delay_ms, size_ms)

        limit_ms = max(_DIVERGED * len(self._agents) * self._largest_delay_ms, 1.0)
        if not self._divergence and worst(side_ms) > limit_ms:
            self._divergence = f"the agents diverged from slot {slot} on"
        stuck = [me for me, report in result.reports.items() if math.isnan(report.agreed_at_ms)]
        down = len(self._agents) - len(reports)
        if stuck and all(report.idle and len(report.absent) == down for report in reports):
            who, awaited = self._names(stuck[0], result.reports[stuck[0]])
            self.deadlock = (
                f"in slot {slot}, deadlock: {who} waits for {awaited}, and no message is under way"
            )
        if self._scheme.promise == "eventual":
            self._miss = None
        if self._on_datagrams:  # an agent that does not say what it holds has no side of its own
            silent = [me in with_excuse and r.claim is None for me, r in result.reports.items()]
            side_ms = np.where(silent, -np.inf, side_ms)
        held_ms = np.maximum(judged_ms, side_ms)
        if worst(held_ms) > tolerance_ms and not self._miss:
            missed = ~(held_ms <= tolerance_ms)
            agent, report = list(result.reports.items())[missed.argmax()]
            self._miss = f"in slot {slot}, {self._explain(agent, report)}"
            if not self._is_out_of_rounds(report) and not math.isnan(report.agreed_at_ms):
                self._miss += self._rounding_hint(worst(held_ms))
        return {
            "agents_up": len(reports),
            "agents_degraded": flagged,
            "unflagged_deviation_ms": worst(judged_ms[judged_ms != -np.inf]),
            "side_deviation_ms": worst(side_ms[side_ms != -np.inf]),
        }

    def _explain(self, agent: int, report: Report) -> str:
        who, awaited = self._names(agent, report)
        if math.isnan(report.agreed_at_ms):
            return (
                f"{who} was still waiting for {awaited} at the end of {self._scenario.deadline_key}"
            )
        if self._is_out_of_rounds(report):
            return (
                f"{who} stopped short of the tolerance after {report.rounds} rounds, as it "
                f"{self._gave_up}"
            )
        if report.status == Status.UNAGREED and report.rounds is None:
            return f"{who} lacked a measurement, or was wrong for those that it held"
        if report.status == Status.UNAGREED:
            return f"{who} stopped short of the tolerance after {report.rounds} rounds"
        if report.status == Status.MINORITY:
            return f"{who} was given up with no fault; raise consensus.timeout_ms or retries"
        return f"{who} was further from the reference than the tolerance"

    def _rounding_hint(self, deviation_ms: float) -> str:
        """Say so if the filter's own rounding errors can be as large as this deviation.

        The gains lose about as many digits as a path's variance has more than a probe's noise.
        """
        model = self._model
        variances_ms2 = model.path_variances(model.initial_covariance + model.spatial_noise)
        ratio = max(float(variances_ms2.max() / model.probe_noise_ms2.min()), 1.0)
        if deviation_ms > np.finfo(float).eps * ratio * self._largest_delay_ms:
            return ""
        return (
            f", which rounding in double precision can explain, as the model's variances differ by "
            f"a factor of {ratio:.0e}; lower model.m0, or raise model.sigma2 or "
            "consensus.tolerance_ms"
        )

    def _names(self, agent: int, report: Report) -> tuple[str, str]:
        awaited = listed(self._agents[peer] for peer in report.awaited)
        return quoted(self._agents[agent]), awaited or "a timer"


def worst(deviations_ms: Floats) -> float:
    """A prediction that is not a number is infinitely far off; no prediction gives NaN."""
    if not len(deviations_ms):
        return np.nan
    largest_ms = float(deviations_ms[deviations_ms.argmax()])  # which stops at a NaN
    return np.inf if math.isnan(largest_ms) else largest_ms
