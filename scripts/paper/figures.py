"""The paper's figures, redrawn."""

import numpy as np
from matplotlib.figure import Figure

STYLES = {  # method: label, colour, line
    "kriging": ("kriging", "#0072b2", "o-"),
    "centred kriging": ("kriging about the mean", "#0072b2", "o--"),
    "wavelets": ("wavelets, τ = 1", "#009e73", "^-"),
    "centred wavelets": ("wavelets about the mean", "#009e73", "^--"),
    "wavelets5": ("wavelets, τ = 5", "#56b4e9", "v-"),
    "training mean": ("training mean", "#888888", ":"),
    "last value": ("last value", "#000000", ":"),
    "paper": ("KKF, paper's fit", "#e69f00", "s-"),
    "auto": ("KKF, auto fit", "#d55e00", "D-"),
}
_SHOWN = ("kriging", "wavelets", "paper", "auto")
_MAP_PROBES = 10


def error_curves(studies):
    """NMSPE against S: a row for each data set, with random and with optimal selection."""
    figure = Figure(figsize=(9, 3.2 * len(studies) + 1), layout="constrained")
    rows = figure.subplots(len(studies), 2, sharex=True, sharey="row", squeeze=False)
    lines = {}
    for study, row in zip(studies, rows, strict=True):
        for axes, probing, title in zip(row, ("random", "own"), ("random", "optimal"), strict=True):
            for method, (label, colour, line) in STYLES.items():
                field = "nmspe_sampled" if "wavelets" in method else "nmspe"
                if errors := study.values(
                    field, method=method, probing=probing, seed=study.first.seed
                ):
                    (lines[label],) = axes.plot(study.design.counts, errors, line, c=colour, ms=4)
            _label_curves(axes, study, f"{study.name}, {title} selection")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return figure


def training_curves(studies):
    """NMSPE against S after the shorter and the longer training, on the same slots."""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for study, axes in zip(studies, figure.subplots(1, len(studies)), strict=True):
        design = study.design
        for fit in ("paper", "auto"):
            label, colour, line = STYLES[fit]
            for slots, dash in ((design.training_slots, ""), (design.long_training_slots, "-")):
                errors = study.values(
                    "nmspe_late",
                    method=fit,
                    probing="own",
                    seed=study.first.seed,
                    training_slots=slots,
                )
                name = f"{label}, $t_L$ = {slots:,}"
                axes.plot(design.counts, errors, line + dash, c=colour, ms=4, label=name)
        _label_curves(axes, study, f"{study.name}, slots from {design.long_training_slots:,}")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _label_curves(axes, study, title):
    axes.set(title=title, yscale="log", xticks=study.design.counts)
    axes.set(xlabel="paths measured a slot, S", ylabel="NMSPE (ms²)")
    axes.grid(alpha=0.25)


def delay_maps(trial):
    """True and predicted delays of the unmeasured paths, from ten fixed random paths.

    The second row takes out each path's mean true delay, which is all that the first shows.
    """
    outcomes = {fit: trial.kkf(fit, "fixed", _MAP_PROBES) for fit in ("paper", "auto")}
    probes = outcomes["auto"].probes
    outcomes |= {method: trial.baseline(method, probes) for method in ("kriging", "wavelets")}
    order = np.argsort(trial.truth_ms[0])
    order = order[~np.isin(order, probes[0])]
    truth_ms = trial.truth_ms[:, order]
    maps_ms = {"true": truth_ms}
    for method in _SHOWN:
        predicted_ms = outcomes[method].predicted_ms[:, order]
        error_ms2 = np.nanmean((predicted_ms - truth_ms) ** 2)
        maps_ms[f"{STYLES[method][0]}\nNMSPE {error_ms2:.3g} ms²"] = predicted_ms

    means_ms = np.nanmean(truth_ms, axis=0)
    reach_ms = np.nanquantile(np.abs(truth_ms - means_ms), 0.99)
    figure = Figure(figsize=(14, 6), layout="constrained")
    levels, changes = figure.subplots(2, len(maps_ms), sharex=True, sharey=True)
    image = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    for upper, lower, (title, map_ms) in zip(levels, changes, maps_ms.items(), strict=True):
        level = upper.imshow(map_ms.T, vmin=0, vmax=np.nanmax(truth_ms), **image)
        change = lower.imshow(
            (map_ms - means_ms).T, "RdBu_r", vmin=-reach_ms, vmax=reach_ms, **image
        )
        upper.set_title(title)
        lower.set_xlabel("slots after training")
    figure.supylabel("unmeasured paths, by first delay")
    figure.colorbar(level, ax=levels, label="delay (ms)")
    figure.colorbar(change, ax=changes, label="less the path's mean (ms)", extend="both")
    return figure


def scatter_plots(study):
    """Predicted against true delay, each method with its own choice of 30 paths."""
    figure = Figure(figsize=(14, 3.8), layout="constrained")
    truth_ms = study.first.truth_ms
    limits_ms = (0, 1.05 * np.nanmax(truth_ms))
    for axes, method in zip(figure.subplots(1, len(_SHOWN), sharey=True), _SHOWN, strict=True):
        label, colour, _ = STYLES[method]
        axes.plot(truth_ms.ravel(), study.optimal_ms[method].ravel(), ".", c=colour, ms=1.5)
        axes.axline((0, 0), slope=1, c="black", lw=0.6)
        title = f"{label}, sampled slots" if "wavelets" in method else label
        axes.set(title=title, xlabel="true delay (ms)", xlim=limits_ms, ylim=limits_ms)
    figure.supylabel("predicted delay (ms)")
    return figure
