"""How the agents converge within one slot: by round, by bytes and by time."""

import math
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from distkkf.report.cost_lines import clock_of
from distkkf.report.scales import finite, fit_linear, fit_scale
from distkkf.report.style import BLUE, INK, RED, SKY, Chart, new_figure, panels_across, plot_label
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.convergence import Curves
from distkkf.results.run import RunRecord
from distkkf.support.arrays import Floats
from distkkf.support.text import counted

_MOST_MARKED_ROUNDS = 30
_BYTE_UNITS = ("B", "kB", "MB", "GB")


class _Cost(NamedTuple):
    """What the agents have spent after each round: the x axis of a panel."""

    label: str
    values: Floats


def deviation_label(is_sample: bool, terms: Terms) -> str:
    """Name the y axis of a sweep's or a comparison's curves."""
    label = plot_label(terms.label("largest deviation"), 40)
    return f"{label}\namong sampled agents" if is_sample else label


def farthest_agent(is_sample: bool) -> str:
    """Say in a caption whom such curves follow."""
    return "the farthest of a sample of the agents" if is_sample else "the farthest agent"


def convergence_chart(result: RunRecord) -> Chart | None:
    """The farthest agent's deviation after each round of one slot, and what that has cost."""
    curves = Curves.of_arrays(result.arrays)
    if curves is None or not len(finite(curves.deviation_ms)):
        return None
    is_sample = curves.is_sample(result.slots)
    agents = counted(curves.agents_up(result.slots), "agent")
    traced = f"{len(curves.agents):,} of {agents}" if is_sample else f"all {agents}"
    costs = [_Cost("round", curves.rounds.astype(float))]
    costs += _bytes(curves, traced if is_sample else "all agents")
    costs += _time(curves, result)

    terms = Terms.of(result)
    y_label = plot_label(terms.label("deviation"), 40)
    is_wide = panels_across() > 1
    figure = new_figure(2.4 if is_wide else 0.5 + 1.6 * len(costs))
    shape = (1, len(costs)) if is_wide else (len(costs), 1)
    panels = figure.subplots(*shape, sharey=True, squeeze=False).ravel()
    rate = _predicted_rate(result)
    if rate:
        _draw_prediction(panels[0], curves, rate)
    shown_ms = curves.deviation_ms.ravel()
    is_judged = q.WITHIN_TOLERANCE.of(result.summary) is not None
    tolerance_ms = q.TOLERANCE.of(result.summary)
    for letter, axes, cost in zip(ascii_lowercase, panels, costs, strict=False):
        _draw_agents(axes, curves, cost)
        if is_judged:
            axes.axhline(tolerance_ms, color=INK, linestyle="--", linewidth=0.7, label="tolerance")
        if len(costs) > 1:
            axes.set_title(f"({letter})")
        if axes is panels[0] or not is_wide:
            axes.set_ylabel(f"{y_label}\nonly {traced}" if is_sample else y_label)
    fit_scale(panels[0], "y", np.append(shown_ms, tolerance_ms) if is_judged else shown_ms)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4 if is_wide else 2)

    caption = (
        f"The largest distance from the reference, over the unmeasured {terms.row}s, that an "
        "agent's prediction would have had if it had stopped at each round: "
        f"slot {curves.slot:,}, traced at {traced}."
    )
    if is_sample:
        caption += " Another agent may be farther; output.convergence_slots traces them all."
    if len(costs) > 1:
        caption += " Costs count from the slot's start, until the last agent has ended the round."
    return Chart("convergence", "Convergence by round", caption, figure)


def _bytes(curves: Curves, whose: str) -> list[_Cost]:
    if curves.wire_bytes is None or not curves.wire_bytes.any():
        return []
    total_bytes = curves.wire_bytes.sum(axis=0)
    power = min(int(math.log10(total_bytes.max()) // 3), len(_BYTE_UNITS) - 1)
    return [_Cost(f"sent by {whose} ({_BYTE_UNITS[power]})", total_bytes / 1000**power)]


def _time(curves: Curves, result: RunRecord) -> list[_Cost]:
    if curves.time_ms is None or not finite(curves.time_ms).any():
        return []
    clock = clock_of(result.summary)
    return [_Cost(f"{clock} time (ms)", curves.time_ms.max(axis=0))]


def _predicted_rate(result: RunRecord) -> float | None:
    """A rate is that of synchronous rounds, and says nothing of agents at their own pace."""
    rate = q.RATE.of(result.summary)
    if not q.PROTOCOL.of(result.summary) or result.scenario.consensus.asynchronous:
        return None
    return rate if rate and 0 < rate < 1 else None


def _draw_prediction(axes: Axes, curves: Curves, rate: float) -> None:
    """The rate gives only a slope, so the line starts where the farthest agent does."""
    predicted_ms = curves.deviation_ms[:, 0].max() * rate ** (curves.rounds - curves.rounds[0])
    label = f"predicted rate, {q.RATE.number(rate)} a round"
    axes.plot(curves.rounds, predicted_ms, ":", color=RED, label=label, zorder=3)


def _draw_agents(axes: Axes, curves: Curves, cost: _Cost) -> None:
    farthest_ms = curves.deviation_ms.max(axis=0)
    nearest_ms = curves.deviation_ms.min(axis=0)
    marker = "." if len(cost.values) <= _MOST_MARKED_ROUNDS else ""
    axes.plot(cost.values, farthest_ms, color=BLUE, marker=marker, label="farthest agent")
    axes.fill_between(
        cost.values, nearest_ms, farthest_ms, color=SKY, alpha=0.35, linewidth=0, label="the others"
    )
    fit_linear(axes, "x", cost.values)
    axes.set_xlabel(cost.label)
    axes.grid(axis="y")
