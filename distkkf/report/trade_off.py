"""Draws each family's error against a cost. Every entry is a point, and no point is cropped.

A few families share one panel. More get a panel each, with shared axes, since their curves would
hide each other. No name is written on a curve.
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, FixedLocator, NullLocator

from distkkf.report.comparison import Entry, Mean, by_family, efficient
from distkkf.report.scales import fit_scale
from distkkf.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    add_legend,
    colour_cycle,
    figure_width_in,
    legend_name,
    new_figure,
)
from distkkf.support.arrays import Floats

Cost = Callable[[Entry], float]
Look = dict[str, Any]  # Matplotlib's properties of a line

MOST_IN_ONE_PANEL = 4
_MARKERS = "osD^v<>PX"
_PANEL_WIDTH_IN = 1.55  # at least
_PANEL_HEIGHT_IN = 1.25
_TITLE_PT = 7
_TITLE_CHARACTERS_PER_IN = 15
_MOST_SHRINKING = 1.18  # of a long name, before it is broken
_LINEAR_EXCESS = 0.01  # the ratio's axis is linear this near to 1, and logarithmic beyond
# The ticks of a ratio, in the order in which they get room.
_RATIO_TICKS = (
    *(1, 1.1, 2, 10, 1.01, 0.9, 0.99, *10.0 ** np.arange(2, 300)),
    *(0.5, 1.3, 1.03, 4, 6, 0.1, 0.98, 0.97, 0.95),
)
_BEATEN: Look = {"linestyle": "none", "markerfacecolor": "white", "markeredgewidth": 0.7}
_ON_LINKS: Look = {"linestyle": (0, (3, 1.5)), "linewidth": 0.8, "marker": "x", "zorder": 1.8}
_FRONT: Look = {"color": "#bdbdbd", "linewidth": 1.5, "zorder": 1.5}
_CENTRALIZED: Look = {"color": INK, "linestyle": "--", "linewidth": 0.6, "zorder": 1.6}
_BASELINE: Look = {"color": INK, "linestyle": ":", "linewidth": 0.8, "zorder": 1.6}
_INTERVAL: Look = {"linewidth": 0.6, "alpha": 0.45}
_SHADE: Look = {"color": GREY, "alpha": 0.13, "linewidth": 0}


@dataclass(frozen=True)
class TradeOff:
    """What a figure sets against each other."""

    cost: Cost
    cost_label: str
    error: Callable[[Entry], Mean]
    error_label: str
    is_ratio: bool = True  # to the centralized filter's error
    cost_unit: str = ""  # for ticks such as "1 kB"
    link_cost: Cost | None = None  # the same cost, counted on every link crossed
    too_dear: tuple[float, str] | None = None  # the cost from which to shade, and the reason
    remark: Callable[[list[Entry]], str] = lambda family: ""  # under a family's name


def looks_of(entries: list[Entry]) -> dict[str, Look]:
    """Return each family's colour and marker, for figures in which families share a panel."""
    colours = colour_cycle()
    families = sorted(by_family(entries).values(), key=lambda members: not members[0].is_own)
    return {
        members[0].family: {
            "color": colours[at % len(colours)],
            "marker": _MARKERS[at % len(_MARKERS)],
        }
        for at, members in enumerate(families)
    }


def trade_off_figure(entries: list[Entry], view: TradeOff, looks: dict[str, Look]) -> Figure:
    """The families come in the order of `entries`."""
    families = by_family(entries)
    key: dict[str, Artist] = {}  # the legend's samples, by their words
    if len(families) <= MOST_IN_ONE_PANEL:
        figure = new_figure(2.7)
        axes = figure.subplots()
        axes.set(xlabel=view.cost_label, ylabel=view.error_label)
        for name, members in families.items():
            line = _draw_family(axes, members, view, looks[name], looks[name]["color"])
            key[_unique(legend_name(name, 34), key)] = line
        key |= _explain_marks(entries, view, GREY, GREY)
    else:
        baseline = _baseline(families, view)
        others = [entry for entry in entries if entry is not baseline]
        figure = _panel_for_each(by_family(others), view)
        key["entries of the family"] = Line2D([], [], color=BLUE, marker="o")
        if any(entry.is_own for entry in others):
            key["of your own family"] = Line2D([], [], color=RED, marker="o")
        key |= _explain_marks(others, view, BLUE, ORANGE)
        key["the best of all families"] = Line2D([], [], **_FRONT)
        if baseline:
            levels = [axes.axhline(view.error(baseline).value, **_BASELINE) for axes in figure.axes]
            key[f"{legend_name(baseline.family, 24)}, which costs nothing"] = levels[0]
    _finish_axes(figure.axes, entries, view)
    if view.is_ratio:
        key["centralized filter"] = Line2D([], [], **_CENTRALIZED)
    if view.too_dear and view.too_dear[0] < figure.axes[0].get_xlim()[1]:
        key[view.too_dear[1]] = Patch(**_SHADE)
    add_legend(figure, list(key.values()), list(key))
    return figure


