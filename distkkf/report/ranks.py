"""On MPI: where each rank's time went."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from distkkf.report.style import BLUE, ORANGE, Chart, legend_above, new_figure, plot_label
from distkkf.results import quantities as q
from distkkf.results.run import RunRecord

_PARTS = {
    "computing_s": ("running agents", BLUE),
    "observing_s": ("checking, scoring and saving", ORANGE),
    "waiting_s": ("waiting", "#d0d0d0"),
}
_MOST_NAMES = 24


def ranks_chart(result: RunRecord) -> Chart | None:
    ranks = q.BY_RANK.of(result.summary) or []
    if len(ranks) < 2:
        return None
    figure = new_figure(0.9 + 0.16 * min(len(ranks), _MOST_NAMES))
    axes = figure.subplots()
    rows = np.arange(len(ranks))
    start_s = np.zeros(len(ranks))
    for key, (label, colour) in _PARTS.items():
        times_s = np.array([rank[key] for rank in ranks])
        axes.barh(rows, times_s, left=start_s, color=colour, label=label)
        start_s += times_s
    if len(ranks) <= _MOST_NAMES:
        names = [f"{number} on {plot_label(rank['host'])}" for number, rank in enumerate(ranks)]
        axes.set_yticks(rows, names)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="wall-clock time (s)", ylabel="rank", ylim=(len(ranks) - 0.5, -0.5))
    legend_above(axes)
    caption = (
        "From the agents' first slot, or from where the run was resumed. Rank 0 also runs the "
        "reference. Where ranks mostly wait, more of them will not help."
    )
    return Chart("ranks", "Time by rank", caption, figure)
