"""A comparison's figures. Each family is a line, with its name beside it."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FixedLocator, LogLocator, NullFormatter, NullLocator

from distkkf.report.comparison import Entry, Mean, by_family, efficient, entries_of, on_same_probes
from distkkf.report.convergence import deviation_label, farthest_agent
from distkkf.report.line_labels import label_lines
from distkkf.report.scales import count_along_x, fit_scale
from distkkf.report.style import GREY, INK, Chart, colour_cycle, new_figure, plot_label
from distkkf.results import quantities as q
from distkkf.results.declarations import Quantity
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.sweep_table import Sweep
from distkkf.support.arrays import Floats

_MARKERS = "osD^v<>PX"
_RATIO_TICKS = (0.1, 0.5, 0.9, 0.99, 1, 1.01, 1.03, 1.1, 1.3, 2, 4, 10, 30, *np.logspace(2, 8, 7))
_LINEAR_EXCESS = 0.01  # the ratio's axis is linear this near to 1, and logarithmic beyond
_HEADROOM = 3  # the axis ends at this multiple of the worst family's least error
_MOST_PANELS = 4
_MOST_COST_RATIO = 2  # to probing every path, beyond which the total cost is not drawn
_HOLLOW: dict[str, Any] = {"linestyle": "none", "markerfacecolor": "white", "markeredgewidth": 0.6}
_STRESSED = {"linewidth": 2, "markersize": 5, "zorder": Line2D.zorder + 1}
_WIRE_BYTES = f"{q.WIRE_BYTES_PER_SLOT.axis_label}, without the probes"

Cost = Callable[[Entry], float]
Error = Callable[[Entry], Mean]
Looks = dict[str, dict[str, Any]]  # Matplotlib's properties of each family's line


def comparison_charts(sweep: Sweep) -> Iterator[Chart]:
    """Yield each figure that has something to show."""
    finished = entries_of(sweep)
    ranked = on_same_probes(finished)
    looks = _looks(finished)
    on_marks = _explain_marks(len(sweep.grid.seeds))
    if any(entry.wire_bytes for entry in ranked):
        yield from _ratio_charts(ranked, looks, on_marks)
    with_probes = [
        entry
        for entry in finished
        if entry.probe_bytes and entry.error_all_paths_ms2.value < np.inf
    ]
    if with_probes:
        yield _total_cost_chart(with_probes, looks, on_marks)
    # The entries are sorted by their bytes, so this keeps each family's dearest.
    traced = {entry.family: entry for entry in ranked if entry.cells.convergence_ms()}
    if traced:
        yield _convergence_chart(list(traced.values()), looks)
    metrics = [each for each in sweep.metrics if any(entry.mean(each) for entry in finished)]
    if metrics:
        yield _metrics_chart(finished, looks, metrics)


def _explain_marks(seeds: int) -> str:
    text = (
        "A line joins a family's efficient entries; a hollow point is one that its family beats "
        "at no more cost, and a dotted line one that costs nothing. The worst may lie above the "
        "plot. "
    )
    if seeds > 1:
        text += f"A point is the mean of {seeds} seeds, and a bar its 95 % interval."
    return text


def _looks(entries: list[Entry]) -> Looks:
    """A family looks the same in each figure. The user's come first, and stand out."""
    colours = colour_cycle()
    families = sorted(by_family(entries).values(), key=lambda members: not members[0].is_own)
    looks = {}
    for at, members in enumerate(families):
        look = {"color": colours[at % len(colours)], "marker": _MARKERS[at % len(_MARKERS)]}
        if members[0].is_own:
            look |= _STRESSED
        looks[members[0].family] = look
    return looks


def _ratio_charts(entries: list[Entry], looks: Looks, on_marks: str) -> Iterator[Chart]:
    """The error ratio against bytes, and against time."""
    caption = f"The agents' NMSPE over the centralized filter's, on the same probes. {on_marks}"
    # With more bytes of messages than this, it is cheaper to probe every path.
    break_even_bytes = entries[0].every_path_bytes - entries[0].probe_bytes
    on_grey = ""
    if break_even_bytes > 0:
        on_grey = " In the grey part, messages and probes cost more than probing every path."
    axes, lines = _draw_ratios(entries, looks, lambda entry: entry.wire_bytes)
    _finish_cost_axis(axes, lines, _WIRE_BYTES, "B", break_even_bytes)
    yield _chart("error-bytes", "Error against bytes", caption + on_grey, axes)

    axes, lines = _draw_ratios(entries, looks, lambda entry: entry.time_ms)
    _finish_cost_axis(axes, lines, "simulated time until all predict (ms)")
    yield _chart("error-time", "Error against time", caption, axes)