def _baseline(families: dict[str, list[Entry]], view: TradeOff) -> Entry | None:
    """A family whose one entry costs nothing is a level in every panel, and needs no panel."""
    alone = (members[0] for members in families.values() if len(members) == 1)
    return next((entry for entry in alone if not view.cost(entry)), None)


def _unique(name: str, taken: dict[str, Artist]) -> str:
    """Two long names may be cut to the same."""
    return name if name not in taken else f"{name} ({len(taken) + 1})"


def _panel_for_each(families: dict[str, list[Entry]], view: TradeOff) -> Figure:
    columns = max(2, int((figure_width_in() - 0.4) / _PANEL_WIDTH_IN))
    rows = math.ceil(len(families) / columns)
    columns = math.ceil(len(families) / rows)
    figure = new_figure(0.35 + _PANEL_HEIGHT_IN * rows)
    characters = int(_TITLE_CHARACTERS_PER_IN * (figure_width_in() - 0.55) / columns)
    paid = [entry for members in families.values() for entry in members if view.cost(entry)]
    front = efficient(paid, view.cost, view.error)
    for at, (name, members) in enumerate(families.items()):
        axes = figure.add_subplot(rows, columns, at + 1)
        look = {"color": RED if members[0].is_own else BLUE, "marker": "o"}
        if front:
            axes.plot(*_points(front, view.cost, view), **_FRONT)
        _draw_family(axes, members, view, look, ORANGE)
        _add_title(axes, name, view.remark(members), characters)
        is_lowest = at + columns >= len(families)
        axes.tick_params(
            labelleft=at % columns == 0, labelbottom=is_lowest, length=2, labelsize=6.5
        )
    size_pt = axes.xaxis.label.get_fontsize()
    figure.supxlabel(view.cost_label, fontsize=size_pt)
    figure.supylabel(view.error_label, fontsize=size_pt)
    return figure


def _add_title(axes: Axes, name: str, remark: str, characters: int) -> None:
    """`characters` is how many fit across the panel."""
    longest = int(_MOST_SHRINKING * characters)
    lines = textwrap.wrap(legend_name(name, 2 * characters), longest) or [""]
    size_pt = _TITLE_PT * min(1, characters / max(1, *map(len, lines)))
    axes.set_title("\n".join(lines), fontsize=size_pt, pad=11 if remark else 3)
    if remark:
        look: Look = {"size": 6, "color": "#555555", "textcoords": "offset points"}
        axes.annotate(remark, (0, 1), (0, 3), "axes fraction", **look)


def _draw_family(
    axes: Axes, members: list[Entry], view: TradeOff, look: Look, link_colour: Any
) -> Line2D:
    """Return the line that stands for the family."""
    for entry in members:  # a logarithmic axis has no place for a cost of 0, so it is a level
        if not view.cost(entry):
            line = axes.axhline(view.error(entry).value, color=look["color"], linestyle=":")
    paid = [entry for entry in members if view.cost(entry)]
    if not paid:
        return line
    best = efficient(paid, view.cost, view.error)
    beaten = [entry for entry in paid if entry not in best]
    if beaten:
        axes.plot(*_points(beaten, view.cost, view), **(look | _BEATEN))
    [line] = axes.plot(*_points(best, view.cost, view), label=members[0].family, **look)
    if view.link_cost and any(entry.differs_on_links for entry in paid):
        on_links: Look = _ON_LINKS | {"color": link_colour, "markeredgewidth": 0.7}
        axes.plot(*_points(best, view.link_cost, view), label="_link bytes", **on_links)
        on_links["linestyle"] = "none"
        axes.plot(*_points(beaten, view.link_cost, view), **on_links)
    with_margin = [(view.cost(entry), *view.error(entry)) for entry in best]
    bars = [(x, max(y - margin, 0), y + margin) for x, y, margin in with_margin if margin]
    if bars:
        axes.vlines(*zip(*bars, strict=True), color=look["color"], **_INTERVAL)
    return line


