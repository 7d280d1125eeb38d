"""Keeps a run's table of slots, and its arrays: within a budget, by keeping every k-th slot."""

import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.estimation.monitoring.uncertainty import UNCERTAINTY_ROWS
from distkkf.evaluation.convergence import traced_slot
from distkkf.results.convergence import ROW_FIELDS, TABLE, Curves
from distkkf.results.messages import DEVIATION_FIELDS, DEVIATIONS, LANES, MESSAGES
from distkkf.runtime.driver import SlotResult
from distkkf.runtime.links.traffic import BY_AGENT, TOTALS, agent_load
from distkkf.runtime.message_log import MESSAGE_FIELDS, MessageLog
from distkkf.scenario.schema import Scenario
from distkkf.schemes.report import Status

Shapes = dict[str, tuple[tuple[int, ...], Any]]  # name: (one slot's shape, its blank value)

_COUNTS = ("slot", "training", "measured", "agents_up", "agents_degraded", "overrun")
TRAFFIC = (*TOTALS, "probe_bytes")
_BUSIEST = ("busiest_link_bytes", "busiest_agent_bytes")
_WHOLE_NUMBERS = (*_COUNTS, *TRAFFIC, *_BUSIEST)
_FIGURES = ("rounds", "deviation_ms", "unflagged_deviation_ms", "side_deviation_ms", "agree_ms")


