"""Draws a sweep's figures against one another: a series for each group, and bars over seeds."""

import math
import os
from collections import defaultdict
from itertools import chain
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from distkkf.report.scales import count_along_x, fit_scale
from distkkf.report.style import (
    GREY,
    Chart,
    add_legend,
    colour_cycle,
    figure_width_in,
    new_figure,
    panels_across,
    plot_label,
)
from distkkf.results.declarations import Quantity
from distkkf.results.sweep_table import Setting, as_text, is_number
from distkkf.scenario.schema import PLUGIN_KEYS
from distkkf.support.text import counted, listed

_MARKERS = "os^Dv<>PX*"
_DASHES = ("-", "--", ":", "-.")
_MOST_SERIES = 24
_MOST_MARKS = 25
_LEVEL_RATIO = 1.001  # values within this factor of each other are drawn as one level
_LEGEND_CHARACTERS_PER_IN = 16.5
_PANEL_IN = 2.3
# As the last part of a key:
_SAY_LITTLE = ("name", "file")
_MISLEAD = ("bytes", "paths", "paths_per_node")  # they are only those of the measurements

Groups = dict[tuple[str, ...], list[Setting]]  # by the values of the keys that they share
Line = tuple[tuple[Any, ...], tuple[Any, ...]]  # its x values and its y values


class Axis(NamedTuple):
    """What an axis of a sweep's figure shows: a varied key, or a result of the cells."""

    quantity: Quantity[Any]
    centralized: Quantity[Any] | None = None  # the same result of the centralized filter
    is_linear: bool = False  # however widely it ranges

    @classmethod
    def of_key(cls, key: str, label: str = "", is_linear: bool = False) -> Self:
        return cls(Quantity(key, label or key_name(key)), is_linear=is_linear)

    @property
    def name(self) -> str:
        return self.quantity.name

    @property
    def label(self) -> str:
        return (
            plot_label(self.quantity.axis_label, 60) if self.quantity.unit else self.quantity.label
        )

    def of(self, setting: Setting) -> list[float]:
        """Return a key's one value, or a result's value for each seed."""
        if self.name in setting.values:
            return [setting.values[self.name]]
        return setting.over_seeds(self.quantity)


def group(settings: list[Setting], keys: list[str]) -> Groups:
    """Put together the settings that have the same values for these keys."""
    groups = defaultdict(list)
    for setting in settings:
        groups[tuple(as_text(setting.values[key]) for key in keys)].append(setting)
    return groups


def series_chart(
    name: str,
    title: str,
    settings: list[Setting],
    x: Axis,
    ys: list[Axis],
    by: list[str],
    along: list[str],
) -> Chart:
    """Draw a panel for each of `ys`. Series differ in the keys `by`, their points in `along`."""
    every_group = group(settings, by)
    groups = dict(list(every_group.items())[:_MOST_SERIES])
    looks = _looks(list(groups), joined=bool(along))
    columns = min(panels_across(), len(ys))
    rows = math.ceil(len(ys) / columns)
    figure = new_figure(_PANEL_IN * rows)
    for at, y in enumerate(ys):
        letter = f"({ascii_lowercase[at]})" if len(ys) > 1 else ""
        axes = figure.add_subplot(rows, columns, at + 1, title=letter)
        _draw_panel(axes, groups, looks, x, y, along)
    if by:
        legend_title, labels = series_names(by, groups)
        add_legend(figure, [Line2D([], [], **look) for look in looks], labels, legend_title)

    sentences = []
    if along and x.name not in along:
        sentences.append(f"Points on a line differ in {', '.join(along)}.")
    if len(settings[0].outcomes) > 1:
        sentences.append("A point is the mean over the seeds that finished; bars give their range.")
    else:
        sentences.append("A point is one run.")
    if len(groups) < len(every_group):
        sentences.append(f"The first {len(groups)} of {len(every_group):,} series are shown.")
    sentences += _on_missing_points(groups, x, ys)
    return Chart(name, title, " ".join(sentences), figure)


def _on_missing_points(groups: Groups, x: Axis, ys: list[Axis]) -> list[str]:
    """Say which settings lack a figure, as where a run failed or diverged."""
    sentences = []
    for y in ys:
        missing = {
            ", ".join(name): count
            for name, settings in groups.items()
            if (count := sum(not (x.of(setting) and y.of(setting)) for setting in settings))
        }
        if missing:
            whose = f" of {listed(missing)}" if any(missing) else ""
            points = counted(sum(missing.values()), "point")
            lack = f"for lack of a finite {y.quantity.label}"
            sentences.append(f"Not drawn, {lack}: {points}{whose}.")
    return sentences


