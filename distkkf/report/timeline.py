"""Every message of one slot, from its sender to its receiver, against time."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from distkkf.report.stalls import broadcast_remark, longest_stall, slowest_first
from distkkf.report.style import (
    BLUE,
    GREY,
    INK,
    PURPOSE_COLOURS,
    RED,
    Chart,
    add_legend,
    new_figure,
    plot_label,
)
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.support.text import counted
from distkkf.transport.labels import PURPOSES

_MOST_VECTOR_LINES = 6000
_MOST_LINES = 4000  # of one kind
_MOST_DOTS = 600
_MOST_NAMES = 30


def timeline_chart(result: RunRecord) -> Chart | None:
    """The whole of the slowest slot whose messages were logged, with a row for each agent."""
    if not len(result.arrays.get("messages", ())):
        return None
    if q.BACKEND.of(result.summary) == "mpi":  # its messages have no times
        return None
    logged = slowest_first(result)
    every_message = result.arrays["messages"]
    slot = logged[0].number if logged else every_message["slot"][0]
    messages = every_message[every_message["slot"] == slot]
    agents = result.arrays["agents"]
    is_dropped = np.isnan(messages["arrived_ms"])
    dropped = messages[is_dropped]
    delivered = messages[~is_dropped]
    is_crowded = len(delivered) + len(dropped) > _MOST_VECTOR_LINES

    figure = new_figure(float(np.clip(0.16 * len(agents) + 0.7, 1.6, 5.3)))
    axes = figure.subplots()
    look: dict[str, Any]
    thinned = []
    for label, colour, chosen in _kinds(delivered, has_purposes=bool(logged)):
        look = {"color": colour, "label": label, "rasterized": is_crowded}
        stride = max(1, math.ceil(chosen.sum() / _MOST_LINES))
        if stride > 1:
            thinned.append(f"one in {stride} of those for {label}")
            look["alpha"] = 0.5
        _draw_delivered(axes, delivered[chosen][::stride], len(delivered) <= _MOST_DOTS, look)
    if len(dropped):
        look = {"color": RED, "markersize": 3, "markeredgewidth": 0.7, "rasterized": is_crowded}
        axes.plot(dropped["sent_ms"], dropped["source"], "x", label="dropped", zorder=4, **look)
    if logged and (stall := longest_stall(logged[0])):
        look = {"color": RED, "alpha": 0.12, "linewidth": 0}
        axes.axvspan(stall.start_ms, stall.end_ms, label="longest stall", **look)
        copies = messages[stall.rows]
        axes.scatter(copies["sent_ms"], copies["source"], 6, INK, zorder=5, label="its attempts")
    end_ms = np.nanmax([messages["sent_ms"], messages["arrived_ms"]]) or 1
    axes.set(xlabel="time in the slot (ms)", xlim=(-0.01 * end_ms, 1.01 * end_ms))
    axes.set_ylim(len(agents) - 0.5, -0.5)
    if len(agents) <= _MOST_NAMES:
        axes.set_yticks(range(len(agents)), [plot_label(name, 20) for name in agents])
    else:
        axes.set_ylabel("agent")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(axis="y")
    add_legend(figure, *axes.get_legend_handles_labels())

    caption = (
        f"The whole of slot {slot}, which has {counted(len(messages), 'message')}. A line runs "
        "from the sender to the receiver. A message that was dropped is a cross at its sender."
    )
    if thinned:
        caption += f" Only {' and '.join(thinned)} is drawn; messages.csv has all."
    caption += broadcast_remark(result)
    if len(logged) > 1:
        caption += f" It is the slowest of the {len(logged):,} logged slots."
    return Chart("messages", "The messages of one slot", caption, figure)


def _kinds(messages: NDArray[Any], has_purposes: bool) -> list[tuple[str, str, NDArray[Any]]]:
    """Return each kind's name, its colour, and which messages are of it."""
    if not has_purposes:
        return [("values", BLUE, ~messages["control"]), ("control", GREY, messages["control"])]
    return [
        (name, colour, messages["purpose"] == PURPOSES.index(name))
        for name, colour in PURPOSE_COLOURS.items()
    ]


def _draw_delivered(
    axes: Axes, messages: NDArray[Any], with_dots: bool, look: dict[str, Any]
) -> None:
    """Draw them as one line with gaps, which is quicker and smaller than a line for each."""
    if not len(messages):
        return
    gaps = np.full(len(messages), np.nan)
    times_ms = np.column_stack([messages["sent_ms"], messages["arrived_ms"], gaps]).ravel()
    agents = np.column_stack([messages["source"], messages["target"], gaps]).ravel()
    if with_dots:
        look |= {"marker": ".", "markersize": 2.5, "markevery": slice(1, None, 3)}
    is_backdrop = look["label"] in ("acknowledgement", "membership", "control")
    width_pt = 0.6 if with_dots else 0.35
    axes.plot(times_ms, agents, linewidth=width_pt, zorder=2 if is_backdrop else 3, **look)
