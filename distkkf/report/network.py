"""The network, with the traffic on each link."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from matplotlib.transforms import Bbox

from distkkf.report.cost_lines import has_made_up_links
from distkkf.report.layout import node_positions
from distkkf.report.style import GREY, INK, Chart, figure_width_in, plot_label
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.support.arrays import Floats, Ints
from distkkf.support.text import counted, size

_EVEN_SHARE = 0.8  # if every link has this share of the busiest one's bytes, a map has one colour
_MOST_LABELS = 60
_COLOUR_BAR_PT = 69.0
_TALLEST_PT = 330.0
_LOWEST_PT = 110.0
_MARGIN_PT = np.array([40.0, 16.0])
_LABEL_PT = 6.5


def network_chart(result: RunRecord) -> Chart | str | None:
    """A map of the topology. A sentence does if all links carry about the same."""
    arrays = result.arrays
    slots_run = q.SCORED_SLOTS.of(result.summary)
    link_bytes = arrays["link_traffic_total"]
    is_even = (link_bytes >= _EVEN_SHARE * link_bytes.max(initial=0)).all()
    if not slots_run or not link_bytes.any() or has_made_up_links(result.scenario):
        return None
    if is_even:
        least, most = (size(count / slots_run) for count in (link_bytes.min(), link_bytes.max()))
        span = most if least == most else f"between {least} and {most}"
        sentence = f"Every link carries {span} in a mean slot, both directions together."
        return sentence + _on_broadcasts(result)
    nodes = arrays["nodes"]
    links = arrays["links"]
    width_pt = 72 * figure_width_in() - _COLOUR_BAR_PT
    positions = node_positions(arrays)
    points, height_pt = _on_page(positions, width_pt)
    # The map's unit is the printer's point, so that labels can be placed before it is drawn.
    figure = Figure((figure_width_in(), height_pt / 72))
    axes = figure.add_axes((0, 0, width_pt / (width_pt + _COLOUR_BAR_PT), 1))
    axes.set(xlim=(0, width_pt), ylim=(0, height_pt))
    axes.set_axis_off()

    crowded = len(nodes) > _MOST_LABELS
    bytes_a_slot = link_bytes / slots_run
    _draw_links(figure, axes, points[links], bytes_a_slot, widest_pt=2.0 if crowded else 3.5)
    is_agent = np.isin(nodes, arrays["agents"])
    fills = np.where(is_agent, INK, "white").tolist()
    x, y = points.T
    axes.scatter(x, y, s=3 if crowded else 20, c=fills, edgecolors=INK, lw=0.6, zorder=3)
    if not crowded:
        agents_first = np.argsort(~is_agent, kind="stable")
        _label_nodes(axes, points, nodes.tolist(), agents_first)
    return Chart("network", "Traffic on each link", _caption(result, slots_run), figure)


def _caption(result: RunRecord, slots_run: int) -> str:
    arrays = result.arrays
    agents = len(arrays["agents"])
    routers = len(arrays["nodes"]) - agents
    text = counted(agents, "agent")
    if routers:
        text += f", {counted(routers, 'router')} (hollow)"
    text += f" and {counted(len(arrays['links']), 'link')}. "
    busiest = q.BUSIEST_LINK.of(result.summary)
    if busiest:
        text += (
            "Colour and width give the wire bytes in a mean slot, both directions together. The "
            f"busiest link, {' – '.join(busiest['ends'])}, carries "
            f"{size(busiest['bytes'] / slots_run)}. "
        )
    if idle := int((arrays["link_traffic_total"] == 0).sum()):
        text += f"Dotted: {counted(idle, 'link')} that carried nothing. "
    if unplaced := int(np.isnan(arrays["node_positions"]).any(axis=1).sum()):
        text += f"The input gives no position for {counted(unplaced, 'node')}."
    return text.strip() + _on_broadcasts(result)


def _on_broadcasts(result: RunRecord) -> str:
    if result.scenario.links.medium != "broadcast":
        return ""
    return " A broadcast counts on each link that it is meant for, though it is sent once."


def _on_page(positions: Floats, width_pt: float) -> tuple[Floats, float]:
    """Scale both directions alike. Return the points, and the height of the page."""
    span = np.ptp(positions, axis=0)
    room_pt = np.array([width_pt, _TALLEST_PT]) - 2 * _MARGIN_PT
    units_per_pt = (span / room_pt).max() or 1.0  # 0 if all nodes are in one place
    scale = 1 / units_per_pt
    height_pt = max(span[1] * scale + 2 * _MARGIN_PT[1], _LOWEST_PT)
    centred = positions - positions.min(axis=0) - span / 2
    return centred * scale + np.array([width_pt, height_pt]) / 2, height_pt


def _draw_links(
    figure: Figure, axes: Axes, segments: Floats, bytes_a_slot: Floats, widest_pt: float
) -> None:
    used = bytes_a_slot > 0
    axes.add_collection(LineCollection(list(segments[~used]), colors=GREY, lw=0.7, linestyle=":"))
    if not used.any():
        return
    idle_links = np.count_nonzero(~used)
    order = np.argsort(bytes_a_slot)[idle_links:]  # the busiest is drawn last, on top
    most = bytes_a_slot.max()
    lines = LineCollection(
        list(segments[order]),
        array=bytes_a_slot[order],
        cmap=ListedColormap(colormaps["plasma_r"](np.linspace(0.12, 1, 256))),
        norm=Normalize(0, most),
        linewidths=widest_pt * (0.3 + 0.7 * bytes_a_slot[order] / most),
        capstyle="round",
    )
    axes.add_collection(lines)
    room = _COLOUR_BAR_PT / 72 / figure_width_in()  # as a share of the figure's width
    bar = figure.add_axes((1 - 0.91 * room, 0.15, 0.11 * room, 0.7))
    figure.colorbar(lines, bar, label="wire bytes a slot", format=EngFormatter("B"))


def _label_nodes(axes: Axes, points: Floats, names: list[str], order: Ints) -> None:
    """Put each name beside its node, where it hides nothing. If no side is free, leave it out."""
    taken = [Bbox.from_bounds(x - 2, y - 2, 4, 4) for x, y in points]
    _, map_width = axes.get_xlim()
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6}
    for node in order:
        text = plot_label(names[node], 20)
        width = 0.58 * _LABEL_PT * len(text)
        height = 1.2 * _LABEL_PT
        beside = width / 2 + 5
        above = height / 2 + 4
        for offset in (0, above), (0, -above), (beside, 0), (-beside, 0):
            x, y = points[node] + offset
            box = Bbox.from_bounds(x - width / 2, y - height / 2, width, height)
            if box.x0 >= 0 and box.x1 <= map_width and not box.count_overlaps(taken):
                taken.append(box)
                axes.text(x, y, text, size=_LABEL_PT, ha="center", va="center", bbox=backing)
                break
