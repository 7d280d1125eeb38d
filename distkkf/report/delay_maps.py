"""True and predicted delays by path and slot, and the error between them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from distkkf.report.scales import count_along_x, finite
from distkkf.report.style import Chart, map_colours, new_figure, panels_across
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord
from distkkf.support.arrays import Floats, Mask

# About what a printed panel resolves.
_MOST_PATHS = 400
_MOST_SLOTS = 600
_PERCENTILE = 99


class _Panel(NamedTuple):
    title: str
    values_ms: Floats  # paths × slots
    colours: str
    scale: Normalize


def delay_chart(result: RunRecord) -> Chart | None:
    """Maps of paths × slots: the true delays, the centralized prediction, and its error."""
    arrays = result.arrays
    summary = result.summary
    scored = np.flatnonzero(arrays["slot"] >= q.TRAINING_SLOTS.of(summary))
    if not len(scored) or not Terms.of(result).is_delays:
        return None
    # Samples, since a mean over neighbouring cells would shrink the errors.
    row_step = math.ceil(len(scored) / _MOST_SLOTS)
    rows = scored[::row_step]
    all_paths = q.PATHS.of(summary)
    paths = np.linspace(0, all_paths - 1, min(all_paths, _MOST_PATHS)).astype(int)
    sample = np.ix_(rows, paths)
    truth_ms = arrays["truth"][sample].T
    panels = _panels(truth_ms, arrays["reference"][sample].T, arrays["measured"][sample].T)
    has_errors = len(panels) == 3
    mean_delays_ms = np.ma.masked_invalid(truth_ms).mean(axis=1).filled(np.inf)
    order = np.argsort(mean_delays_ms)

    slots = arrays["slot"][rows]
    slot_step = row_step * q.SLOT_STRIDE.of(summary)
    last_slot = slots[-1] + slot_step - 1
    extent = (slots[0] - 0.5, last_slot + 0.5, 0.5, len(paths) + 0.5)
    figure = new_figure(3.1)
    row_of_axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
    images = []
    for axes, panel in zip(row_of_axes, panels, strict=True):
        axes.set_title(panel.title)
        colours = map_colours(panel.colours)
        values_ms = panel.values_ms[order]
        images.append(axes.imshow(values_ms, colours, panel.scale, origin="lower", extent=extent))
        count_along_x(axes, "slot", slots[0], min(last_slot, q.SLOTS.of(summary) - 1))
        axes.locator_params("x", nbins=2 * panels_across())
    row_of_axes[0].set_ylabel("path, in order of mean delay")
    row_of_axes[0].yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    add_bar = partial(figure.colorbar, location="bottom", extend="both", pad=0.02)
    add_bar(images[0], ax=row_of_axes[:2], label="delay (ms)", aspect=50)
    if has_errors:
        add_bar(images[2], ax=row_of_axes[2:], label="predicted − true (ms)", aspect=24)
    caption = _caption(result, len(paths), slot_step, has_errors)
    return Chart("delays", "True and predicted delays", caption, figure)


def _panels(truth_ms: Floats, reference_ms: Floats, measured: Mask) -> list[_Panel]:
    """The error gets a panel only if some delay is known that was not measured."""
    predicted_ms = np.where(measured, truth_ms, reference_ms)
    error_ms = np.where(measured, np.nan, reference_ms - truth_ms)
    delays_ms = truth_ms if len(finite(truth_ms)) else predicted_ms
    delay_scale = Normalize(*_range_without_outliers(delays_ms))
    predicted = _Panel("(b) Centralized", predicted_ms, "viridis", delay_scale)
    if not len(finite(error_ms)):
        return [_Panel("(a) Measured", truth_ms, "viridis", delay_scale), predicted]
    _, largest_error_ms = _range_without_outliers(np.abs(error_ms))
    error_scale = Normalize(-largest_error_ms, largest_error_ms)
    return [
        _Panel("(a) True", truth_ms, "viridis", delay_scale),
        predicted,
        _Panel("(c) Its error", error_ms, "RdBu_r", error_scale),
    ]


def _range_without_outliers(values: Floats) -> tuple[float, float]:
    known = finite(values)
    if not len(known):
        return -1, 1
    low, high = np.percentile(known, [100 - _PERCENTILE, _PERCENTILE])
    if low == high:
        return low - 1, high + 1
    return low, high


def _caption(result: RunRecord, paths_shown: int, slot_step: int, has_errors: bool) -> str:
    summary = result.summary
    grey = "a missing delay, and in (c) also a measured path" if has_errors else "a missing delay"
    text = (
        "The prediction is that of the centralized filter, the reference against which the agents "
        f"are checked; a measured path shows its measurement. Grey is {grey}. "
        "Outliers take the end colours of the scales."
    )
    if paths_shown < q.PATHS.of(summary):
        text += f" An even sample of {paths_shown} of the {q.PATHS.of(summary):,} paths is shown."
    if slot_step > 1:
        text += f" One slot in {slot_step} is shown."
    if q.TRAINING_SLOTS.of(summary):
        text += " Training slots are left out."
    return text
