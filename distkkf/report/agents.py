"""Under faults: each agent's state and deviation, slot by slot."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from distkkf.report.scales import count_along_x, decades, finite, power_of_ten
from distkkf.report.style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    Chart,
    map_colours,
    new_figure,
    panels_across,
    plot_label,
)
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.schemes.report import Status
from distkkf.support.arrays import Floats

_STATES = {
    Status.AGREED: ("agreed", "#dcecf7"),
    Status.MINORITY: ("in a minority", ORANGE),
    Status.UNAGREED: ("flagged", RED),
    Status.DOWN: ("down", INK),
}
_MOST_NAMES = 25
# A map has no more cells than this, so that a single one still shows in print.
_MOST_ROWS = 125
_MOST_COLUMNS = 400

Extent = tuple[float, float, float, float]  # of an image: left, right, bottom, top


def agents_chart(result: RunRecord) -> Chart | str | None:
    """The share of agents available, above maps of agents × slots of state and deviation."""
    arrays = result.arrays
    summary = result.summary
    scored = arrays["slot"] >= q.TRAINING_SLOTS.of(summary)
    if not scored.any() or not (q.HAS_FAULTS.of(summary) or q.DEGRADED.of(summary)):
        return None
    terms = Terms.of(result)
    tolerance = terms.worded(q.TOLERANCE).text(summary)
    is_near = (result.slots["deviation_ms"] <= q.TOLERANCE.of(summary))[
        result.slots["training"] == 0
    ]
    if q.AVAILABILITY.of(summary) == 1 and is_near.all():
        return f"In every slot, every agent was available and within {tolerance} of the reference."
    slots = arrays["slot"][scored]
    agents = arrays["agents"]
    stride = q.SLOT_STRIDE.of(summary)
    cell_agents = math.ceil(len(agents) / _MOST_ROWS)
    cell_slots = math.ceil(len(slots) / _MOST_COLUMNS)
    status = _worst_in_cells(arrays["status"][scored].T, cell_agents, cell_slots)
    deviation_ms = _worst_in_cells(arrays["deviation"][scored].T, cell_agents, cell_slots)
    rows, columns = status.shape
    end_slot = slots[0] + columns * cell_slots * stride
    extent = (slots[0] - 0.5, end_slot - 0.5, rows * cell_agents - 0.5, -0.5)

    has_names = len(agents) <= _MOST_NAMES
    tallest_in = 2.6 if has_names else 1.8
    map_in = float(np.clip(0.105 * len(agents), 0.9, tallest_in))
    figure = new_figure(2 * map_in + 2.0)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[0.8, map_in, map_in])
    _draw_availability(top, result)
    _draw_status(middle, status, extent)
    _draw_deviation(figure, bottom, deviation_ms, q.TOLERANCE.of(summary), extent, terms)
    for axes in middle, bottom:
        axes.set_ylim(len(agents) - 0.5, -0.5)
        if has_names:
            axes.set_yticks(range(len(agents)), [plot_label(name, 20) for name in agents], size=6)
        else:
            axes.set_ylabel("agent")
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    count_along_x(bottom, "slot", q.TRAINING_SLOTS.of(summary), q.SLOTS.of(summary) - 1)

    caption = (
        "An agent is available if it runs and does not flag its prediction. "
        "Grey in (c) is an agent with no prediction; the lightest colour includes zero."
    )
    if stride > 1:
        caption += f" The maps hold one slot in {stride}."
    if cell_agents > 1 or cell_slots > 1:
        caption += f" Each cell shows the worst of {cell_agents} × {cell_slots} agents and slots."
    return Chart("agents", "Availability and deviation by agent", caption, figure)


def _worst_in_cells(values: NDArray, cell_rows: int, cell_columns: int) -> NDArray:
    """Shrink a matrix by taking the largest value of each cell, so that a brief fault stays."""
    rows, columns = values.shape
    by_rows = np.fmax.reduceat(values, np.arange(0, rows, cell_rows), axis=0)
    return np.fmax.reduceat(by_rows, np.arange(0, columns, cell_columns), axis=1)


def _draw_availability(axes: Axes, result: RunRecord) -> None:
    first = q.TRAINING_SLOTS.of(result.summary)
    available = (result.slots["agents_up"] - result.slots["agents_degraded"])[first:]
    edges = np.arange(first, first + len(available) + 1) - 0.5
    percent = 100 * available / q.AGENTS.of(result.summary)
    axes.stairs(percent, edges, baseline=None, color=BLUE, lw=1)
    axes.set(title="(a) Agents available", ylabel="%", ylim=(-6, 106), yticks=[0, 50, 100])
    axes.grid(axis="y")


def _draw_status(axes: Axes, status: NDArray, extent: Extent) -> None:
    colours = ListedColormap([_STATES[state][1] for state in Status])
    axes.imshow(status, colours, vmin=-0.5, vmax=len(Status) - 0.5, extent=extent)
    axes.set_title("(b) State")
    axes.legend(
        handles=[Patch(color=colour, label=label) for label, colour in _STATES.values()],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2 * panels_across(),
        borderaxespad=0,
    )


def _draw_deviation(
    figure: Figure,
    axes: Axes,
    deviation_ms: Floats,
    tolerance_ms: float,
    extent: Extent,
    terms: Terms,
) -> None:
    # The colours are logarithmic, and their scale always covers the tolerance.
    ticks = decades(np.append(finite(deviation_ms), [tolerance_ms / 10, tolerance_ms]))
    exponents = np.log10(deviation_ms.clip(10.0 ** ticks[0], 10.0 ** ticks[-1]))
    image = axes.imshow(
        exponents, map_colours("magma_r"), vmin=ticks[0], vmax=ticks[-1], extent=extent
    )
    axes.set_title("(c) Deviation from the reference")
    label = plot_label(terms.label("deviation"), 40)
    bar = figure.colorbar(image, ax=axes, label=label, pad=0.015, aspect=14)
    bar.set_ticks(ticks, labels=[power_of_ten(exponent) for exponent in ticks])