def _draw_ratios(entries: list[Entry], looks: Looks, cost: Cost) -> tuple[Axes, list[Line2D]]:
    """Return new axes with the error ratio against a cost, and the lines to be named."""
    axes = _new_axes(entries)
    axes.set_yscale("function", functions=(_height_of_ratio, _ratio_at_height))
    lines, (least, most) = _draw_families(axes, entries, looks, cost, lambda entry: entry.error)
    low, high = _height_of_ratio(np.array([min(least, 1), max(most, 1.1)]))
    margin = 0.06 * (high - low)
    limits = _ratio_at_height(np.array([low - margin, high + margin]))
    axes.set(ylim=limits, ylabel=q.NMSPE_RATIO.axis_label)
    axes.yaxis.set(major_locator=FixedLocator(_RATIO_TICKS), minor_locator=NullLocator())
    axes.yaxis.set_major_formatter("{x:,g}")
    lines.append(axes.axhline(1, color=INK, ls="--", lw=0.6, zorder=1, label="centralized"))
    return axes, lines


def _height_of_ratio(ratio: Floats) -> Floats:
    return np.arcsinh((ratio - 1) / _LINEAR_EXCESS)


def _ratio_at_height(height: Floats) -> Floats:
    return 1 + _LINEAR_EXCESS * np.sinh(height)


def _total_cost_chart(entries: list[Entry], looks: Looks, on_marks: str) -> Chart:
    """The error on all paths against the bytes of messages and probes together."""
    most_bytes = _MOST_COST_RATIO * max(entries[0].every_path_bytes, entries[0].total_bytes)
    shown = [entry for entry in entries if entry.is_own or entry.total_bytes <= most_bytes]
    axes = _new_axes(shown)
    lines, limits_ms2 = _draw_families(
        axes,
        shown,
        looks,
        cost=lambda entry: entry.total_bytes,
        error=lambda entry: entry.error_all_paths_ms2,
    )
    fit_scale(axes, "y", limits_ms2)
    axes.set_ylabel("squared error on all paths (ms²)")
    label = "bytes a slot: messages and probes"
    _finish_cost_axis(axes, lines, label, "B", shown[0].every_path_bytes)
    caption = (
        "The agents' mean squared error over all paths. A probed path counts as no error, "
        "though under some schemes only the agent that probed it knows its delay. In that "
        "sense probing every path has no error, and needs no message. Entries that cost "
        f"over {_MOST_COST_RATIO} times as much are left out, unless they are your own. {on_marks}"
    )
    return _chart("bill", "The whole bill", caption, axes)


def _convergence_chart(entries: list[Entry], looks: Looks) -> Chart:
    axes = _new_axes(entries)
    lines = []
    all_rounds = []
    all_deviations_ms = []
    for entry in entries:
        by_round_ms = entry.cells.convergence_ms()
        rounds = list(by_round_ms)
        deviations_ms = list(by_round_ms.values())
        lines += axes.plot(rounds, deviations_ms, label=_label(entry.name), **looks[entry.family])
        all_rounds += rounds
        all_deviations_ms += deviations_ms
    count_along_x(axes, "round", 0, max(all_rounds))
    fit_scale(axes, "y", all_deviations_ms)
    is_sample = any(entry.cells.convergence_is_sample for entry in entries)
    axes.set_ylabel(deviation_label(is_sample))
    axes.grid()
    label_lines(axes, lines)
    caption = (
        f"How far {farthest_agent(is_sample)} would have been from the reference, had it stopped "
        "at each round of one slot: the mean over the seeds, for each family's dearest entry."
    )
    return _chart("convergence", "Convergence by round", caption, axes)


