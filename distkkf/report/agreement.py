"""How near the agents come to the reference: slot by slot."""

import numpy as np
from matplotlib.axes import Axes

from distkkf.report.scales import count_along_x, fit_scale
from distkkf.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    Chart,
    legend_above,
    new_figure,
    plot_label,
)
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.scenario.schema import Fault
from distkkf.support.text import listed, quoted

_FAULT_COLOURS = {"crash": GREY, "cut": ORANGE, "partition": PINK, "slow": GREEN}
_MOST_FAULTS_NAMED = 8
_MOST_MARKED_POINTS = 100
_MOST_VECTOR_POINTS = 2000


def deviation_chart(result: RunRecord) -> Chart | str | None:
    """The farthest agent's deviation in each slot, over the injected faults."""
    first_slot = result.scenario.first_agent_slot
    slots = result.slots["slot"][first_slot:]
    worst_ms = result.slots["deviation_ms"][first_slot:]
    judged_ms = result.slots["unflagged_deviation_ms"][first_slot:]
    if np.isnan(worst_ms).all():
        return None
    terms = Terms.of(result)
    if (worst_ms == worst_ms[0]).all() and np.isfinite(worst_ms[0]) and not result.scenario.faults:
        distance = terms.write(worst_ms[0])
        return f"In every slot, the farthest agent was {distance} from the reference."
    figure = new_figure(2.0)
    axes = figure.subplots()
    caption = (
        "The largest distance of any running agent from the reference, on any unmeasured "
        f"{terms.row}."
    )
    if np.array_equal(worst_ms, judged_ms, equal_nan=True):
        lines = [("all running agents", worst_ms, BLUE)]
    elif q.STEP.of(result.summary) is not None:
        lines = [
            ("from the centralized filter", worst_ms, RED),
            ("from one on the rounded values", judged_ms, BLUE),
        ]
        caption += (
            " The agents round what they send. So they are judged by their distance from a "
            "centralized filter on the same rounded values, wherever they flagged nothing."
        )
    else:
        lines = [("all running agents", worst_ms, RED), ("unflagged agents", judged_ms, BLUE)]
        caption += " Only agents that did not flag their prediction as degraded are judged."
    for label, values_ms, colour in lines:
        # A value between two gaps has no line, so it needs a dot however many there are.
        dots = None if len(slots) <= _MOST_MARKED_POINTS else _between_gaps(values_ms)
        axes.plot(
            slots,
            values_ms,
            ".-",
            color=colour,
            label=label,
            linewidth=0.8,
            markevery=dots,
            rasterized=len(slots) > _MOST_VECTOR_POINTS,
        )
    _mark_at_top(axes, slots[np.isinf(worst_ms)], "not finite")
    faults = [fault for fault in result.scenario.faults if fault.from_slot <= slots[-1]]
    _shade_faults(axes, faults, slots[-1] + 1)
    count_along_x(axes, "slot", slots[0], slots[-1])
    _finish_axes(axes, result, np.concatenate([worst_ms, judged_ms]))
    if faults:
        named = "; ".join(map(_describe, faults[:_MOST_FAULTS_NAMED]))
        if len(faults) > _MOST_FAULTS_NAMED:
            named += f"; and {len(faults) - _MOST_FAULTS_NAMED:,} more"
        caption += f" Shaded: {named}."
    return Chart("deviation", "Deviation by slot", caption, figure)


def _finish_axes(axes: Axes, result: RunRecord, deviations_ms: np.ndarray) -> None:
    """Add the tolerance, a scale that covers it, and the legend."""
    if q.WITHIN_TOLERANCE.of(result.summary) is not None:
        tolerance_ms = q.TOLERANCE.of(result.summary)
        axes.axhline(tolerance_ms, color=INK, linestyle="--", linewidth=0.7, label="tolerance")
        deviations_ms = np.append(deviations_ms, tolerance_ms)
    fit_scale(axes, "y", deviations_ms)
    axes.set_ylabel(plot_label(Terms.of(result).label("deviation"), 40))
    axes.grid(axis="y")
    legend_above(axes)


def _between_gaps(values: np.ndarray) -> list[bool]:
    """Which values are known while both of their neighbours are not."""
    known = ~np.isnan(values)
    padded = np.pad(known, 1)
    before, after = padded[:-2], padded[2:]
    return (known & ~before & ~after).tolist()


def _mark_at_top(axes: Axes, slots: np.ndarray, label: str) -> None:
    if len(slots):
        heights = [0.97] * len(slots)  # as a share of the axes
        axes.plot(slots, heights, "x", color=RED, transform=axes.get_xaxis_transform(), label=label)


def _shade_faults(axes: Axes, faults: list[Fault], end_slot: int) -> None:
    for kind in sorted({fault.kind for fault in faults}):
        spans = []  # each a start and a width
        for fault in faults:
            if fault.kind == kind:
                until_slot = fault.until_slot or end_slot
                spans.append((fault.from_slot - 0.5, until_slot - fault.from_slot))
        axes.broken_barh(
            spans,
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=_FAULT_COLOURS[kind],
            alpha=0.25,
            linewidth=0.5,  # keeps a short fault in a long run visible
            label=kind,
        )


def _describe(fault: Fault) -> str:
    target = quoted(fault.node) if fault.node else listed(fault.link or fault.nodes or ())
    if fault.until_slot is None:
        return f"{fault.kind} ({target}) from slot {fault.from_slot}"
    if fault.until_slot == fault.from_slot + 1:
        return f"{fault.kind} ({target}) in slot {fault.from_slot}"
    return f"{fault.kind} ({target}) in slots {fault.from_slot}–{fault.until_slot - 1}"
