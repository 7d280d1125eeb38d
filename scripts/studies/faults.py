"""robustness.md: the schemes under loss, churn, a crash and a deadline"""

from itertools import product
from statistics import fmean

import numpy as np
from matplotlib.colors import LogNorm

from distkkf.report.style import new_figure, paper_style
from distkkf.support.text import figure
from studies.lab import QUICK_TRAINING_SLOTS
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


def fault_map(lab):
    deadlines_ms = lab.pick((50, 200, 2000), (50,))
    faults = faults_from(lab.pick(TRAINING_SLOTS + 5, QUICK_TRAINING_SLOTS + 1))
    if lab.is_quick:
        faults = {"crash": faults["crash"]}
    sizes = {"model.training_slots": TRAINING_SLOTS, "slots": TRAINING_SLOTS + SCORED_SLOTS}
    by_seed = lab.fitted(lab.trace("Internet2") | sizes)
    cases = {}
    for case in product(deadlines_ms, faults, SCHEMES, by_seed):
        deadline_ms, fault, scheme, seed = case
        keys = {"scheme.deadline_ms": deadline_ms} | PROBES
        cases[case] = by_seed[seed] | SCHEMES[scheme] | faults[fault] | keys
    runs = lab.outcomes(cases)  # a run that misses the tolerance has its place on the map too

    def means(name, deadline_ms):
        def mean(fault, scheme):
            return fmean(runs[deadline_ms, fault, scheme, seed].figures[name] for seed in by_seed)

        return np.array([[mean(fault, scheme) for scheme in SCHEMES] for fault in faults])

    with paper_style():
        picture = new_figure(6.6)
        panels = picture.subplots(len(deadlines_ms), sharex=True, squeeze=False)[:, 0]
        for axes, ms in zip(panels, deadlines_ms, strict=True):
            draw(axes, means("nmspe_over_centralized", ms), means("wire_bytes_per_slot", ms) / 1e3)
            axes.set_yticks(range(len(faults)), list(faults))
            axes.set_title(f"By {ms:,} ms: error over centralized / kB on the wire a slot")
        panels[-1].set_xticks(range(len(SCHEMES)), [s.replace(", ", ",\n") for s in SCHEMES])
        drawn = Picture("Each scheme's error and bytes, by deadline and faults", png(picture, 150))
    # The last scheme is `local`, under which the centralized filter gets every probe that returns.
    errors_ms2 = means("nmspe_centralized", deadlines_ms[-1])[:, -1]
    rows = zip(faults, map(significant, errors_ms2), strict=True)
    headings = ["fault", "the centralized filter's NMSPE (ms²)"]
    return {"fault-map": drawn, "fault-errors": table(headings, rows)}


def draw(axes, errors, wire_kb):
    least = errors.min(axis=1, keepdims=True).clip(min=1)  # to beat the centralized filter is luck
    best = np.where(errors <= TIED * least, wire_kb, np.inf).argmin(axis=1)
    axes.imshow(errors, "Oranges", norm=LogNorm(1, 30))
    for (y, x), error in np.ndenumerate(errors):
        text = f"{figure(error)}  /  {figure(wire_kb[y, x])}"
        weight, colour = "bold" if x == best[y] else "normal", "white" if error > 10 else "black"
        axes.text(x, y, text, ha="center", va="center", size=6.5, weight=weight, c=colour)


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
