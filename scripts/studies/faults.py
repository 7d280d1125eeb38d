"""robustness.md: the schemes under loss, churn, a crash and a deadline"""

from itertools import product
from statistics import fmean

import numpy as np
from matplotlib.colors import LogNorm

from distkkf.report.style import new_figure, paper_style
from distkkf.support.text import figure
from studies.lab import QUICK_SLOTS, QUICK_TRAINING_SLOTS
from studies.pages import Picture, png, significant, table

CORE_MINUTES = 22
TRAINING_SLOTS = 1000
SCORED_SLOTS = 50
# The default timeouts are slow to give an agent up. These did best of six pairs on training slots.
PAYLOAD = {"consensus.payload": "measurements"}
RELIABLE = PAYLOAD | {"consensus.retries": 30, "consensus.timeout_ms": 100}
DATAGRAM = PAYLOAD | {"consensus.delivery": "datagram"}
SCHEMES = {
    "tree": RELIABLE | {"consensus.protocol": "tree"},
    "admm, reliable": RELIABLE,
    "admm, datagram": DATAGRAM,
    "push-sum": DATAGRAM | {"consensus.protocol": "push-sum"},
    "admm, datagram, decoded": DATAGRAM | {"consensus.finish": "decode"},
    "epidemic": {"scheme.name": "epidemic"},
    "local": {"scheme.name": "local"},
}
PROBES = {"probing.planned": True, "probing.meets_faults": True}
TIED = 1.01  # errors within this factor of the least are as good, and the bytes decide


def measure(lab):
    return fault_map(lab) | {"datagrams": datagrams(lab)}


def faults_from(slot):
    """Return the settings of each row of the map. Scheduled faults start in `slot`."""
    crash = {"faults": [{"kind": "crash", "node": "hous", "from_slot": slot}]}
    cut = {"kind": "cut", "link": ["chic", "kans"], "from_slot": slot}
    west = {"kind": "partition", "nodes": ["losa", "salt", "seat"], "from_slot": slot}
    loss, churn = {"links.loss": 0.3}, {"links.churn": 0.2}
    return {
        "none": {},
        "crash": crash,
        "cut": {"faults": [cut]},
        "partition": {"faults": [west | {"until_slot": slot + 20}]},
        "churn": churn,
        "loss": loss,
        "loss, churn, crash": loss | churn | crash,
    }


def windows(lab):
    """Return each seed's settings and first scored slot. Each scores another part of the trace."""
    sizes = {"model.training_slots": TRAINING_SLOTS, "slots": TRAINING_SLOTS + SCORED_SLOTS}
    found = {}
    for seed, keys in lab.fitted(lab.trace("Internet2") | sizes).items():
        first = lab.pick(seed * TRAINING_SLOTS, QUICK_TRAINING_SLOTS)
        end = first + lab.pick(SCORED_SLOTS, QUICK_SLOTS - first)
        found[seed] = keys | {"model.training_slots": first, "slots": end}, first
    return found


def fault_map(lab):
    deadlines_ms = lab.pick((50, 200, 2000), (50,))
    faults = lab.pick(list(faults_from(0)), ["crash"])
    by_seed = windows(lab)
    cases = {}
    for seed, (base, first) in by_seed.items():
        settings_of = faults_from(first + lab.pick(5, 1))
        for fault, deadline_ms, scheme in product(faults, deadlines_ms, SCHEMES):
            keys = SCHEMES[scheme] | settings_of[fault] | {"scheme.deadline_ms": deadline_ms}
            cases[deadline_ms, fault, scheme, seed] = base | keys | PROBES
    runs = lab.outcomes(cases)  # a run that misses the tolerance has its place on the map too

    def means(name, deadline_ms):
        def mean(fault, scheme):
            return fmean(runs[deadline_ms, fault, scheme, seed].figures[name] for seed in by_seed)

        return np.array([[mean(fault, scheme) for scheme in SCHEMES] for fault in faults])

    with paper_style():
        picture = new_figure(6.6)
        rows = picture.subplots(len(deadlines_ms), 2, sharex=True, sharey=True, squeeze=False)
        for (left, right), ms in zip(rows, deadlines_ms, strict=True):
            errors = means("nmspe_over_centralized", ms)
            wire_kb = means("wire_bytes_per_slot", ms) / 1e3
            best = cheapest_of_the_best(errors, wire_kb)
            draw(left, errors, best, "Oranges", LogNorm(1, 30, clip=True))
            draw(right, wire_kb, best, "Blues", LogNorm(1, 3000, clip=True))
            left.set_yticks(range(len(faults)), faults)
            left.set_title(f"By {ms:,} ms: error over centralized")
            right.set_title(f"By {ms:,} ms: kB on the wire a slot")
        for axes in rows[-1]:
            axes.set_xticks(range(len(SCHEMES)), list(SCHEMES), rotation=35, ha="right")
        drawn = Picture("Each scheme's error and bytes, by deadline and faults", png(picture, 150))
    # The last scheme is `local`, under which the centralized filter gets every probe that returns.
    errors_ms2 = means("nmspe_centralized", deadlines_ms[-1])[:, -1]
    rows = zip(faults, map(significant, errors_ms2), strict=True)
    headings = ["fault", "the centralized filter's NMSPE (ms²)"]
    return {"fault-map": drawn, "fault-errors": table(headings, rows)}


def cheapest_of_the_best(errors, wire_kb):
    """Return, for each row, the column with the fewest bytes of those with the least error."""
    least = errors.min(axis=1, keepdims=True).clip(min=1)  # to beat the centralized filter is luck
    return np.where(errors <= TIED * least, wire_kb, np.inf).argmin(axis=1)


def draw(axes, values, best, colours, scale):
    axes.imshow(values, colours, norm=scale, aspect="auto")
    axes.grid(visible=False)
    for (y, x), value in np.ndenumerate(values):
        weight = "bold" if x == best[y] else "normal"
        colour = "white" if scale(value) > 0.65 else "black"
        axes.text(x, y, figure(value), ha="center", va="center", size=6.5, weight=weight, c=colour)


def datagrams(lab):
    base, rows = lab.trace("Internet2") | DATAGRAM | {"slots": lab.pick(50, 1)}, []
    for protocol, finish in product(("admm", "push-sum"), ("converge", "decode")):
        keys = base | {"consensus.protocol": protocol, "consensus.finish": finish}
        name = f"`{protocol}`" + ", decoded" * (finish == "decode")
        runs = lab.figures({loss: keys | {"links.loss": loss} for loss in (0, 0.3)})
        for loss, run in runs.items():
            costs = run["rounds_mean"], run["agree_ms_mean"], run["wire_bytes_per_slot"] / 1e3
            rows.append([name, f"{loss:.0%}", *(f"{cost:,.0f}" for cost in costs)])
    return table(["protocol", "loss", "rounds", "ms", "wire kB"], rows)
