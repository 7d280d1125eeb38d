"""How well a run predicts: each predictor's error by slot, and a few paths over time."""

import math
from itertools import cycle
from typing import Any

import numpy as np

from distkkf.report.accuracy_lines import predictor_name
from distkkf.report.path_series import Series, series_figure
from distkkf.report.scales import count_along_x, finite, fit_scale
from distkkf.report.style import (
    BLUE,
    COLOURS,
    FURTHER_COLOURS,
    INK,
    SKY,
    Chart,
    new_figure,
    panels_across,
    plot_label,
)
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.folder import PATHS_FIGURE
from distkkf.results.run import RunRecord
from distkkf.support.arrays import Ints
from distkkf.support.text import figure

_MOST_POINTS = 60
_MOST_METRICS = 6
_LOOKS: dict[str, dict[str, Any]] = {
    "distributed": {"color": BLUE, "linewidth": 2.4, "alpha": 0.6, "zorder": 3},
    "centralized": {"color": INK, "linewidth": 0.8, "linestyle": "--", "zorder": 4},
}
_OTHER_COLOURS = [each for each in COLOURS + FURTHER_COLOURS if each not in (BLUE, SKY, INK)]
_QUANTILES = {0.0: "the least", 0.5: "the median", 0.9: "a large", 1.0: "the largest"}
_Z_95 = 1.96


def errors_chart(result: RunRecord) -> Chart | None:
    """Each predictor's NMSPE, slot by slot."""
    summary = result.summary
    first_slot = result.scenario.first_agent_slot
    slots = result.slots["slot"][first_slot:]
    errors_ms2 = {}
    for name in q.NMSPE.of(summary):
        values = result.slots.get(q.NMSPE.member(name).name, np.empty(0))[first_slot:]
        if len(finite(values)):
            errors_ms2[name] = values
    if not errors_ms2:
        return None

    terms = Terms.of(result)
    block_slots = math.ceil(len(slots) / _MOST_POINTS)
    is_wide = panels_across() > 1
    picture = new_figure(2.7 if is_wide else 3.4)
    axes = picture.subplots()
    other_colours = cycle(_OTHER_COLOURS)
    drawn_ms2 = []
    for name, values in errors_ms2.items():
        look = _LOOKS.get(name) or {"color": next(other_colours), "linewidth": 0.8}
        nmspe = q.NMSPE.member(name)
        label = f"{predictor_name(name, terms)}: {nmspe.number(nmspe.of(summary))}"
        means_ms2 = _block_means(values, block_slots)
        marker = "." if len(finite(means_ms2)) < 10 else None
        axes.plot(_block_means(slots, block_slots), means_ms2, marker=marker, label=label, **look)
        drawn_ms2.append(means_ms2)
    if fits := q.FIT_SLOTS.of(summary):
        look = {"color": INK, "linewidth": 0.6, "linestyle": ":", "label": "the agents fit"}
        axes.vlines(fits, 0, 1, transform=axes.get_xaxis_transform(), **look)
    count_along_x(axes, "slot", slots[0], slots[-1])
    fit_scale(axes, "y", drawn_ms2)
    axes.set_ylabel(plot_label(terms.worded(q.NMSPE).axis_label, 40))
    axes.grid(axis="y")
    where: Any = "outside right center" if is_wide else "outside upper left"
    columns = 1 if is_wide else 2
    picture.legend(loc=where, ncols=columns, title="over the scored slots", alignment="left")

    caption = (
        f"NMSPE is the mean squared error on the {terms.row}s that were not {terms.probed}. "
        f"“Distributed” is the agents' own; the others get the same {terms.probe}s in one place."
    )
    training_slots = q.TRAINING_SLOTS.of(summary)
    if slots[0] < training_slots:
        caption += f" The slots before {training_slots:,} are for training, and are not scored."
    if block_slots > 1:
        caption += f" Each point is the mean of {block_slots} slots."
    return Chart("errors", "Prediction error by slot", caption, picture)


