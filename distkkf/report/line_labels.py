"""Writes each line's name beside it, where it covers no other name and as little else as can be."""

from collections.abc import Sequence
from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from scipy import ndimage

from distkkf.report.style import freeze_layout
from distkkf.support.arrays import Floats, Ints, Mask

_POINTS_PER_INCH = 72
_PADDING_PT = 2
_NEAR_PT = 4  # a name that is further from its line gets a leader, a thin stroke that joins them
_FORBIDDEN = 1e6  # the cost of a place that overlaps another name, or the edge of the axes


def label_lines(axes: Axes, lines: Sequence[Line2D]) -> None:
    """Write each line's label beside it. Call this last, since it fixes the figure's layout.

    The search works on rasters of the axes, with a cell for each printer's point. The names are
    placed in turn, each at the cell that costs least.
    """
    names = [_add_name(axes, line) for line in lines]
    freeze_layout(cast(Figure, axes.figure))
    to_pt = _POINTS_PER_INCH / axes.figure.dpi
    shape = tuple(np.multiply(axes.bbox.size, to_pt).astype(int))
    rasters = {line: _raster(_points_pt(line, axes, to_pt), shape) for line in axes.lines}
    thickened = [ndimage.binary_dilation(raster) for raster in rasters.values()]
    ink = np.sum(thickened, axis=0)  # how many lines pass through each cell
    taken = np.zeros(shape, bool)  # by the names so far
    for line, name in zip(lines, names, strict=True):
        alone = rasters[line] & (ink == 1)  # where lines coincide, a name would not tell them apart
        target = alone if alone.any() else rasters[line]
        gap_pt, nearest = ndimage.distance_transform_edt(~target, return_indices=True)
        size_pt = np.multiply(name.get_window_extent().size, to_pt)
        box = np.ceil(size_pt).astype(int) + _PADDING_PT
        centre = _best_centre(box, gap_pt, ink, taken)
        name.xyann = tuple(centre + box % 2 / 2)  # a box of odd size is centred within a cell
        corner = np.maximum(centre - box // 2, 0)
        covered = tuple(map(slice, corner, corner + box))
        taken[covered] = True
        if not target.any():  # the line lies outside the axes
            continue
        start = corner + _least_cell(gap_pt[covered])
        end = nearest[:, start[0], start[1]]
        if np.hypot(*(end - start)) > _NEAR_PT:
            _draw_leader(axes, name, start, end)
            leader = _raster(np.linspace(start, end, 500), shape)
            ink += ndimage.binary_dilation(leader)


def _add_name(axes: Axes, line: Line2D) -> Annotation:
    """Add a line's name, which has no place yet."""
    is_stressed = line.get_zorder() > Line2D.zorder
    return axes.annotate(
        str(line.get_label()),
        (0, 0),
        xycoords="axes points",
        color=line.get_color(),
        size=matplotlib.rcParams["legend.fontsize"],
        weight="bold" if is_stressed else "normal",
        ha="center",
        va="center",
        zorder=5,
        in_layout=False,
    )


def _best_centre(box: Ints, gap_pt: Floats, ink: Ints, taken: Mask) -> Ints:
    """Where a name of the size `box` is near its line and hides little.

    `gap_pt` is each cell's distance from the line.
    """
    edge_gap_pt = ndimage.minimum_filter(gap_pt, box)
    cost = edge_gap_pt + gap_pt / 6  # the centre's own distance counts a little too
    # Each cell of ink that the name covers counts as one point further off.
    inked_share = ndimage.uniform_filter((ink > 0).astype(float), box)
    cost += box.prod() * inked_share
    overlaps = ndimage.maximum_filter(taken, box, mode="constant", cval=True)
    cost[overlaps] += _FORBIDDEN
    return _least_cell(cost)


def _least_cell(raster: Floats) -> Ints:
    return np.array(np.unravel_index(raster.argmin(), raster.shape))


def _draw_leader(axes: Axes, name: Annotation, start: Ints, end: Ints) -> None:
    look = {"arrowstyle": "-", "color": name.get_color(), "lw": 0.4, "shrinkA": 0, "shrinkB": 1}
    axes.annotate("", tuple(end), tuple(start), "axes points", arrowprops=look, in_layout=False)


def _points_pt(line: Line2D, axes: Axes, to_pt: float) -> Floats:
    """Return points all along a line, and around its markers."""
    pixels = line.get_transform().transform(np.asarray(line.get_xydata()))
    corners = (pixels - axes.bbox.p0) * to_pt
    parts = [np.empty((0, 2))]
    if line.get_marker() != "None":
        parts += [corners + np.array([x, y]) for x in (-1.5, 0, 1.5) for y in (-1.5, 0, 1.5)]
    if line.get_linestyle() != "None":
        parts.append(np.linspace(corners[:-1], corners[1:], 1000).reshape(-1, 2))
    return np.concatenate(parts)


def _raster(points_pt: Floats, shape: tuple[int, ...]) -> Mask:
    """Mark the cells that hold a point."""
    is_inside = ((points_pt >= 0) & (points_pt < shape)).all(axis=1)
    x, y = points_pt[is_inside].astype(int).T
    raster = np.zeros(shape, bool)
    raster[x, y] = True
    return raster
