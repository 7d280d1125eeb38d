"""On MPI: where each rank's time went, and how much more ranks speed a run up."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from distkkf.report.series import group
from distkkf.report.style import (
    BLUE,
    GREY,
    ORANGE,
    Chart,
    add_legend,
    legend_name,
    new_figure,
    plot_label,
)
from distkkf.report.table import Line
from distkkf.results import quantities as q
from distkkf.results.folder import SWEEP_FIGURE
from distkkf.results.run import RunRecord
from distkkf.results.sweep_table import FOLDER, Setting, Sweep
from distkkf.support.text import counted, figure

_PHASES = {
    "computing_s": ("computing", BLUE),
    "observing_s": ("observing", ORANGE),
    "waiting_s": ("waiting", "#d0d0d0"),
}
_ON_PHASES = (
    "Computing is running agents. Observing is the reference, the checks, the scores and saving. "
    "Times count from the agents' first slot, or from where the run was resumed. Where ranks "
    "mostly wait, more of them will not help."
)
_MOST_NAMES = 24
_MOST_RUNS = 16
_RANKS = q.RANKS.name
_BACKEND = q.BACKEND.name


class _Scaling(NamedTuple):
    """Runs that differ only in their ranks, the fewest first."""

    name: str  # empty if there are no others
    ranks: list[int]
    wall_s: list[float]  # the mean of the runs with so many
    starts_on_simpy: bool

    @property
    def speed_ups(self) -> list[float]:
        return [self.wall_s[0] / time_s for time_s in self.wall_s]


def ranks_chart(result: RunRecord) -> Chart | None:
    ranks = q.BY_RANK.of(result.summary) or []
    if len(ranks) < 2:
        return None
    picture = new_figure(0.7 + 0.16 * min(len(ranks), _MOST_NAMES))
    axes = picture.subplots()
    _draw_phases(axes, ranks, np.arange(len(ranks)), height=0.8)
    if len(ranks) <= _MOST_NAMES:
        names = [f"{number} on {plot_label(rank['host'])}" for number, rank in enumerate(ranks)]
        axes.set_yticks(range(len(ranks)), names)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(ylabel="rank", ylim=(len(ranks) - 0.5, -0.5))
    add_legend(picture, *axes.get_legend_handles_labels())
    return Chart("ranks", "Time by rank", _ON_PHASES, picture)


def _draw_phases(axes: Axes, ranks: Sequence[dict[str, Any]], rows: Any, height: Any) -> None:
    start_s = np.zeros(len(ranks))
    for key, (label, colour) in _PHASES.items():
        times_s = np.array([rank[key] for rank in ranks])
        axes.barh(rows, times_s, height, left=start_s, color=colour, label=label)
        start_s += times_s
    axes.set_xlabel("wall-clock time (s)")


def phases_chart(sweep: Sweep) -> Chart | None:
    """A band for each run, with a bar for each of its ranks."""
    cells = zip(sweep.grid.cells(), sweep.outcomes, strict=True)
    runs = [(cell[FOLDER], outcome.by_rank) for cell, outcome in cells if outcome.by_rank]
    if not runs:
        return None
    runs.sort(key=lambda run: len(run[1]))
    shown = [runs[round(at)] for at in np.linspace(0, len(runs) - 1, min(len(runs), _MOST_RUNS))]
    picture = new_figure(0.6 + 0.42 * len(shown))
    axes = picture.subplots()
    ranks, rows, heights = [], [], []
    for band, (_, by_rank) in enumerate(shown):
        pitch = 0.8 / len(by_rank)
        ranks += by_rank
        rows += [band - 0.4 + pitch * (rank + 0.5) for rank in range(len(by_rank))]
        heights += [pitch * (0.85 if len(by_rank) <= 8 else 1)] * len(by_rank)
    _draw_phases(axes, ranks, rows, heights)
    names = [f"{plot_label(name)}\n{counted(len(by_rank), 'rank')}" for name, by_rank in shown]
    axes.set_yticks(range(len(shown)), names)
    axes.set_ylim(len(shown) - 0.5, -0.5)
    add_legend(picture, *axes.get_legend_handles_labels())
    caption = f"A bar for each rank, with rank 0 at the top of its run. {_ON_PHASES}"
    if len(shown) < len(runs):
        caption += f" Of the {len(runs):,} runs with ranks, {len(shown)} are shown."
    return Chart(SWEEP_FIGURE.format("phases"), "Each rank's time by phase", caption, picture)


def speed_up_chart(sweep: Sweep) -> Chart | None:
    scalings = _scalings(sweep)
    if not scalings:
        return None
    picture = new_figure(2.4)
    axes = picture.subplots()
    for scaling in scalings:
        label = legend_name(scaling.name, 48) or "measured"
        axes.plot(scaling.ranks, scaling.speed_ups, "o-", label=label)
    counts = sorted({ranks for scaling in scalings for ranks in scaling.ranks})
    for fewest in sorted({scaling.ranks[0] for scaling in scalings}):
        ideal = [fewest, counts[-1]], [1, counts[-1] / fewest]
        axes.plot(*ideal, "--", color=GREY, linewidth=0.8, label=f"ideal, from {fewest}", zorder=1)
    axes.set(xscale="log", yscale="log", xlabel="ranks", ylabel="speed-up")
    low, high = axes.get_ylim()
    ticks = 2.0 ** np.arange(-10, 20) if high > 4 * low else MaxNLocator(8).tick_values(low, high)
    ticks = [tick for tick in ticks if low <= tick <= high]
    axes.set_xticks(counts, list(map(str, counts)))
    axes.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid()
    add_legend(picture, list(axes.lines), [str(line.get_label()) for line in axes.lines])
    caption = (
        "The time of the run with the fewest ranks, divided by each run's time. Times are by the "
        "wall clock, and include the set-up and the training. A line joins runs that differ only "
        "in their ranks. Runs with equal ranks are averaged."
    )
    if any(scaling.starts_on_simpy for scaling in scalings):
        caption += " A run on SimPy stands for one rank."
    return Chart(SWEEP_FIGURE.format("speed-up"), "Speed-up by ranks", caption, picture)


def speed_up_lines(sweep: Sweep) -> list[Line]:
    if _RANKS not in sweep.grid.axes:
        return []
    lines = []
    for scaling in _scalings(sweep):
        pairs = list(zip(scaling.speed_ups, scaling.ranks, strict=True))[1:]
        text = ", ".join(f"{figure(times)} times on {ranks} ranks" for times, ranks in pairs)
        fewest = "SimPy" if scaling.starts_on_simpy else counted(scaling.ranks[0], "rank")
        text += f"; on {fewest} it took {figure(scaling.wall_s[0])} s"
        lines.append(("Speed-up", f"{text} ({scaling.name})" if scaling.name else text))
    return lines or [("Speed-up", "none is known: no two finished runs differ only in their ranks")]


def _scalings(sweep: Sweep) -> list[_Scaling]:
    if _RANKS not in sweep.grid.axes:
        return []
    timed = [setting for setting in sweep.settings() if setting.mean(q.WALL_TIME)]
    others = [key for key in sweep.grid.axes if key not in (_RANKS, _BACKEND)]
    scalings = []
    for values, settings in group(timed, others).items():
        by_backend: dict[str, list[Setting]] = {}
        for setting in settings:
            by_backend.setdefault(setting.values.get(_BACKEND, ""), []).append(setting)
        on_simpy = by_backend.pop("simpy", [])
        for backend, runs in by_backend.items():
            lacks_one_rank = all(run.values[_RANKS] > 1 for run in runs)
            baseline = on_simpy if lacks_one_rank else []
            runs = sorted(baseline + runs, key=lambda run: run.values[_RANKS])
            if len(runs) > 1:
                name = ", ".join([*values, backend] if len(by_backend) > 1 else values)
                ranks = [run.values[_RANKS] for run in runs]
                wall_s = [fmean(run.over_seeds(q.WALL_TIME)) for run in runs]
                scalings.append(_Scaling(name, ranks, wall_s, bool(baseline)))
    return scalings
