"""What each slot cost: its rounds, its time, and its bytes by purpose."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from distkkf.report.cost_lines import bytes_by_purpose, clock_of
from distkkf.report.scales import count_along_x, finite
from distkkf.report.style import BLUE, PURPOSE_COLOURS, RED, Chart, add_legend, new_figure
from distkkf.results.run import RunRecord
from distkkf.support.arrays import Floats, Ints
from distkkf.support.text import figure, size

_MOST_STEPS = 400
_ALIKE = 0.01  # a relative change that a plot cannot show


class _Cost(NamedTuple):
    """One panel, or the words that stand in for a flat one."""

    label: str
    by_slot: Floats
    if_constant: str


def cost_chart(result: RunRecord) -> Chart | str | None:
    """A panel for each cost that differs between the scored slots, and a sentence for the rest."""
    scored = result.slots["training"] == 0
    if not scored.any():
        return None
    columns = {name: values[scored] for name, values in result.slots.items()}
    slots = columns["slot"]
    clock = clock_of(result.summary)
    rounds = _Cost("rounds", columns["rounds"], "{} rounds")
    time = _Cost(f"{clock} time\nto agree (ms)", columns["agree_ms"], "{} ms to agree")
    wire = _Cost("wire bytes", columns["wire_bytes"], "{} on the wire")
    costs = [cost for cost in (rounds, time, wire) if len(finite(cost.by_slot))]
    varying = [cost for cost in costs if not _is_constant(cost.by_slot)]
    constant = [
        cost.if_constant.format((size if cost is wire else figure)(float(cost.by_slot.mean())))
        for cost in costs
        if cost.label not in [each.label for each in varying]
    ]
    sentence = f"To within 1 %, every slot took {_in_words(constant)}." if constant else ""
    if not varying:
        return sentence

    block_slots = math.ceil(len(slots) / _MOST_STEPS)
    starts = np.arange(0, len(slots), block_slots)
    edges = np.append(slots[starts], slots[-1] + 1) - 0.5
    picture = new_figure(0.4 + 1.05 * len(varying))
    panels = picture.subplots(len(varying), sharex=True, squeeze=False).ravel()
    for axes, cost in zip(panels, varying, strict=True):
        if cost is wire:
            _draw_bytes(axes, columns, starts, edges)
        else:
            axes.stairs(np.fmax.reduceat(cost.by_slot, starts), edges, baseline=None, color=BLUE)
        if cost is time:
            slowest = np.nanargmax(cost.by_slot)
            look = {"color": RED, "label": f"the slowest slot, {slots[slowest]}"}
            axes.plot(slots[slowest], cost.by_slot[slowest], "o", **look)
        axes.set(ylabel=cost.label, ylim=(0, 1.1 * np.nanmax(cost.by_slot)))
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], integer=cost is not time))
        axes.grid(axis="y")
    count_along_x(panels[-1], "slot", slots[0], slots[-1])
    key = [pair for axes in panels for pair in zip(*axes.get_legend_handles_labels(), strict=True)]
    if key:
        add_legend(picture, [sample for sample, _ in key], [label for _, label in key])

    caption = "Rounds and time are those of the agent that needed most. Bytes are all agents'."
    if block_slots > 1:
        caption += f" A step is {block_slots} slots: their most rounds and time, and mean bytes."
    return Chart("cost", "Rounds, time and bytes by slot", f"{caption} {sentence}".strip(), picture)


def _in_words(parts: list[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def _is_constant(values: Floats) -> bool:
    return bool(values.min() >= (1 - _ALIKE) * values.max())  # false if a slot lacks its value


def _draw_bytes(axes: Axes, columns: dict[str, Floats], starts: Ints, edges: Floats) -> None:
    """Stack the purposes. An earlier release's result has only the total."""

    def means(by_slot: Floats) -> Floats:
        return np.add.reduceat(by_slot, starts) / np.diff(starts, append=len(by_slot))

    below = np.zeros(len(starts))
    for name, by_slot in (bytes_by_purpose(columns) or {"all": columns["wire_bytes"]}).items():
        if by_slot.any():
            above = below + means(by_slot)
            colour = PURPOSE_COLOURS.get(name, BLUE)
            label = name if name in PURPOSE_COLOURS else None
            axes.stairs(above, edges, baseline=below, fill=True, color=colour, lw=0, label=label)
            below = above
    repeated = columns.get("wire_bytes_repeated")
    if repeated is not None and repeated.any():
        axes.stairs(
            means(repeated), edges, baseline=None, color=RED, lw=1.2, label="repeats among them"
        )
    axes.yaxis.set_major_formatter(EngFormatter("B"))
