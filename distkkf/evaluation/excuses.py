"""Says whose flag a fault can have caused.

A fault counts by what it did to messages and agents, and not by its place in the scenario.

- A sum that lacks some agents is excused if its agent or one of them was down, or had a message
  lost or noticeably late. That lasts through the next slot, and for as long as they stay apart.
- Running out of time is excused by `scheme.deadline_ms`, by a lost message, by an agent that was
  down or slow, or by the recovery from such a fault.
- On datagrams, a lack of values is excused by such a fault in this slot. A lack of only earlier
  values is also excused if the agent was excused or down in the last slot.
- A protocol that gave up, as at `consensus.max_rounds`, is never excused.
"""

import math

from distkkf.runtime.driver import SlotResult
from distkkf.scenario.schema import Scenario
from distkkf.schemes.report import Report, Shortfall, Status


class Excuses:
    def __init__(self, scenario: Scenario, agents: int, on_datagrams: bool) -> None:
        self._on_datagrams = on_datagrams
        self._agents, self._deadline_ms = frozenset(range(agents)), scenario.scheme.deadline_ms
        # From the last slot: agents that a fault can have parted from others, and that it left
        # without a right prediction.
        self._parted = self._degraded = frozenset[int]()

    def take(self, result: SlotResult) -> frozenset[int]:
        """Take in the next slot. Return the agents that flagged a prediction, and are excused."""
        reports, effects = result.reports, result.effects
        down = self._agents - reports.keys()
        parted = self._parted | effects.silenced | down
        had_fault = bool(effects.lost or effects.slowed or down)

        def is_excused(me: int, report: Report) -> bool:
            if report.shortfall == Shortfall.ROUNDS:
                return False
            if report.absent and (me in parted or report.absent & parted):
                return True
            if self._on_datagrams and math.isnan(report.agreed_at_ms):  # it should go by the clock
                return had_fault
            if self._deadline_ms and not report.agreed_at_ms < self._deadline_ms:
                return True
            if math.isnan(report.agreed_at_ms):  # catching up takes time, too
                return had_fault or bool(self._parted)
            if report.shortfall == Shortfall.EARLIER_VALUES and me in self._degraded:
                return True
            return had_fault and report.shortfall is not None

        flagged = {me: report for me, report in reports.items() if report.status != Status.AGREED}
        excused = frozenset(me for me, report in flagged.items() if is_excused(me, report))
        absent = frozenset[int]().union(*{report.absent for report in reports.values()})
        is_waiting = any(math.isnan(report.agreed_at_ms) for report in flagged.values())
        lasting = parted if is_waiting else absent & parted
        self._parted, self._degraded = effects.silenced | down | lasting, excused | down
        return excused
