"""Draws a few named paths over time, each in a panel, with its interval and its probes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from distkkf.report.style import BLUE, GREY, INK, RED, new_figure, panels_across, plot_label
from distkkf.report.terms import Terms
from distkkf.support.arrays import Floats

MOST_SLOTS = 120  # that a panel resolves
_DELAYS = Terms()
_LAST_DATE_S = 2e11  # Matplotlib's dates end with the year 9999


class Series(NamedTuple):
    """One path's estimates, interval and probes over time, to be drawn in a panel."""

    name: str
    times: Floats
    measured_ms: Floats  # NaN where there was no probe
    delay_ms: Floats
    low_ms: Floats
    high_ms: Floats
    unprobed_ms: Floats | None = None  # the true delay where there was no probe
    alarm_times: Sequence[float] = ()
    remark: str = ""  # follows the name in the title


def series_figure(
    panels: Sequence[Series],
    step: float,
    is_dated: bool,
    estimate_label: str = "estimate",
    terms: Terms = _DELAYS,
) -> Figure:
    """Times are `step` apart. They are epoch seconds if `is_dated`, and else slots."""
    columns = min(len(panels), panels_across())
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(0.3 + 1.8 * rows)
    for at, series in enumerate(panels):
        axes = figure.add_subplot(
            rows, columns, at + 1, ylabel=plot_label(terms.label(terms.value), 30)
        )
        axes.set_title(plot_label(series.name, 48 - len(series.remark)) + series.remark)
        fits_calendar = 0 <= series.times[0] <= series.times[-1] < _LAST_DATE_S
        _draw(axes, series, step, is_dated and fits_calendar, estimate_label, terms)
    _add_shared_legend(figure)
    return figure


def _add_shared_legend(figure: Figure) -> None:
    """Explain each mark once, whichever panels have it."""
    by_label: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        by_label.update(zip(labels, handles, strict=True))
    columns = 2 * panels_across()
    figure.legend(by_label.values(), by_label.keys(), loc="outside upper left", ncols=columns)


def _draw(
    axes: Axes, series: Series, step: float, is_dated: bool, estimate_label: str, terms: Terms
) -> None:
    def on_axis(times: Any) -> Any:
        if not is_dated:
            return times
        return np.rint(1e3 * np.asarray(times)).astype("datetime64[ms]")

    # Each slot is a bar of its own width, so that one slot alone shows too.
    times = series.times
    edges = on_axis(np.column_stack([times - step / 2, times + step / 2]).ravel())
    low_ms = series.low_ms.repeat(2)
    high_ms = series.high_ms.repeat(2)
    axes.fill_between(
        edges, low_ms, high_ms, color=BLUE, alpha=0.22, linewidth=0, label="95 % interval"
    )
    axes.plot(edges, series.delay_ms.repeat(2), color=BLUE, linewidth=0.8, label=estimate_label)
    axes.plot(on_axis(times), series.measured_ms, ".", color=INK, label=terms.probe)
    if series.unprobed_ms is not None and np.isfinite(series.unprobed_ms).any():
        look: dict[str, Any] = {"color": GREY, "markersize": 2.5, "markeredgewidth": 0.6}
        label = f"true, but not {terms.probed}"
        axes.plot(on_axis(times), series.unprobed_ms, "x", label=label, **look)
    for time in series.alarm_times:
        if times[0] <= time <= times[-1]:
            axes.axvline(on_axis(time), color=RED, linewidth=0.8, zorder=1, label="alarm")
    if is_dated:
        locator = AutoDateLocator(tz="UTC", minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, "UTC"))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set_xlabel("time (UTC)" if is_dated else "slot")
