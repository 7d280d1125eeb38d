"""Why a run can fail, and the sentences that say so."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.results.failure_kind import FailureKind
from distkkf.scenario.schema import Scenario
from distkkf.schemes.report import Report, Shortfall, Status
from distkkf.support.text import listed, quoted

_ROUNDINGS_IN_A_SLOT = 1000  # a generous count of those that add up in one value


class Failure(NamedTuple):
    """The first reason for which a run has failed."""

    kind: FailureKind
    sentence: str
    names_max_rounds: bool = False


ALL_FLAGGED = Failure(
    FailureKind.ALL_FLAGGED, "no agent ever made a prediction that it did not flag as degraded"
)
NONE_EXACT = Failure(
    FailureKind.NONE_EXACT, "no prediction was within the tolerance of the reference"
)


def divergence(slot: int) -> Failure:
    return Failure(FailureKind.DIVERGENCE, f"the agents diverged from slot {slot} on")


class Explainer:
    """Works out from an agent's report what went wrong, and what its user can change."""

    def __init__(self, scenario: Scenario, model: Model, agents: Sequence[str]) -> None:
        self._scenario = scenario
        self._model = model
        self._agents = agents

    @property
    def gave_up(self) -> str:
        return f"gave up at consensus.max_rounds = {self._scenario.consensus.max_rounds:,}"

    @property
    def _has_own_step(self) -> bool:
        consensus = self._scenario.consensus
        return consensus.encoding == "coded" and consensus.precision_ms is not None

    def is_out_of_rounds(self, report: Report) -> bool:
        most_rounds = self._scenario.consensus.max_rounds
        return report.shortfall == Shortfall.ROUNDS and (report.rounds or 0) >= most_rounds

    def deadlock(self, slot: int, agent: int, report: Report) -> Failure:
        return Failure(
            FailureKind.DEADLOCK,
            f"in slot {slot}, deadlock: {quoted(self._agents[agent])} waits for "
            f"{self._awaited(report)}, and no message is under way",
        )

    def miss(
        self, slot: int, agent: int, report: Report, deviation_ms: float, largest_ms: float
    ) -> Failure:
        """`deviation_ms` is the slot's largest, and `largest_ms` the largest value so far."""
        sentence = f"in slot {slot}, {quoted(self._agents[agent])} {self._what_it_did(report)}"
        if self.is_out_of_rounds(report):
            sentence += f", as it {self.gave_up}"
        elif report.shortfall == Shortfall.ROUNDS and self._has_own_step:
            sentence += "; lower consensus.precision_ms, or fix consensus.rounds"
        elif not math.isnan(report.agreed_at_ms):
            sentence += self._rounding_hint(deviation_ms, largest_ms)
        return Failure(FailureKind.MISS, sentence, self.is_out_of_rounds(report))

    def _what_it_did(self, report: Report) -> str:
        if math.isnan(report.agreed_at_ms):
            limit = self._scenario.deadline_key
            return f"was still waiting for {self._awaited(report)} at the end of {limit}"
        if report.status == Status.UNAGREED and report.rounds is None:
            return "lacked a measurement, or was wrong for those that it held"
        if report.status == Status.UNAGREED:
            return f"stopped short of the tolerance after {report.rounds} rounds"
        if report.status == Status.MINORITY:
            return "was given up with no fault; raise consensus.timeout_ms or retries"
        return "was further from the reference than the tolerance"

    def _rounding_hint(self, deviation_ms: float, largest_ms: float) -> str:
        """Say so if the filter's own rounding errors can be this large.

        The gains lose about as many digits as a path's variance has more than a probe's noise.
        """
        rounding_ms = np.finfo(float).eps * largest_ms
        opening = ", which rounding in double precision can explain, as"
        if deviation_ms <= _ROUNDINGS_IN_A_SLOT * rounding_ms:
            return f"{opening} the values reach {largest_ms:.0e}; raise consensus.tolerance_ms"
        model = self._model
        variances_ms2 = model.path_variances(model.initial_covariance + model.spatial_noise)
        least_noise_ms2 = model.probe_noise_ms2[model.measurable].min()
        ratio = float(variances_ms2.max() / least_noise_ms2)
        if not deviation_ms <= ratio * rounding_ms:
            return ""
        remedy = "lower model.m0, or raise model.sigma2"
        if "model.file" in self._scenario.inputs:
            remedy = "lower the model's initial_covariance, or raise its probe_noise_ms2"
        return (
            f"{opening} the model's variances differ by a factor of {ratio:.0e}; {remedy} or "
            "consensus.tolerance_ms"
        )

    def _awaited(self, report: Report) -> str:
        return listed(self._agents[peer] for peer in report.awaited) or "a timer"