def _points(entries: list[Entry], cost: Cost, view: TradeOff) -> tuple[list[float], list[float]]:
    return [cost(entry) for entry in entries], [view.error(entry).value for entry in entries]


def _explain_marks(
    entries: list[Entry], view: TradeOff, colour: str, link_colour: str
) -> dict[str, Artist]:
    key: dict[str, Artist] = {}
    paid = by_family(entry for entry in entries if view.cost(entry)).values()
    if any(len(efficient(members, view.cost, view.error)) < len(members) for members in paid):
        key["beaten in its family"] = Line2D([], [], color=colour, marker="o", **_BEATEN)
    if any(view.error(entry).margin for members in paid for entry in members):
        bar: Look = {"marker": "|", "markersize": 8, "markeredgewidth": 0.6, "linestyle": "none"}
        key["95 % interval"] = Line2D([], [], color=colour, **bar)
    if view.link_cost and any(entry.differs_on_links for entry in entries):
        key["in link bytes"] = Line2D([], [], color=link_colour, **_ON_LINKS)
    if not all(map(view.cost, entries)):
        key["costs nothing"] = Line2D([], [], color=colour, linestyle=":")
    return key


def _finish_axes(panels: list[Axes], entries: list[Entry], view: TradeOff) -> None:
    """Give all panels the same scales, which hold every point."""
    costs = [view.cost(entry) for entry in entries]
    if view.link_cost:
        costs += [view.link_cost(entry) for entry in entries if entry.differs_on_links]
    costs = [cost for cost in costs if cost] or [1.0]
    margin = max(max(costs) / min(costs), 10) ** 0.06
    left, right = min(costs) / margin, max(costs) * margin
    errors = [view.error(entry).value for entry in entries]
    is_small = len(panels) > 1
    most_ticks = 4 if is_small else max(4, round(figure_width_in()))
    for axes in panels:
        axes.set(xscale="log", xlim=(left, right))
        axes.xaxis.set_major_locator(FixedLocator(_cost_ticks(left, right, most_ticks)))
        formatter: Any = EngFormatter(view.cost_unit) if view.cost_unit else "{x:,g}"
        axes.xaxis.set_major_formatter(formatter)
        axes.xaxis.set_minor_locator(NullLocator())
        if view.is_ratio:
            _fit_ratios(axes, errors, least_gap=0.15 if is_small else 0.07)
        else:
            fit_scale(axes, "y", errors)
        if view.too_dear and view.too_dear[0] < right:
            axes.axvspan(max(view.too_dear[0], left), right, **_SHADE)
        axes.grid()


def _cost_ticks(left: float, right: float, most: int) -> list[float]:
    """Return round numbers for a logarithmic axis: the finest series that is not too many."""
    exponents = range(math.floor(math.log10(left)), math.ceil(math.log10(right)) + 1)
    for digits in range(1, 10), (1, 2, 5), (1, 3), (1,):
        ticks = [digit * 10.0**exponent for exponent in exponents for digit in digits]
        ticks = [tick for tick in ticks if left <= tick <= right]
        if len(ticks) <= most:
            break
    if len(ticks) < 2:
        return [float(f"{tick:.3g}") for tick in np.geomspace(left, right, 5)[[1, 3]]]
    return ticks[:: math.ceil(len(ticks) / most)]


def _fit_ratios(axes: Axes, ratios: list[float], least_gap: float) -> None:
    """`least_gap` is the room between two ticks, as a share of the axis."""
    axes.set_yscale("function", functions=(_height_of_ratio, _ratio_at_height))
    low, high = _height_of_ratio(np.array([min(*ratios, 1), max(*ratios, 1.1)]))
    margin = 0.08 * (high - low)
    axes.set_ylim(*_ratio_at_height(np.array([low - margin, high + margin])))
    ticks: dict[float, float] = {}  # by height
    for tick, height in zip(_RATIO_TICKS, _height_of_ratio(np.array(_RATIO_TICKS)), strict=True):
        has_room = all(abs(height - other) >= least_gap * (high - low) for other in ticks)
        if has_room and low - margin <= height <= high + margin:
            ticks[height] = tick
    axes.yaxis.set(major_locator=FixedLocator(sorted(ticks.values())), minor_locator=NullLocator())
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.axhline(1, **_CENTRALIZED)


def _height_of_ratio(ratio: Floats) -> Floats:
    return np.arcsinh((ratio - 1) / _LINEAR_EXCESS)


def _ratio_at_height(height: Floats) -> Floats:
    return 1 + _LINEAR_EXCESS * np.sinh(height)
