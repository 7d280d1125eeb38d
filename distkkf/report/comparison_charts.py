"""A comparison's figures. Each caption names the entries that its figure does not show."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from distkkf.report.comparison import (
    ACCURACY_LOSSES,
    Entry,
    by_family,
    cheapest_within,
    entries_of,
    on_same_probes,
)
from distkkf.report.convergence import deviation_label, farthest_agent
from distkkf.report.scales import count_along_x, fit_scale
from distkkf.report.style import (
    Chart,
    add_legend,
    colour_cycle,
    legend_name,
    new_figure,
    plot_label,
)
from distkkf.report.terms import Terms
from distkkf.report.trade_off import MOST_IN_ONE_PANEL, Look, TradeOff, looks_of, trade_off_figure
from distkkf.results import quantities as q
from distkkf.results.declarations import Quantity
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.sweep_table import Sweep
from distkkf.support.text import listed, size

_MOST_METRICS = 4
_MOST_CURVES = 8  # of convergence; with more, each family gets one
_DASHES = ("-", "--", ":", "-.")
_LIMIT = min(ACCURACY_LOSSES)


def comparison_charts(sweep: Sweep) -> Iterator[Chart]:
    """Yield each figure that has something to show. The first is the error against the bytes."""
    finished = entries_of(sweep)
    ranked = _best_family_first(on_same_probes(finished))
    looks = looks_of(finished)
    if any(entry.wire_bytes for entry in ranked):
        yield _bytes_chart(sweep, ranked, looks)
        yield _time_chart(sweep, ranked, looks)
    with_probes = [
        entry
        for entry in dict.fromkeys([*ranked, *finished])
        if entry.probe_bytes and entry.error_all_paths_ms2.value < math.inf
    ]
    if with_probes:
        yield _total_cost_chart(sweep, with_probes, looks)
    if any(entry.cells.convergence_ms() for entry in finished):
        yield _convergence_chart(sweep, finished)
    metrics = [each for each in sweep.metrics if any(entry.mean(each) for entry in finished)]
    if metrics:
        yield _metrics_chart(finished, looks, metrics)


def _best_family_first(entries: list[Entry]) -> list[Entry]:
    """Order the families by the bytes that bring them within the limit, or else by their error."""

    def rank(members: list[Entry]) -> tuple[float, float]:
        cheapest = cheapest_within(members, _LIMIT)
        least_error = min(entry.error.value for entry in members)
        return cheapest.wire_bytes if cheapest else math.inf, least_error

    return [entry for members in sorted(by_family(entries).values(), key=rank) for entry in members]


def _bytes_chart(sweep: Sweep, entries: list[Entry], looks: dict[str, Look]) -> Chart:
    terms = Terms.of(sweep)
    limit = f"within {100 * _LIMIT:g} %"

    def remark(members: list[Entry]) -> str:
        cheapest = cheapest_within(members, _LIMIT)
        return f"{limit} for {size(cheapest.wire_bytes)}" if cheapest else f"no entry {limit}"

    # With more bytes of messages than this, it is cheaper to probe every path.
    break_even_bytes = entries[0].every_path_bytes - entries[0].probe_bytes
    view = TradeOff(
        cost=lambda entry: entry.wire_bytes,
        cost_label=f"{q.WIRE_BYTES_PER_SLOT.axis_label}, without the {terms.probe}s",
        error=lambda entry: entry.error,
        error_label=q.NMSPE_RATIO.axis_label,
        cost_unit="B",
        link_cost=lambda entry: entry.link_bytes,
        too_dear=_too_dear(break_even_bytes, terms),
        remark=remark,
    )
    sentences = [_on_ratio(terms)]
    if len(by_family(entries)) > MOST_IN_ONE_PANEL:
        sentences.append(f"Families are in the order of the wire bytes that bring them {limit}.")
    if view.too_dear:
        sentences.append(
            f"In a grey band, messages and {terms.probe}s together take more bytes than "
            f"{terms.probing} every {terms.row}."
        )
    if any(entry.differs_on_links for entry in entries):
        sentences.append(
            "Link bytes count a message on every link that it crosses; they are drawn for the "
            "families in which they differ from the wire bytes."
        )
    caption = _caption(sentences, sweep, entries)
    figure = trade_off_figure(entries, view, looks)
    return Chart(SWEEP_FIGURE.format("error-bytes"), "Error against bytes", caption, figure)


def _time_chart(sweep: Sweep, entries: list[Entry], looks: dict[str, Look]) -> Chart:
    view = TradeOff(
        cost=lambda entry: float(f"{entry.time_ms:.3g}"),  # a lead that no plot shows is none
        cost_label="simulated time until all predict (ms)",
        error=lambda entry: entry.error,
        error_label=q.NMSPE_RATIO.axis_label,
    )
    caption = _caption([_on_ratio(Terms.of(sweep))], sweep, entries)
    figure = trade_off_figure(entries, view, looks)
    return Chart(SWEEP_FIGURE.format("error-time"), "Error against time", caption, figure)


def _total_cost_chart(sweep: Sweep, entries: list[Entry], looks: dict[str, Look]) -> Chart:
    """The error on all paths against the bytes of messages and probes together."""
    terms = Terms.of(sweep)
    view = TradeOff(
        cost=lambda entry: entry.total_bytes,
        cost_label=f"bytes a slot: messages and {terms.probe}s",
        error=lambda entry: entry.error_all_paths_ms2,
        error_label="squared " + plot_label(terms.worded(q.NMSPE_ALL_PATHS).axis_label, 60),
        is_ratio=False,
        cost_unit="B",
        link_cost=lambda entry: entry.link_bytes + entry.probe_bytes,
        too_dear=_too_dear(entries[0].every_path_bytes, terms),
    )
    text = (
        f"The agents' mean squared error over all {terms.row}s. A {terms.probed} {terms.row} "
        f"counts as no error, though under some schemes only the agent that {terms.probed} it "
        f"knows its {terms.value}. In that sense {terms.probing} every {terms.row} has no error, "
        "and needs no message."
    )
    figure = trade_off_figure(entries, view, looks)
    return Chart(
        SWEEP_FIGURE.format("bill"), "The whole bill", _caption([text], sweep, entries), figure
    )


def _too_dear(from_bytes: float, terms: Terms) -> tuple[float, str] | None:
    if from_bytes <= 0:
        return None
    return from_bytes, f"dearer than {terms.probing}"


def _on_ratio(terms: Terms) -> str:
    return (
        f"The agents' NMSPE over the centralized filter's, on the same {terms.probe}s. That axis "
        "is linear within 1 % of 1, and beyond it logarithmic in the distance from 1."
    )


def _caption(sentences: list[str], sweep: Sweep, shown: list[Entry]) -> str:
    """Add what the marks of a trade-off mean, and which entries it lacks."""
    marks = (
        "A point is an entry. A line joins those that no other entry of their family beats at no "
        "more cost; the others are hollow."
    )
    if (seeds := len(sweep.grid.seeds)) > 1:
        marks += (
            f" Points are means of {seeds} seeds. A bar is a joined point's 95 % interval, and "
            "may run off the panel."
        )
    reason = "which did not run well, have no score, or have another centralized filter"
    missing = _not_drawn(sweep.grid.presets, (entry.name for entry in shown), reason)
    return " ".join([*sentences, marks]) + missing


def _not_drawn(names: Iterable[str], drawn: Iterable[str], reason: str) -> str:
    shown = set(drawn)
    missing = [name for name in names if name not in shown]
    return f" Not drawn: {listed(missing)}, {reason}." if missing else ""


def _convergence_chart(sweep: Sweep, finished: list[Entry]) -> Chart:
    traced = [entry for entry in finished if entry.cells.convergence_ms()]
    entries = traced
    if len(traced) > _MOST_CURVES:  # they are sorted by their bytes, so this keeps the dearest
        entries = list({entry.family: entry for entry in traced}.values())
    figure = new_figure(2.6)
    axes = figure.subplots()
    colours = colour_cycle()
    curves = [entry.cells.convergence_ms() for entry in entries]
    for at, by_round_ms in enumerate(curves):
        axes.plot(
            list(by_round_ms),
            list(by_round_ms.values()),
            color=colours[at % len(colours)],
            linestyle=_DASHES[at % len(_DASHES)],  # curves often coincide
            marker="o",
            markevery=[-1],
        )
    count_along_x(axes, "round", 0, max(max(by_round_ms) for by_round_ms in curves))
    fit_scale(axes, "y", [value for by_round_ms in curves for value in by_round_ms.values()])
    is_sample = any(entry.cells.convergence_is_sample for entry in entries)
    axes.set_ylabel(deviation_label(is_sample, Terms.of(sweep)))
    axes.grid()
    add_legend(figure, list(axes.lines), [legend_name(entry.name, 44) for entry in entries])

    caption = (
        f"How far {farthest_agent(is_sample)} would have been from the reference, had it stopped "
        "at each round of one slot: the mean over the seeds. A dot marks the last round."
    )
    if len(entries) < len(traced):
        caption += (
            f" Of the {len(traced)} entries that record rounds, each family's dearest is drawn."
        )
    reason = "which recorded no rounds or did not run well"
    caption += _not_drawn(sweep.grid.presets, (entry.name for entry in traced), reason)
    return Chart(SWEEP_FIGURE.format("convergence"), "Convergence by round", caption, figure)


def _metrics_chart(
    entries: list[Entry], looks: dict[str, Look], metrics: list[Quantity[Any]]
) -> Chart:
    """A panel for each value that the nodes recorded, against the wire bytes."""
    shown = metrics[:_MOST_METRICS]
    figure = new_figure(0.3 + 2.0 * len(shown))
    lines = {}  # by family
    for panel, metric in enumerate(shown, 1):
        axes = figure.add_subplot(len(shown), 1, panel, xlabel=q.WIRE_BYTES_PER_SLOT.axis_label)
        recorded = [entry for entry in entries if entry.mean(metric)]
        for family, members in by_family(recorded).items():
            wire_bytes = [entry.wire_bytes for entry in members]
            values = [entry.cells.mean(metric) or 0 for entry in members]
            [lines[family]] = axes.plot(wire_bytes, values, **looks[family])
        fit_scale(axes, "x", [entry.wire_bytes for entry in recorded])
        axes.set_ylabel(plot_label(metric.label, 36))
        axes.grid()
    add_legend(figure, list(lines.values()), [legend_name(family, 34) for family in lines])
    caption = (
        "The mean, over agents, slots and seeds, of what the nodes recorded. A family that "
        "records nothing is not drawn."
    )
    if len(shown) < len(metrics):
        caption += " sweep.csv has the further values."
    return Chart(SWEEP_FIGURE.format("metrics"), "Recorded values", caption, figure)
