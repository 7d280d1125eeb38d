"""Sees everything, and hands each slot to those that predict, check, score and record."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distkkf.estimation.filter.model import Model
from distkkf.evaluation.central import Central, CentralSlot, Measurements
from distkkf.evaluation.central_trace import TracedCentral
from distkkf.evaluation.comparer import Comparer
from distkkf.evaluation.convergence import convergence_rows
from distkkf.evaluation.path_blocks import PathBlocks
from distkkf.evaluation.recorder import Recorder
from distkkf.evaluation.reference import Reference
from distkkf.evaluation.scores import AgentScores, Scores
from distkkf.evaluation.tolerance_check import Deviations, ToleranceCheck, worst
from distkkf.runtime.driver import SlotResult
from distkkf.schemes.checker import Partitions
from distkkf.schemes.report import Report
from distkkf.support.arrays import Floats, Ints, Mask

_ALIKE_MS = 1e-6
_OTHER_SCORES = (
    "calibrated_50",
    "calibrated_95",
    "coverage_95",
    "forecast_nmspe",
    "forecast_nmspe_centralized",
    "forecast_coverage_95",
)
_STORED = ("reference", "central", "check", "scores", "recorder", "parameters", "remarks")


class _Slot(NamedTuple):
    """The truth and the reference in one slot, on every path."""

    delays_ms: Floats
    measured: Mask
    reference_ms: Floats
    variances_ms2: Floats

    @property
    def checked(self) -> Mask:
        """The unmeasured paths. If there is none, there would be nothing to check; then all."""
        return self.measured if self.measured.all() else ~self.measured


class Observer:
    """Runs beside the agents, and knows the true delays. Nothing flows from it back to them."""

    def __init__(
        self,
        model: Model,
        reference: Reference,
        central: Central | TracedCentral,
        check: ToleranceCheck,
        scores: Scores,
        recorder: Recorder,
        training_slots: int,
        blocks: PathBlocks,
    ) -> None:
        self.reference = reference
        self.central = central
        self.check = check
        self.scores = scores  # the agents'
        self.recorder = recorder
        self.parameters: dict[str, float] = {}  # that the protocol tuned
        self.remarks: Counter[str] = Counter()  # the slots in which an agent made each
        self._model = model
        self._training_slots = training_slots
        self._blocks = blocks
        self._comparer = Comparer(model, blocks)

    @property
    def slots_done(self) -> int:
        return self.recorder.slots_done

    def observe_training(self, measured_ms: Floats, delays_ms: Floats) -> None:
        """Take in a slot in which no agent runs. `measured_ms` is NaN where nothing was probed."""
        measured = ~np.isnan(measured_ms)
        is_kept = self.recorder.keeps_slot
        seen = Measurements(self.slots_done, measured_ms, measured, is_kept, has_agents=False)
        if central := self.central.observe(seen):
            slot = _Slot(delays_ms, measured, central.predicted_ms, central.variances_ms2)
            self._record(slot, measured, central)
        self.recorder.end_slot({"training": 1, "measured": measured.sum()})

    def observe(self, delays_ms: Floats, result: SlotResult, probed_ms: Floats) -> None:
        """Take in a slot that the agents have run. `probed_ms` is NaN where a probe is lost."""
        result = replace(result, reports=dict(sorted(result.reports.items())))
        number = self.slots_done
        if number == self._training_slots:
            self.scores.restart()
        partitions = self.reference.update(number, probed_ms, result)
        measured = self._mask(result.probed) & ~np.isnan(probed_ms)
        slot, central = self._predict_centrally(delays_ms, measured, partitions)

        errors_ms = slot.reference_ms - np.where(slot.measured, np.nan, delays_ms)
        row = self._check_and_score_agents(result, partitions, slot, errors_ms)
        self.scores.count_covered("coverage_95", errors_ms, slot.variances_ms2)
        rounds = convergence_rows(number, result.reports, partitions, self._comparer, slot.checked)
        self.recorder.put_convergence(rounds)
        self.remarks.update({text for report in result.reports.values() for text in report.remarks})
        self.remarks.update(set(partitions.apart.values()))

        if self.recorder.keeps_slot:
            self._record(slot, self._mask(partitions.leading.unrounded.observed()), central)
        row |= central.row
        row["training"] = number < self._training_slots
        row["measured"] = slot.measured.sum()
        self.recorder.end_slot(row, result)

    def results(self) -> tuple[dict[str, dict[str, float]], dict[str, float]]:
        """Return each measure of error by predictor, and the scores of intervals and forecasts."""
        central = self.central.scores()
        by_measure: dict[str, dict[str, float]] = {}
        for predictor, errors in (self.scores.measures() | central.by_predictor).items():
            for measure, error in errors.items():
                by_measure.setdefault(measure, {})[predictor] = error
        others = self.scores.others.means() | central.others
        return by_measure, {key: others[key] for key in _OTHER_SCORES if key in others}

    def memory(self) -> dict[str, Any]:
        """Return all that it has gathered, but for the recorder's arrays."""
        return {name: getattr(self, name) for name in _STORED}

    def recall(self, memory: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Go on from an earlier observer's memory. `arrays` is its result, or a later one."""
        blank = self.recorder
        for name in _STORED:
            setattr(self, name, memory[name])
        self.recorder.refill(blank, arrays)

    def _predict_centrally(
        self, delays_ms: Floats, measured: Mask, partitions: Partitions
    ) -> tuple[_Slot, CentralSlot]:
        is_kept = self.recorder.keeps_slot
        seen = Measurements(
            self.slots_done, delays_ms, measured, is_kept, True, partitions.leading.fair
        )
        leading = partitions.leading.unrounded
        variances_ms2 = self._blocks.variances_ms2(leading)
        if self.reference.is_complete:  # the two filters are the same, so only one of them runs
            central = self.central.observe(seen, leading, variances_ms2)
            assert central
            leading.note_prediction(central.prediction)
            return _Slot(delays_ms, measured, central.predicted_ms, central.variances_ms2), central
        central = self.central.observe(seen)
        assert central
        if variances_ms2 is None:
            variances_ms2 = leading.state().variances_ms2()
        return _Slot(delays_ms, measured, leading.delays_ms(), variances_ms2), central

    def _check_and_score_agents(
        self, result: SlotResult, partitions: Partitions, slot: _Slot, errors_ms: Floats
    ) -> dict[str, Any]:
        """`errors_ms` are the reference's, NaN where they are not scored. Return the figures."""
        reports = result.reports
        if not reports:
            self.scores.score_trends([], slot.delays_ms)
            nobody = Deviations(np.empty(0), np.empty(0))
            return self.check.check(self.slots_done, result, nobody, 0.0)

        predictions = [report.prediction for report in reports.values()]
        true = [partitions.leading.unrounded] * len(reports)
        from_true = self._comparer.compare(predictions, true, slot.checked, errors_ms)
        deviations = self._deviations(reports, partitions, slot, from_true.deviation_ms)
        largest_ms = np.fmax.reduce(np.abs([slot.delays_ms, slot.reference_ms]), None, initial=0)
        row = self.check.check(self.slots_done, result, deviations, largest_ms)
        row["deviation_ms"] = worst(from_true.deviation_ms)
        self._record_agents(reports, from_true.deviation_ms)
        if result.log:
            by_agent = dict(zip(reports, from_true.deviation_ms.tolist(), strict=True))
            self.recorder.put_final_deviations(result.log, by_agent)

        # Where all predict alike, one stands for all, which spares N × P numbers.
        are_alike = row["deviation_ms"] <= _ALIKE_MS * self.scores.scale_ms
        distinct = list(reports)[:1] if are_alike else list(reports)
        scores = self._agent_scores(reports, distinct, partitions, from_true.squared_ms2)
        row["nmspe_distributed"] = self.scores.score_agents(scores, slot.delays_ms, slot.measured)
        self.scores.score_trends(scores.trends, slot.delays_ms)
        return row | self.scores.add_metrics([report.metrics for report in reports.values()])

    def _deviations(
        self, reports: dict[int, Report], partitions: Partitions, slot: _Slot, from_true_ms: Floats
    ) -> Deviations:
        """Measure against the filters that round as the agents do. Mostly that is nothing new."""
        predictions = [report.prediction for report in reports.values()]
        leading = [partitions.leading.as_sent] * len(reports)
        own = [partitions.by_agent[me].as_sent for me in reports]
        from_leading_ms = from_true_ms
        if partitions.leading.as_sent is not partitions.leading.unrounded:
            from_leading_ms, _ = self._comparer.compare(predictions, leading, slot.checked)
        from_own_ms = from_leading_ms
        if own != leading:
            from_own_ms, _ = self._comparer.compare(predictions, own, slot.checked)
        return Deviations(from_leading_ms, from_own_ms, partitions.apart.keys())

    def _agent_scores(
        self,
        reports: dict[int, Report],
        agents: list[int],
        partitions: Partitions,
        squared_ms2: float,
    ) -> AgentScores:
        predictions_ms = (reports[me].prediction.delays_ms(self._model) for me in agents)
        trends = [
            (partitions.by_agent[me].unrounded.model, trend)
            for me in agents
            if (trend := reports[me].trend) is not None
        ]
        if len(trends) < len(agents):  # to score only some agents' forecasts could flatter them
            trends = []
        return AgentScores(squared_ms2, predictions_ms, 1 / len(agents), trends)

    def _record_agents(self, reports: dict[int, Report], deviations_ms: Floats) -> None:
        recorder = self.recorder
        up = list(reports)
        first = reports[up[0]]
        self.parameters = self.parameters or dict(first.parameters)
        status = [report.status for report in reports.values()]
        recorder.put_by_agent(up, deviation=deviations_ms, status=status)
        if recorder.keeps_predictions:
            predicted_ms = [report.prediction.delays_ms(self._model) for report in reports.values()]
            recorder.put_by_agent(up, predicted=predicted_ms)
        if first.uncertainty_ms is not None:
            intervals_ms = [report.uncertainty_ms for report in reports.values()]
            recorder.put_by_agent(up, agent_intervals=intervals_ms)

    def _record(self, slot: _Slot, counted: Mask, central: CentralSlot) -> None:
        """`counted` are the paths whose values the reference has used."""
        self.recorder.put(
            truth=slot.delays_ms,
            measured=slot.measured,
            counted=counted,
            reference=slot.reference_ms,
            std=np.sqrt(slot.variances_ms2),
            **central.arrays,
        )

    def _mask(self, paths: Ints) -> Mask:
        mask = np.zeros(self._model.paths, dtype=bool)
        mask[paths] = True
        return mask
