"""Chooses the figures that a sweep's grid supports. What did not change gets no panel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from distkkf.report.comparison import differs_on_links
from distkkf.report.convergence import deviation_label, farthest_agent
from distkkf.report.cost_bars import costs_chart
from distkkf.report.ranks import phases_chart, speed_up_chart
from distkkf.report.series import Axis, group, key_name, series_chart
from distkkf.report.style import Chart, plot_label
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.declarations import Quantity
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.sweep_table import Setting, Sweep, as_text, is_number
from distkkf.support.text import listed

_ROUNDS = "consensus.rounds"
_PLACES = (q.RANKS.name, q.BACKEND.name)
_DEVIATION = Axis(q.MAX_DEVIATION)
_NMSPE = Axis(q.AGENTS_NMSPE, centralized=q.CENTRALIZED_NMSPE)
_BYTES = Axis(q.WIRE_BYTES_PER_SLOT)
_LINK_BYTES = Axis(q.LINK_BYTES_PER_SLOT)
_PROBES = Axis(q.PROBE_BYTES_PER_SLOT)
_TIME = Axis(q.MEAN_TIME_TO_AGREE)
_MEAN_ROUNDS = Axis(q.MEAN_ROUNDS)
_AVAILABILITY = Axis(q.AVAILABILITY)
_AGENTS = Axis(q.AGENTS)
_ROUND = Axis.of_key("round", is_linear=True)
_ALIKE = 1e-3  # a relative change that a plot cannot show
_MOST_METRICS = 8


class _Finished:
    """The settings of a sweep that have results, and the keys in which they differ."""

    def __init__(self, sweep: Sweep) -> None:
        axes = sweep.grid.axes
        self.settings = [
            setting
            for setting in sweep.settings()
            if any(outcome.done for outcome in setting.outcomes)
        ]
        self.terms = Terms.of(sweep)
        self.unfinished = [setting for setting in sweep.settings() if setting not in self.settings]
        self.bytes = (
            [_BYTES, _LINK_BYTES] if any(map(differs_on_links, self.settings)) else [_BYTES]
        )
        self.varied = _telling_keys(self.settings, list(axes))
        self.following = [
            key for key in axes if key not in self.varied and len(group(self.settings, [key])) > 1
        ]
        self.numeric = [key for key in self.varied if all(map(is_number, axes[key]))]
        self.categorical = [key for key in self.varied if key not in self.numeric]
        # The key, if any, that a line of error against cost follows.
        self.trade_off = [_ROUNDS] if _ROUNDS in self.numeric else self.numeric[:1]

    def changing(self, quantities: list[Axis], keys: list[str]) -> list[Axis]:
        """Return the quantities that change with these keys, while the other keys are held."""
        held = [key for key in self.varied if key not in keys]
        groups = group(self.settings, held).values()
        return [y for y in quantities if any(_changes(y, settings) for settings in groups)]

    def chart(self, name: str, title: str, x: Axis, ys: list[Axis], along: list[str]) -> Chart:
        """Draw lines along the keys `along`, one for each combination of the other keys."""
        by = [key for key in self.varied if key not in along]
        ys = [y._replace(quantity=self.terms.worded(y.quantity)) for y in ys]
        chart = series_chart(SWEEP_FIGURE.format(name), title, self.settings, x, ys, by, along)
        return replace(chart, caption=chart.caption + _not_drawn(self.unfinished, "no result"))


def _telling_keys(settings: list[Setting], keys: list[str]) -> list[str]:
    """Return the keys that tell settings apart. Side by side, some keys follow from others."""
    telling: list[str] = []
    # Of keys that tell equally much, a setting is a likelier cause than where the run was made.
    for key in sorted(keys, key=lambda key: (-len(group(settings, [key])), key in _PLACES)):
        if len(group(settings, [*telling, key])) > len(group(settings, telling)):
            telling.append(key)
    return [key for key in keys if key in telling]


def _not_drawn(settings: list[Setting], reason: str) -> str:
    names = [", ".join(map(as_text, setting.values.values())) for setting in settings]
    return f" Not drawn, with {reason}: {listed(names)}." if names else ""


def sweep_charts(sweep: Sweep) -> Iterator[Chart]:
    if sweep.grid.runs:
        yield from filter(None, [speed_up_chart(sweep), phases_chart(sweep)])
    finished = _Finished(sweep)
    remark = ""
    if sweep.grid.runs and finished.following:
        remark = f" The runs also differ in {', '.join(finished.following)}, which may be a cause."
    for chart in _grid_charts(finished, sweep):
        yield replace(chart, caption=chart.caption + remark)


def _grid_charts(finished: _Finished, sweep: Sweep) -> Iterator[Chart]:
    yield from _cost_charts(finished)
    yield from _charts_by_key(finished)
    if finished.varied:
        yield from _convergence_chart(finished)
        yield from _metrics_chart(finished, sweep.metrics[:_MOST_METRICS])


def _cost_charts(finished: _Finished) -> Iterator[Chart]:
    """Error against bytes and against time, and both costs against the network's size.

    A numeric key has a figure of its own. For the other keys, only these show the cost.
    """
    errors = finished.changing([_DEVIATION, _NMSPE], finished.varied)
    if errors:
        yield from _trade_offs(finished, errors)
    elif costs := finished.changing([*finished.bytes, _MEAN_ROUNDS, _TIME], finished.categorical):
        chart = costs_chart(finished.settings, finished.varied, costs)
        yield replace(chart, caption=chart.caption + _not_drawn(finished.unfinished, "no result"))
    size_keys = [key for key in finished.varied if finished.changing([_AGENTS], [key])]
    if size_keys:
        title = "Bytes and time against network size"
        yield finished.chart("size", title, _AGENTS, [*finished.bytes, _TIME], size_keys)


def _trade_offs(finished: _Finished, errors: list[Axis]) -> Iterator[Chart]:
    along = finished.trade_off
    bytes_change = finished.changing(finished.bytes, finished.varied)
    if bytes_change:
        yield finished.chart("error-bytes", "Error against bytes", _BYTES, errors, along)
    if bytes_change and _LINK_BYTES in finished.bytes:
        title = "Error against link bytes, which count a message on every link that it crosses"
        yield finished.chart("error-link-bytes", title, _LINK_BYTES, errors, along)
    time_changes = finished.changing([_TIME], finished.categorical)
    if not finished.numeric and (time_changes or not bytes_change):
        yield finished.chart("error-time", "Error against time", _TIME, errors, [])


def _charts_by_key(finished: _Finished) -> Iterator[Chart]:
    """For each numeric key, whatever changes with it."""
    for key in finished.numeric:
        if key == _ROUNDS:  # bytes and time just grow in proportion to them
            name = "rounds"
            candidates = [_DEVIATION, _NMSPE]
        else:
            name = key
            candidates = [_AVAILABILITY, _DEVIATION, _NMSPE, _MEAN_ROUNDS]
            candidates += [*finished.bytes, _PROBES, _TIME]
        if ys := finished.changing(candidates, [key]):
            title = f"What changes with {key_name(key)}"
            yield finished.chart(name, title, Axis.of_key(key), ys, [key])


def _convergence_chart(finished: _Finished) -> Iterator[Chart]:
    """The deviation by round, unless several settings all converge alike."""
    traces = [trace for setting in finished.settings if (trace := setting.convergence_ms())]
    are_alike = len(traces) > 1 and all(trace == traces[0] for trace in traces)
    if not traces or are_alike:
        return
    is_sample = any(setting.convergence_is_sample for setting in finished.settings)
    chart = series_chart(
        SWEEP_FIGURE.format("convergence"),
        "Convergence by round",
        _by_round(finished.settings),
        x=_ROUND,
        ys=[Axis.of_key(_DEVIATION.name, deviation_label(is_sample, finished.terms))],
        by=finished.varied,
        along=[_ROUND.name],
    )
    caption = (
        f"How far {farthest_agent(is_sample)} would have been from the reference, had it stopped "
        f"at each round of one slot. {chart.caption}"
    )
    untraced = [setting for setting in finished.settings if not setting.convergence_ms()]
    caption += _not_drawn([*untraced, *finished.unfinished], "no rounds on record")
    yield replace(chart, caption=caption)


def _metrics_chart(finished: _Finished, metrics: list[Quantity[Any]]) -> Iterator[Chart]:
    if not metrics:
        return
    ys = [Axis(replace(metric, label=plot_label(metric.label, 36))) for metric in metrics]
    along = finished.trade_off
    x = Axis.of_key(along[0]) if along else _BYTES
    yield finished.chart("metrics", "Values that the nodes recorded", x, ys, along)


def _changes(y: Axis, settings: list[Setting]) -> bool:
    means = (setting.mean(y.quantity) for setting in settings)
    values = [mean for mean in means if mean is not None]
    if y is _DEVIATION:  # within the tolerance it is rounding noise
        floor_ms = min(setting.mean(q.TOLERANCE) or 0 for setting in settings)
        values = [max(value, floor_ms) for value in values]
    return bool(values) and not math.isclose(min(values), max(values), rel_tol=_ALIKE)


def _by_round(settings: list[Setting]) -> list[Setting]:
    """Treat the round as one more varied key, for the rounds that all finished seeds reached."""
    by_round = []
    for setting in settings:
        done = [outcome for outcome in setting.outcomes if outcome.done]
        for number in setting.convergence_ms():
            outcomes = []
            for outcome in done:
                figures = {_DEVIATION.name: outcome.convergence_ms[number]}
                outcomes.append(outcome.model_copy(update={"figures": figures}))
            by_round.append(Setting(setting.values | {_ROUND.name: number}, outcomes))
    return by_round