def _looks(names: list[tuple[str, ...]], joined: bool) -> list[dict[str, Any]]:
    """The first key picks the colour, and the others the marker and the dashes."""
    firsts = list(dict.fromkeys(name[:1] for name in names))
    rests = list(dict.fromkeys(name[1:] for name in names))
    colours = colour_cycle()
    looks = []
    for name in names:
        # When the colours run out they are used again, with other shapes.
        reuses, colour = divmod(firsts.index(name[:1]), len(colours))
        shape = rests.index(name[1:]) + reuses * len(rests)
        marker = shape if len(rests) > 1 else colour + reuses
        looks.append(
            {
                "color": colours[colour],
                "marker": _MARKERS[marker % len(_MARKERS)],
                "linestyle": _DASHES[shape % len(_DASHES)] if joined else "none",
                # Hollow and of different sizes, so that equal results do not hide each other.
                "markerfacecolor": "none",
                "markersize": 7.5 - 4.5 * colour / min(len(firsts), len(colours)),
            }
        )
    return looks


def _draw_panel(
    axes: Axes,
    groups: Groups,
    looks: list[dict[str, Any]],
    x: Axis,
    y: Axis,
    along: list[str],
) -> None:
    # A line follows a numeric key, even where x is a result and doubles back.
    any_setting = next(iter(groups.values()))[0]
    follows_key = bool(along) and is_number(any_setting.values[along[0]])
    order = Axis.of_key(along[0]) if follows_key else x
    every_x: list[float] = []
    every_y: list[float] = []
    central_lines: set[Line] = set()
    for settings, look in zip(groups.values(), looks, strict=True):
        known = [setting for setting in settings if x.of(setting) and y.of(setting)]
        if not known:
            continue
        known.sort(key=lambda setting: order.of(setting)[0])
        xs = [x.of(setting) for setting in known]
        ys = [y.of(setting) for setting in known]
        x_means, x_bars = _means_and_bars(xs)
        y_means, y_bars = _means_and_bars(ys)
        axes.errorbar(
            x_means,
            y_means,
            xerr=x_bars,
            yerr=y_bars,
            markevery=math.ceil(len(known) / _MOST_MARKS),
            elinewidth=0.7,
            markeredgewidth=0.8,
            **look,
        )
        every_x += chain.from_iterable(xs)
        every_y += chain.from_iterable(ys)
        if y.centralized:
            central = tuple(setting.mean(y.centralized) for setting in known)
            if all(central):
                central_lines.add((tuple(x_means), central))
    every_y += _draw_centralized(axes, sorted(central_lines))
    if x.is_linear:
        count_along_x(axes, x.label, 0, max(every_x))
    else:
        fit_scale(axes, "x", every_x)
    fit_scale(axes, "y", every_y)
    axes.set(xlabel=x.label, ylabel=y.label)
    axes.grid()


def _draw_centralized(axes: Axes, lines: list[Line]) -> list[float]:
    """Draw the centralized filter's error, as one level if it is constant. Return its values."""
    values = [value for _, ys in lines for value in ys]
    look: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.8, "zorder": 1}
    if not values:
        return []
    if max(values) <= _LEVEL_RATIO * min(values):
        drawn = axes.axhline(values[0], **look)
    else:
        for xs, ys in lines:
            [drawn] = axes.plot(xs, ys, marker="_", **look)
    axes.legend([drawn], ["centralized"], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return values


def _means_and_bars(points: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's mean, and how far its values reach below and above that."""
    low = np.array([min(values) for values in points])
    mean = np.array([np.mean(values) for values in points])
    high = np.array([max(values) for values in points])
    return mean, np.array([mean - low, high - mean]).clip(min=0)


def key_name(key: str) -> str:
    """Shorten a scenario's key for a figure: "consensus.relaxation" is "relaxation"."""
    section, _, name = key.rpartition(".")
    if name in _MISLEAD:
        return key
    return section if name in _SAY_LITTLE and section else name


def series_names(by: list[str], groups: Groups) -> tuple[str, list[str]]:
    """Return the legend's title, and each series' values. Nothing is shortened into ambiguity."""
    keys = [key_name(key) for key in by]
    line_characters = int(_LEGEND_CHARACTERS_PER_IN * figure_width_in())
    value_characters = max(12, (line_characters - 15) // len(by))
    values_by_key = map(_shortened, by, zip(*groups, strict=True))
    labels = [
        ", ".join(plot_label(value, value_characters) for value in values)
        for values in zip(*values_by_key, strict=True)
    ]
    return ", ".join(keys if len(set(keys)) == len(keys) else by), labels


def _shortened(key: str, values: tuple[str, ...]) -> list[str]:
    """Shorten plug-ins to their classes, and files to the part in which they differ."""
    classes = [value.rpartition(":")[2] for value in values]
    if key in PLUGIN_KEYS and len(set(classes)) == len(set(values)):
        return classes
    if not all(Path(value).is_absolute() for value in values):
        return list(values)
    shared = os.path.commonpath([Path(value).parent for value in values])
    return [os.path.relpath(value, shared) for value in values]
