"""The figure of a prediction: the paths of the latest alarms, and the least certain ones."""

import numpy as np

from distkkf.prediction.findings import Findings
from distkkf.report.path_series import MOST_SLOTS, Series, series_figure
from distkkf.report.style import Chart
from distkkf.results.folder import PATHS_FIGURE

_PANELS = 6
_ALARM_PANELS = 4


def paths_chart(findings: Findings) -> Chart:
    """Draw a path of each of the latest alarms, around it, and then the least certain ones."""
    panels = []
    for path, end in _panel_ends(findings).items():
        slots = slice(max(end - MOST_SLOTS, 0), end)
        panels.append(_series(findings, path, slots))
    latest = findings.stream.latest
    figure = series_figure(
        panels, latest.grid.step, is_dated=not latest.numbered, estimate_label=findings.best_column
    )
    if findings.shown.alarms:
        which = "A path of each of the latest alarms, around it, and then the least certain paths."
    else:
        which = "The least certain paths."
    caption = f"{which} The interval narrows where a probe arrived."
    return Chart(PATHS_FIGURE, "Paths over time", caption, figure)


def _panel_ends(findings: Findings) -> dict[int, int]:
    """Return the paths to draw, each with the slot that its panel ends before."""
    shown = findings.shown
    paths = findings.stream.paths
    index_of = {paths.name(path): path for path in range(len(paths.pairs))}
    slots = len(shown.times)
    ends: dict[int, int] = {}
    for alarm in reversed(shown.alarms[-_ALARM_PANELS:]):
        alarm_slot = int(np.searchsorted(shown.times, alarm.time))
        centred_end = max(alarm_slot + MOST_SLOTS // 2, MOST_SLOTS)
        ends.setdefault(index_of[alarm.path], min(centred_end, slots))
    for path in findings.least_certain[:_PANELS].tolist():
        if len(ends) < _PANELS:
            ends.setdefault(path, slots)
    return ends


def _series(findings: Findings, path: int, slots: slice) -> Series:
    shown = findings.shown
    name = findings.stream.paths.name(path)
    return Series(
        name=name,
        times=shown.times[slots],
        measured_ms=shown.layer_ms("measured_ms")[slots, path],
        delay_ms=shown.layer_ms(findings.best_column)[slots, path],
        low_ms=shown.layer_ms("low_ms")[slots, path],
        high_ms=shown.layer_ms("high_ms")[slots, path],
        alarm_times=[alarm.time for alarm in shown.alarms if alarm.path == name],
    )
