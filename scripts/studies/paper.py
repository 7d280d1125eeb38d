"""accuracy.md: Section V of the paper, redone with the centralized filter"""

import json
import shutil
from itertools import product
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from studies.lab import PAPERS_TRACES, QUICK_TRAINING_SLOTS
from studies.pages import Picture, png, significant, table
from studies.paper_trial import FITS, Trial, scores

CORE_MINUTES = 12
PROBES = 30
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
METHODS = {
    "random": [method for method in STYLES if method != "wavelets5"],
    "optimal": ["kriging", "centred kriging", "wavelets", "wavelets5", *FITS],
}
IN_TABLE, IN_MAPS = ("last value", *FITS), ("kriging", "wavelets", *FITS)


def measure(lab):
    traces, counts = lab.pick((list(PAPERS_TRACES), (10, 20, 30, 40, 50)), (["Internet2"], [30]))
    short, long = lab.pick((1000, 2000), (QUICK_TRAINING_SLOTS, QUICK_TRAINING_SLOTS + 2))
    work = {(seed, short): [(m, "random", PROBES) for m in IN_TABLE] for seed in lab.seeds[1:]}
    work[1, short] = [(m, s, count) for s in METHODS for m, count in product(METHODS[s], counts)]
    work[1, long] = list(product(FITS, ["optimal"], counts))
    cases = {}
    for trace, (seed, slots) in product(traces, work):
        keys = {"slots": 4500, "seed": seed, "training_slots": slots, "late_slot": long}
        cases[trace, seed, slots] = lab.trace(trace) | keys | {"cases": work[seed, slots]}
    errors_ms2, late_ms2 = {}, {}
    for case, file in lab.files(scores, cases).items():
        for *key, error_ms2, of_late_ms2 in json.loads(file.read_text()):
            errors_ms2[*case, *key], late_ms2[*case, *key] = error_ms2, of_late_ms2
    # These show the data, which has no licence, so they stay out of docs/.
    for trace, file in lab.files(maps, {t: cases[t, 1, short] for t in traces}, ".png").items():
        shutil.copy(file, lab.out / f"maps-{PAPERS_TRACES[trace]}.png")

    def by_method(trace, selection):
        return {
            STYLES[m]: [errors_ms2[trace, 1, short, m, selection, count] for count in counts]
            for m in METHODS[selection]
        }

    def by_training(trace):
        return {
            (f"{STYLES[fit][0]}, $t_L$ = {slots:,}", STYLES[fit][1], STYLES[fit][2] + dash): [
                late_ms2[trace, 1, slots, fit, "optimal", count] for count in counts
            ]
            for fit, (slots, dash) in product(FITS, [(short, ""), (long, "-")])
        }

    def mean(trace, method):
        return fmean(errors_ms2[trace, s, short, method, "random", PROBES] for s in lab.seeds)

    rows = [[STYLES[m][0], *(significant(mean(trace, m)) for trace in traces)] for m in IN_TABLE]
    methods = [{f"{t}, {s} selection": by_method(t, s) for s in METHODS} for t in traces]
    lengths = [{f"{trace}, slots from {long:,}": by_training(trace) for trace in traces}]
    return {
        "fits": table(["NMSPE (ms²)", *traces], rows),
        "accuracy-nmspe": Picture("NMSPE against S, by method", curves(counts, methods, "row")),
        "accuracy-training-length": Picture(
            "NMSPE against S, by the length of training", curves(counts, lengths, False)
        ),
    }


def curves(counts, rows, sharey):
    """A row has its panels by title, and a panel its errors by style."""
    figure, lines = Figure(figsize=(9, 3.2 * len(rows) + 1), layout="constrained"), {}
    grid = figure.subplots(len(rows), len(rows[0]), sharex=True, sharey=sharey, squeeze=False)
    panels = [panel for row in rows for panel in row.items()]
    for axes, (title, panel) in zip(grid.flat, panels, strict=True):
        for (label, colour, line), errors_ms2 in panel.items():
            (lines[label],) = axes.plot(counts, errors_ms2, line, c=colour, ms=4)
        axes.set(title=title, yscale="log", xticks=counts)
        axes.set(xlabel="paths measured a slot, S", ylabel="NMSPE (ms²)")
        axes.grid(alpha=0.25)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return png(figure, 100)


def maps(settings):
    """The job for the paper's scatter plots, and for its maps of 100 slots from ten fixed paths."""
    trial, figure = Trial(settings), Figure(figsize=(14, 6.5), layout="constrained")
    images, scatters = figure.subplots(2, 1 + len(IN_MAPS))
    limits_ms = (0, 1.05 * np.nanmax(trial.truth_ms))
    scatters[0].remove()
    for axes, method in zip(scatters[1:], IN_MAPS, strict=True):
        predicted_ms = trial.predict(method, "optimal", PROBES).predicted_ms
        axes.plot(trial.truth_ms.ravel(), predicted_ms.ravel(), ".", c=STYLES[method][1], ms=1.5)
        axes.axline((0, 0), slope=1, c="black", lw=0.6)
        axes.set(xlabel="true delay (ms)", ylabel="predicted (ms)", xlim=limits_ms, ylim=limits_ms)
        axes.set_title(f"mean error {np.nanmean(predicted_ms - trial.truth_ms):.2g} ms")
    trial.truth_ms = trial.truth_ms[:100]
    probes = trial.kkf("auto", "fixed", 10).probes
    order = [path for path in np.argsort(trial.truth_ms[0]) if path not in probes[0]]
    maps_ms = {"true": trial.truth_ms}
    for m in IN_MAPS:
        outcome = trial.kkf(m, "fixed", 10) if m in FITS else trial.baseline(m, probes)
        maps_ms[f"{STYLES[m][0]}\nNMSPE {trial.nmspe(outcome):.3g} ms²"] = outcome.predicted_ms
    look = {"vmin": 0, "vmax": np.nanmax(trial.truth_ms), "aspect": "auto", "origin": "lower"}
    for axes, (title, map_ms) in zip(images, maps_ms.items(), strict=True):
        image = axes.imshow(map_ms[:, order].T, interpolation="nearest", **look)
        axes.set(title=title, xlabel="slots after training", ylabel="unmeasured paths")
    figure.colorbar(image, ax=images, label="delay (ms)")
    return png(figure, 100)