def paths_chart(result: RunRecord) -> Chart | None:
    """The last slots of a few paths, from the best predicted to the worst."""
    arrays = result.arrays
    rows = np.flatnonzero(arrays["slot"] >= q.TRAINING_SLOTS.of(result.summary))[-_MOST_POINTS:]
    if len(rows) < 2:
        return None
    errors_ms = arrays["reference"][rows] - arrays["truth"][rows]
    unprobed_errors_ms = np.where(arrays["measured"][rows], np.nan, errors_ms)
    squares_ms2 = np.ma.masked_invalid(unprobed_errors_ms**2)
    if squares_ms2.count():
        measure = "error"
        by_path = squares_ms2.mean(axis=0)
    else:  # no unprobed delay is known
        measure = "uncertainty"
        by_path = arrays["std"][rows].mean(axis=0)
    ranked_paths = np.ma.argsort(by_path)[: np.ma.count(by_path)]
    remarks = {}  # by path, so that a path at two quantiles gets one panel
    for quantile, words in _QUANTILES.items():
        path = int(ranked_paths[round(quantile * (len(ranked_paths) - 1))])
        remarks[path] = f": {words} {measure}"

    panels = [_series(result, rows, path, remark) for path, remark in remarks.items()]
    stride = q.SLOT_STRIDE.of(result.summary)
    terms = Terms.of(result)
    picture = series_figure(panels, stride, False, "centralized estimate", terms)
    caption = (
        f"The centralized filter's estimates and intervals, not the agents'. The {terms.row}s are "
        f"picked by their {measure} in the slots shown, which are the last of the run."
    )
    return Chart(PATHS_FIGURE, f"{terms.row.capitalize()}s over time", caption, picture)


def _series(result: RunRecord, rows: Ints, path: int, remark: str) -> Series:
    arrays = result.arrays
    delay_ms = arrays["reference"][rows, path]
    true_ms = arrays["truth"][rows, path]
    is_probed = arrays["measured"][rows, path]
    if "low_95" in arrays:
        low_ms = arrays["low_95"][rows, path]
        high_ms = arrays["high_95"][rows, path]
    else:  # without calibrated intervals, the Gaussian one is drawn
        margin_ms = _Z_95 * arrays["std"][rows, path]
        low_ms = delay_ms - margin_ms
        high_ms = delay_ms + margin_ms
    return Series(
        name=str(arrays["paths"][path]),
        times=arrays["slot"][rows].astype(float),
        measured_ms=np.where(is_probed, true_ms, np.nan),
        delay_ms=delay_ms,
        low_ms=low_ms,
        high_ms=high_ms,
        unprobed_ms=np.where(is_probed, np.nan, true_ms),
        remark=remark,
    )


def metrics_chart(result: RunRecord) -> Chart | str | None:
    """The values that a scheme's nodes recorded, slot by slot."""
    names = list(q.METRICS.of(result.summary))
    scored = result.slots["training"] == 0
    if not names or not scored.any():
        return None
    columns = {name: result.slots[q.METRICS.member(name).name][scored] for name in names}
    constant = [name for name, values in columns.items() if (values == values[0]).all()]
    sentence = ", ".join(f"{name} is {figure(columns[name][0])}" for name in constant)
    sentence = f"In every slot, {sentence}." if constant else ""
    names = [name for name in names if name not in constant]
    if not names:
        return sentence
    shown = names[:_MOST_METRICS]
    slots = result.slots["slot"][scored]
    block_slots = math.ceil(len(slots) / _MOST_POINTS)
    picture = new_figure(0.5 + 1.3 * len(shown))
    for panel, name in enumerate(shown, 1):
        axes = picture.add_subplot(len(shown), 1, panel, title=plot_label(name, 48))
        means = _block_means(columns[name], block_slots)
        axes.plot(_block_means(slots, block_slots), means, ".-", color=BLUE)
        is_lowest = panel == len(shown)
        count_along_x(axes, "slot" if is_lowest else "", slots[0], slots[-1])
        fit_scale(axes, "y", means)
        axes.grid(axis="y")
    caption = f"The mean over the agents of what their nodes recorded. {sentence}".strip()
    if block_slots > 1:
        caption += f" Each point is the mean of {block_slots} slots."
    if len(shown) < len(names):
        caption += " slots.csv has the further values."
    return Chart("metrics", "Recorded values by slot", caption, picture)


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    """Average the finite values in each `block` consecutive ones. The last block may be short."""
    padding = -len(values) % block
    padded = np.pad(np.asarray(values, float), (0, padding), constant_values=np.nan)
    blocks = np.ma.masked_invalid(padded.reshape(-1, block))
    return blocks.mean(axis=1).filled(np.nan)