class Recorder:
    """Collects what becomes slots.csv and results.npz. What is `put` goes to the current slot."""

    not_stored = ("_arrays",)  # in a checkpoint, as the partial result beside it has them

    def __init__(
        self,
        scenario: Scenario,
        paths: int,
        agents: int,
        links: int,
        predictors: Iterable[str],
        slot_by_slot: bool = False,
    ) -> None:
        """If it goes `slot_by_slot`, it has room for one, which `hand_over` must take away."""
        shapes = _shapes(scenario, paths, agents, links)
        self.stride = 1 if slot_by_slot else _stride(scenario, shapes)
        self.slots_done = 0
        self._slots_handed_over = 0
        self.agent_totals = np.zeros((agents, len(BY_AGENT)), dtype=np.int64)
        self._direction_totals = np.zeros((links, 2), dtype=np.int64)
        self._drop_totals = np.zeros((links, 2), dtype=np.int64)
        self._deadline_ms = scenario.deadline_ms
        self._probe_bytes = scenario.probing.bytes
        rows = 1 if slot_by_slot else math.ceil((scenario.slots or 0) / self.stride)
        self._arrays = {
            name: np.full((rows, *shape), blank) for name, (shape, blank) in shapes.items()
        }
        self._blanks = {name: blank for name, (_, blank) in shapes.items()}
        self._traced_slot = traced_slot(scenario)
        self._convergence: dict[str, NDArray[Any]] = {}  # of that slot
        self._convergence_slots = scenario.output.convergence_slots
        self._rounds = [np.empty(0, ROW_FIELDS)] if self._convergence_slots else []
        self.slots_without_rounds: list[int] = []
        self._message_slots = scenario.output.message_slots
        self._logs: dict[str, list[NDArray[Any]]] = {}  # the parts of each array
        if self._message_slots:
            self._logs[MESSAGES] = [np.empty(0, MESSAGE_FIELDS)]
            self._logs[LANES] = [np.empty(0, np.int64)]
            self._logs[DEVIATIONS] = [np.empty(0, DEVIATION_FIELDS)]
        figures = (*_FIGURES, *(f"nmspe_{name}" for name in predictors))
        self._blank_row = dict.fromkeys(_COUNTS, 0.0) | dict.fromkeys(figures, np.nan)
        self._blank_row |= dict.fromkeys((*TRAFFIC, *_BUSIEST), 0.0)
        self._columns = {name: array("d") for name in self._blank_row}

    @property
    def link_totals(self) -> NDArray[Any]:
        return self._direction_totals.sum(axis=1)

    @property
    def keeps_slot(self) -> bool:
        return self.slots_done % self.stride == 0

    @property
    def keeps_predictions(self) -> bool:
        return self.keeps_slot and "predicted" in self._arrays

    @property
    def _slots_held(self) -> int:
        return self.slots_done - self._slots_handed_over

    def hand_over(self) -> tuple[dict[str, float], dict[str, NDArray[Any]]]:
        """Return the one slot that it holds, as its row of the table and its arrays. Forget it."""
        row = {name: column.pop() for name, column in self._columns.items()}
        row |= {name: int(row[name]) for name in _WHOLE_NUMBERS}
        arrays = {}
        for name, values in self._arrays.items():
            arrays[name] = values[0].copy()
            values.fill(self._blanks[name])
        for name, parts in (self._logs | {TABLE: self._rounds}).items():
            if len(parts) > 1:  # the first part is empty
                arrays[name] = np.concatenate(parts)
                del parts[1:]
        self._slots_handed_over += 1
        return row, arrays

    def refill(self, blank: "Recorder", arrays: dict[str, NDArray[Any]]) -> None:
        """After a checkpoint: take a new recorder's arrays, and fill in the rows so far."""
        self._arrays = blank._arrays
        rows = math.ceil(self.slots_done / self.stride)
        for name, values in self._arrays.items():
            values[:rows] = arrays[name][:rows]

    def put(self, **rows: object) -> None:
        if self.keeps_slot:
            for name, row in rows.items():
                self._arrays[name][self._slots_held // self.stride] = row

    def put_by_agent(self, agents: list[int], **rows: object) -> None:
        if self.keeps_slot:
            for name, row in rows.items():
                self._arrays[name][self._slots_held // self.stride, agents] = row

    def put_convergence(self, rows: NDArray[Any]) -> None:
        """Take the rounds that were traced in this slot, if any."""
        if self.slots_done in self._convergence_slots:
            self._rounds.append(rows)
            if not len(rows):
                self.slots_without_rounds.append(self.slots_done)
        if self.slots_done == self._traced_slot and len(rows):
            self._convergence = Curves.of_rows(rows).to_arrays()
        if self.slots_done in self._message_slots:
            kept = rows[list(DEVIATION_FIELDS.names or ())]
            self._logs[DEVIATIONS].append(kept.astype(DEVIATION_FIELDS))

    def put_final_deviations(self, log: MessageLog, deviations_ms: dict[int, float]) -> None:
        """Take each agent's distance from the reference at the end of a logged slot."""
        rows = [
            (self.slots_done, 0, me, deviation_ms, log.agreed_at_ms[me])
            for me, deviation_ms in deviations_ms.items()
        ]
        self._logs[DEVIATIONS].append(np.array(rows, DEVIATION_FIELDS))

    def end_slot(self, row: dict[str, Any], result: SlotResult | None = None) -> None:
        """`result` is that of the agents, if they ran."""
        if result:
            if result.log:
                messages, lanes = result.log.table(self.slots_done)
                self._logs[MESSAGES].append(messages)
                self._logs[LANES].append(lanes)
            if not row["training"]:
                self.agent_totals += result.traffic.by_agent
                self._direction_totals += result.traffic.by_direction
                self._drop_totals += result.traffic.drops
            row = row | self._count_traffic(result) | self._count_time(result)
        for name in row:
            if name not in self._columns:  # a node has recorded a new measure of its own
                self._blank_row[name] = np.nan
                self._columns[name] = array("d", [np.nan] * self._slots_held)
        for name, value in (self._blank_row | {"slot": self.slots_done} | row).items():
            self._columns[name].append(float(value))
        self.slots_done += 1

    def table(self) -> dict[str, NDArray[Any]]:
        """Return the columns of slots.csv."""
        return {
            name: np.array(column[: self.slots_done], np.int64 if name in _WHOLE_NUMBERS else float)
            for name, column in self._columns.items()
        }

    def arrays(self) -> dict[str, NDArray[Any]]:
        kept = np.arange(0, self.slots_done, self.stride)
        by_slot = {name: array[: len(kept)] for name, array in self._arrays.items()}
        totals = {
            "agent_traffic_total": self.agent_totals,
            "link_traffic_total": self.link_totals,
            "direction_traffic_total": self._direction_totals,
            "direction_drops_total": self._drop_totals,
        }
        messages = {name: np.concatenate(parts) for name, parts in self._logs.items()}
        rounds = {TABLE: np.concatenate(self._rounds)} if self._rounds else {}
        return {"slot": kept} | by_slot | totals | self._convergence | rounds | messages

    def _count_traffic(self, result: SlotResult) -> dict[str, Any]:
        traffic = result.traffic
        by_link = traffic.by_link
        self.put(agent_traffic=traffic.by_agent, link_traffic=by_link)
        return dict(traffic.totals) | {
            "probe_bytes": len(result.probed) * self._probe_bytes,  # lost ones too
            "busiest_link_bytes": by_link.max(initial=0),
            "busiest_agent_bytes": agent_load(traffic.by_agent).max(),
        }

    def _count_time(self, result: SlotResult) -> dict[str, float]:
        reports = result.reports.values()
        if not reports:
            return {}
        time_ms = float(np.max([report.agreed_at_ms for report in reports]))
        if math.isnan(time_ms):
            return {"overrun": True, "agree_ms": self._deadline_ms}
        rounds = [report.rounds for report in reports if report.rounds is not None]
        return {
            "overrun": time_ms > self._deadline_ms,
            "agree_ms": result.agree_ms,
            "rounds": max(rounds, default=np.nan),
        }


def array_bytes(scenario: Scenario, paths: int, agents: int, links: int) -> int:
    shapes = _shapes(scenario, paths, agents, links)
    return math.ceil((scenario.slots or 0) / _stride(scenario, shapes)) * _slot_bytes(shapes)


def _shapes(scenario: Scenario, paths: int, agents: int, links: int) -> Shapes:
    shapes: Shapes = {
        "truth": ((paths,), np.nan),
        "measured": ((paths,), False),
        "counted": ((paths,), False),
        "reference": ((paths,), np.nan),
        "std": ((paths,), np.nan),
        **dict.fromkeys(UNCERTAINTY_ROWS, ((paths,), np.nan)),
        "deviation": ((agents,), np.nan),
        "status": ((agents,), np.int8(Status.DOWN)),
        "agent_traffic": ((agents, len(BY_AGENT)), 0),
        "link_traffic": ((links,), 0),
    }
    if scenario.output.forecast_slots:
        shapes["forecast"] = shapes["forecast_std"] = ((paths,), np.nan)
    if scenario.output.per_agent:
        shapes["predicted"] = ((agents, paths), np.nan)
    if scenario.output.agent_intervals:
        shapes["agent_intervals"] = ((agents, len(UNCERTAINTY_ROWS), paths), np.nan)
    return shapes


def _slot_bytes(shapes: Shapes) -> int:
    return sum(math.prod(shape) * np.array(blank).itemsize for shape, blank in shapes.values())


def _stride(scenario: Scenario, shapes: Shapes) -> int:
    rows = max(1, int(scenario.output.array_budget_mb * 1e6 // _slot_bytes(shapes)))
    return math.ceil((scenario.slots or 1) / rows)
