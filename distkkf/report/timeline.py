"""Every message of one slot, from its sender to its receiver, against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from distkkf.report.style import BLUE, GREY, RED, Chart, legend_above, new_figure, plot_label
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.support.text import counted

_MOST_MESSAGES = 1500
_MOST_NAMES = 30


def timeline_chart(result: RunRecord) -> Chart | None:
    """The first slot whose messages were logged, with a row for each agent."""
    if not len(result.arrays.get("messages", ())):
        return None
    if q.BACKEND.of(result.summary) == "mpi":  # its messages have no times
        return None
    messages = result.arrays["messages"]
    agents = result.arrays["agents"]
    slot = messages["slot"][0]
    in_slot = messages[messages["slot"] == slot]
    shown = in_slot[:_MOST_MESSAGES]
    is_dropped = np.isnan(shown["arrived_ms"])
    dropped = shown[is_dropped]
    delivered = shown[~is_dropped]

    height_in = float(np.clip(0.16 * len(agents) + 0.9, 1.8, 5.5))
    figure = new_figure(height_in)
    axes = figure.subplots()
    is_control = delivered["control"].astype(bool)
    _draw_delivered(axes, delivered[is_control], "control", GREY)
    _draw_delivered(axes, delivered[~is_control], "values", BLUE)
    if len(dropped):
        axes.plot(dropped["sent_ms"], dropped["source"], "x", color=RED, label="dropped")
    axes.set(xlabel="time in the slot (ms)", ylim=(len(agents) - 0.5, -0.5))
    if len(agents) <= _MOST_NAMES:
        axes.set_yticks(range(len(agents)), [plot_label(name, 20) for name in agents])
    else:
        axes.set_ylabel("agent")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(axis="y")
    legend_above(axes)

    caption = (
        f"Slot {slot:,} has {counted(len(in_slot), 'message')}. A line runs from the sender to "
        "a dot at the receiver. A message that was dropped is a cross at its sender."
    )
    if len(shown) < len(in_slot):
        caption += f" The first {len(shown):,} are shown; messages.csv has all."
    return Chart("messages", "The messages of one slot", caption, figure)


def _draw_delivered(axes: Axes, messages: np.ndarray, label: str, colour: str) -> None:
    if not len(messages):
        return
    starts = np.column_stack([messages["sent_ms"], messages["source"]])
    ends = np.column_stack([messages["arrived_ms"], messages["target"]])
    lines = np.stack([starts, ends], axis=1)
    axes.add_collection(LineCollection(list(lines), colors=colour, lw=0.6, label=label))
    axes.plot(messages["arrived_ms"], messages["target"], ".", color=colour, markersize=2.5)