def _metrics_chart(entries: list[Entry], looks: Looks, metrics: list[Quantity[Any]]) -> Chart:
    """A panel for each value that the nodes recorded, against the wire bytes."""
    shown = metrics[:_MOST_PANELS]
    figure = new_figure(0.3 + 2.2 * len(shown))
    lines_by_panel = {}
    for panel, metric in enumerate(shown, 1):
        axes = figure.add_subplot(len(shown), 1, panel, xlabel=_WIRE_BYTES)
        recorded = [entry for entry in entries if entry.mean(metric)]
        lines = []
        for family, members in by_family(recorded).items():
            wire_bytes = [entry.wire_bytes for entry in members]
            values = [entry.cells.mean(metric) or 0 for entry in members]
            lines += axes.plot(wire_bytes, values, label=_label(family), **looks[family])
        lines_by_panel[axes] = lines
        fit_scale(axes, "x", [entry.wire_bytes for entry in recorded])
        axes.set_ylabel(plot_label(metric.label, 36))
        axes.grid()
    for axes, lines in lines_by_panel.items():  # only now, since it fixes the layout
        label_lines(axes, lines)
    caption = "The mean, over agents, slots and seeds, of what the nodes recorded."
    if len(shown) < len(metrics):
        caption += " sweep.csv has the further values."
    return _chart("metrics", "Recorded values", caption, axes)


def _new_axes(entries: list[Entry]) -> Axes:
    """Axes that are tall enough for the names of the entries' families."""
    height_in = min(2.6 + 0.11 * len(by_family(entries)), 5.0)
    return new_figure(height_in).subplots()


def _draw_families(
    axes: Axes, entries: list[Entry], looks: Looks, cost: Cost, error: Error
) -> tuple[list[Line2D], tuple[float, float]]:
    """Draw error against cost. Return the lines to be named, and the range of errors to show."""
    lines = []
    least_errors = []  # of each line
    for family, members in by_family(entries).items():
        look = looks[family]
        free = [entry for entry in members if not cost(entry)]
        paid = [entry for entry in members if cost(entry)]
        for entry in free:  # a logarithmic axis has no place for 0, so these are level lines
            level = error(entry).value
            label = _label(entry.name)
            lines.append(axes.axhline(level, color=look["color"], linestyle=":", label=label))
            least_errors.append(level)
        if not paid:
            continue
        best = efficient(paid, cost, error)
        beaten = [entry for entry in paid if entry not in best]
        _draw_points(axes, beaten, cost, error, look | _HOLLOW)
        lines.append(_draw_points(axes, best, cost, error, look | {"label": _label(family)}))
        least_errors.append(error(best[-1]).value)
        for entry in best:
            _draw_interval(axes, cost(entry), error(entry), look["color"])
    lines.sort(key=lambda line: -line.get_zorder())  # the first names get the best places
    largest_error = max(error(entry).value for entry in entries)
    top = min(largest_error, _HEADROOM * max(least_errors))
    return lines, (min(least_errors), top)


def _draw_points(
    axes: Axes, entries: list[Entry], cost: Cost, error: Error, look: dict[str, Any]
) -> Line2D:
    costs = [cost(entry) for entry in entries]
    errors = [error(entry).value for entry in entries]
    [line] = axes.plot(costs, errors, **look)
    return line


def _draw_interval(axes: Axes, cost: float, error: Mean, colour: Any) -> None:
    if error.margin:
        low = max(error.value - error.margin, 0)
        high = error.value + error.margin
        axes.vlines(cost, low, high, color=colour, linewidth=0.6, alpha=0.35)


def _finish_cost_axis(
    axes: Axes, lines: list[Line2D], label: str, unit: str = "", break_even: float = 0
) -> None:
    """Scale the x axis and name the lines. Beyond `break_even`, probing every path is cheaper."""
    if break_even > 0:
        lines.append(axes.axvline(break_even, color=GREY, lw=0.8, label="probing every path"))
    axes.set(xscale="log", xlabel=label)
    axes.autoscale(axis="x")
    low, high = axes.get_xlim()
    axes.set_xlim(low, high)  # or the shading would widen the axis
    if break_even > 0:
        axes.axvspan(break_even, high, color=GREY, alpha=0.1, linewidth=0)
    ticks_in_a_decade = (1, 2, 5) if high < 100 * low else (1,)
    formatter: Any = EngFormatter(unit) if unit else "{x:,g}"
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axes.xaxis.set_major_formatter(formatter)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid()
    label_lines(axes, lines)


def _chart(name: str, title: str, caption: str, axes: Axes) -> Chart:
    return Chart(SWEEP_FIGURE.format(name), title, caption, cast(Figure, axes.figure))


def _label(name: str) -> str:
    return plot_label(name, most_characters=34)
