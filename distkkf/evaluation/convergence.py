"""Measures what each traced agent would have predicted after each round, against its filter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.evaluation.comparer import Comparer
from distkkf.results.convergence import ROW_FIELDS
from distkkf.scenario.schema import Scenario
from distkkf.schemes.checker import Partitions
from distkkf.schemes.report import Report
from distkkf.support.arrays import Mask

_SLOTS_TO_SETTLE = 10
_PREDICTIONS_AT_ONCE = 400


def traced_slot(scenario: Scenario) -> int:
    """Return the slot whose rounds are traced unasked: one in which the filter has settled."""
    settled = (scenario.model.training_slots or 0) + _SLOTS_TO_SETTLE
    return min(settled, (scenario.slots or 0) - 1)


def convergence_rows(
    slot: int, reports: dict[int, Report], partitions: Partitions, comparer: Comparer, checked: Mask
) -> NDArray[Any]:
    """Return a slot's rows of convergence.csv, by round and then by agent."""
    traced = sorted((number, me) for me, report in reports.items() for number in report.by_round)
    rows = []
    for first in range(0, len(traced), _PREDICTIONS_AT_ONCE):
        batch = traced[first : first + _PREDICTIONS_AT_ONCE]
        predictions = [reports[me].by_round[number] for number, me in batch]
        filters = [partitions.by_agent[me].unrounded for _, me in batch]
        deviations_ms, _ = comparer.compare(predictions, filters, checked)
        for (number, me), deviation_ms in zip(batch, deviations_ms, strict=True):
            rows.append((slot, number, me, deviation_ms, *reports[me].round_costs[number]))
    return np.array(rows, ROW_FIELDS)
