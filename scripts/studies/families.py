"""overhead.md: the bytes that bring each family within 1 % of the centralized error"""

from distkkf.report.style import new_figure, paper_style
from studies.lab import QUICK_TRAINING_SLOTS
from studies.pages import Picture, png, significant, table
from studies.picking import picks

CORE_MINUTES = 60
TRAINING_SLOTS = 300
PICKING_SLOTS = 200
LOSSY_SLOTS = 100
PLANNED = {"probing.planned": True}
LOSS = {"links.loss": 0.01}
# These invert a matrix for each agent in each slot, which would take hours on NZ-AMP.
TOO_SLOW = "diffusion-ci", "information-weighted", "information-consensus"
PROBE_BYTES = 42, 168, 1500
BY_PROBE_SIZE = "quiet-tree", "neighbours", "admm-sweep", "admm in coordinates", "admm on d"
KINDS = {
    "the paper's ADMM": ("admm",),
    "every measurement, rounded": ("quiet-tree", "tree", "flood"),
    "a rival filter": ("",),
}


class Trial:
    """One trace: its first slots train, the next pick the settings, and all later ones score."""

    def __init__(self, lab, trace, names=()):
        self.lab = lab
        by_seed = lab.fitted(lab.trace(trace) | {"model.training_slots": TRAINING_SLOTS} | PLANNED)
        self.first_scored = lab.pick(TRAINING_SLOTS + PICKING_SLOTS, QUICK_TRAINING_SLOTS + 2)
        picking = {seed: keys | {"slots": self.first_scored} for seed, keys in by_seed.items()}
        found = picks(lab, picking, names)
        self.names = list(found)
        self.picks = {name: settings for name, settings in found.items() if settings}
        self.never_within = [name for name in found if name not in self.picks]
        self.base = by_seed[lab.seeds[0]] | {"model.training_slots": self.first_scored}
        runs = self.runs({})
        self.scored = dict(sorted(runs.items(), key=lambda run: run[1]["wire_bytes_per_slot"]))

    def runs(self, more):
        return self.lab.figures({name: self.base | s | more for name, s in self.picks.items()})


def measure(lab):
    internet2 = Trial(lab, "Internet2")
    on_nz_amp = [name for name in internet2.names if name not in TOO_SLOW]
    nz_amp = Trial(lab, "NZ-AMP", lab.pick(on_nz_amp, on_nz_amp[:1]))
    slots = internet2.first_scored + lab.pick(LOSSY_SLOTS, 1)
    lossy = internet2.runs(LOSS | {"slots": slots})
    under_loss = [[name, *byte_cells(lossy[name])] for name in internet2.scored]
    return {
        "fewest-bytes": Picture("Each family's bytes a slot, on Internet2", picture(internet2)),
        "families-internet2": scores(internet2),
        "families-nz-amp": scores(nz_amp),
        "families-loss": table(["family", "wire bytes", "link bytes"], under_loss),
        "probe-size": by_probe_size(internet2.scored),
    }


def byte_cells(run):
    return [f"{run[f'{kind}_bytes_per_slot']:,.0f}" for kind in ("wire", "link")]


def scores(trial):
    rows = []
    for name, run in trial.scored.items():
        ratios = [f"{run[f'{error}_over_centralized']:.3f}" for error in ("nmspe", "mae")]
        time_ms = f"{run['agree_ms_mean']:,.0f}"
        rows.append([f"`{name}`", described(trial.picks[name]), *byte_cells(run), *ratios, time_ms])
    headings = ["family", "settings", "wire bytes", "link bytes", "NMSPE ratio", "MAE ratio", "ms"]
    for name in trial.never_within:
        rows.append([f"`{name}`", "none passed", *[""] * (len(headings) - 2)])
    return table(headings, rows, 2)


def described(settings):
    """Name the choices that the search made."""
    chosen = {key.rpartition(".")[2]: value for key, value in settings.items()}
    words = [chosen["neighbours"]]
    for count in "hops", "rounds":
        if count in chosen:
            words.append(f"{count} {chosen[count]}")
    if "step" in chosen:
        words.append(f"step {chosen['step']}")
    elif "precision_ms" in chosen:
        words.append(f"coded to {chosen['precision_ms']} ms")
    else:
        words.append(chosen["encoding"])
    return ", ".join(words)


def by_probe_size(scored):
    """The kB of messages and probes together. Probes change no message, so this is arithmetic."""
    any_run = next(iter(scored.values()))
    ping_bytes = any_run["every_path_probe_bytes"] / any_run["paths"]
    probes = any_run["probe_bytes_per_slot"] / ping_bytes
    rows = []
    for name in filter(BY_PROBE_SIZE.__contains__, scored):
        wire_bytes = scored[name]["wire_bytes_per_slot"]
        totals_bytes = [wire_bytes + probes * size_bytes for size_bytes in PROBE_BYTES]
        rows.append([f"`{name}`", *(significant(total / 1e3) for total in totals_bytes)])
    every_path = [significant(any_run["paths"] * size_bytes / 1e3) for size_bytes in PROBE_BYTES]
    rows.append(["probing every path, with no message", *every_path])
    return table(["kB a slot", *(f"probes of {size:,} bytes" for size in PROBE_BYTES)], rows)


def picture(trial):
    runs = trial.scored
    with paper_style():
        figure = new_figure(3.9)
        axes = figure.subplots()
        for kind in KINDS:
            rows = [row for row, name in enumerate(runs) if kind_of(name) == kind]
            own = [run for name, run in runs.items() if kind_of(name) == kind]
            axes.barh(rows, [run["wire_bytes_per_slot"] for run in own], 0.6, label=kind)
        link_bytes = [run["link_bytes_per_slot"] for run in runs.values()]
        axes.plot(link_bytes, range(len(runs)), "k|", ms=9, label="counted on every link crossed")
        probe_bytes = next(iter(runs.values()))["probe_bytes_per_slot"]
        axes.axvline(probe_bytes, color="0.3", ls="--", lw=0.8, label="the probes, as pings")
        axes.set_yticks(range(len(runs)), list(runs))
        axes.invert_yaxis()
        axes.grid(axis="y", visible=False)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set_xlabel("bytes of messages in a slot, with their headers")
        ratios = axes.secondary_yaxis("right")
        labels = [f"{run['nmspe_over_centralized']:.3f}" for run in runs.values()]
        ratios.set_yticks(range(len(runs)), labels)
        ratios.set_ylabel("squared error over the centralized filter's")
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return png(figure, 150)


def kind_of(family):
    return next(kind for kind, beginnings in KINDS.items() if family.startswith(beginnings))
