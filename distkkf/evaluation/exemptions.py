"""Decides which degraded predictions an injected fault explains.

A fault counts by what it did to messages and agents, and not by its place in the scenario. This
file follows those effects from slot to slot, and the scheme's checker says what they excuse.
"""

import math

from distkkf.runtime.driver import SlotResult
from distkkf.schemes.checker import Checker, Circumstances
from distkkf.schemes.report import Status


class FaultExemptions:
    """Remembers whom faults have disconnected from the others, as that can outlast the fault.

    An agent counts as disconnected if it was down, or had a message lost or noticeably late. That
    lasts through the next slot, and for as long as some agent still treats it as absent.
    """

    def __init__(self, checker: Checker, agents: int, deadline_ms: float | None) -> None:
        self._checker = checker
        self._agents = frozenset(range(agents))
        self._deadline_ms = deadline_ms
        # Both are as the last slot left them.
        self._disconnected: frozenset[int] = frozenset()
        self._degraded: frozenset[int] = frozenset()

    def excused_in(self, result: SlotResult) -> frozenset[int]:
        """Take in the next slot. Return the agents that flagged a prediction, and are excused."""
        reports, effects = result.reports, result.effects
        down = self._agents - reports.keys()
        disconnected = self._disconnected | effects.silenced | down
        flagged = {me: report for me, report in reports.items() if report.status != Status.AGREED}

        excused = set()
        for me, report in flagged.items():
            around = Circumstances(
                had_fault=bool(effects.lost or effects.slowed or down),
                was_cut_off=bool(
                    report.absent and (me in disconnected or report.absent & disconnected)
                ),
                is_recovering=bool(self._disconnected),
                was_degraded=me in self._degraded,
                deadline_ms=self._deadline_ms,
            )
            if self._checker.excuses(report, around):
                excused.add(me)

        still_disconnected = disconnected
        # An agent that is still waiting has not yet found out whom it lacks.
        if not any(math.isnan(report.agreed_at_ms) for report in flagged.values()):
            absences = {report.absent for report in reports.values()}
            still_disconnected = disconnected & frozenset().union(*absences)
        self._disconnected = effects.silenced | down | still_disconnected
        self._degraded = down | excused
        return frozenset(excused)
