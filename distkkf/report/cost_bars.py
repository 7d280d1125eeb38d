"""What each setting of a sweep costs, where all of them predict alike."""

from distkkf.report.scales import fit_scale
from distkkf.report.series import Axis, group, series_names
from distkkf.report.style import BLUE, Chart, new_figure, panels_across
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.sweep_table import Setting

_MOST_ROWS = 48


def costs_chart(settings: list[Setting], keys: list[str], costs: list[Axis]) -> Chart:
    """A row for each setting, and a panel for each cost."""
    groups = group(settings, keys)
    shown = dict(list(groups.items())[:_MOST_ROWS])
    title, names = series_names(keys, shown)
    height_in = 0.7 + 0.17 * len(shown)
    if panels_across() > 1:
        figure = new_figure(height_in)
        panels = figure.subplots(1, len(costs), sharey=True, squeeze=False).ravel()
    else:
        figure = new_figure(height_in * len(costs))
        panels = figure.subplots(len(costs), sharey=True, squeeze=False).ravel()
    for axes, cost in zip(panels, costs, strict=True):
        by_row = [[value for each in alike for value in cost.of(each)] for alike in shown.values()]
        for row, values in enumerate(by_row):
            if values:
                axes.hlines(row, min(values), max(values), color=BLUE, linewidth=0.7)
                axes.plot(sum(values) / len(values), row, "o", color=BLUE)
        fit_scale(axes, "x", [value for values in by_row for value in values])
        if axes.get_xscale() == "linear":
            axes.locator_params("x", nbins=3)
        axes.set_xlabel(cost.label)
        axes.grid()
    panels[0].set_yticks(range(len(names)), names)
    panels[0].set(ylim=(len(names) - 0.5, -0.5), title=title)
    caption = (
        "The errors are the same in every setting, so only the costs are drawn. A point is the "
        "mean over the seeds, and a line their range. A setting that lacks a figure has no point."
    )
    if len(shown) < len(groups):
        caption += f" The first {len(shown)} of {len(groups):,} settings are shown."
    return Chart(SWEEP_FIGURE.format("costs"), "What each setting costs", caption, figure)
