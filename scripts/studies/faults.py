"""robustness.md: the schemes under loss, churn, a crash and a deadline"""

from itertools import product
from statistics import fmean

import numpy as np
from matplotlib.colors import LogNorm

from distkkf.report.style import new_figure, paper_style
from distkkf.support.text import figure
from studies.lab import QUICK_TRAINING_SLOTS
from studies.pages import Picture, png, table

CORE_MINUTES = 20
FAULTS = list(product((0.0, 0.3), (0.0, 0.2), (False, True)))  # loss, churn, and a crash or none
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
TIED = 1.01  # errors within this factor of the least are as good, and the bytes decide


def measure(lab):
    return {"fault-map": fault_map(lab), "datagrams": datagrams(lab)}


def fault_map(lab):
    deadlines_ms, faults = lab.pick((50, 200, 2000), (50,)), lab.pick(FAULTS, FAULTS[-1:])
    by_seed = lab.fitted(lab.trace("Internet2") | {"model.training_slots": 1000, "slots": 1050})
    down = {"kind": "crash", "node": "hous", "from_slot": lab.pick(1005, QUICK_TRAINING_SLOTS + 1)}
    cases = {}
    for case in product(deadlines_ms, faults, SCHEMES, by_seed):
        deadline_ms, (loss, churn, crash), scheme, seed = case
        keys = {"scheme.deadline_ms": deadline_ms, "links.loss": loss, "links.churn": churn}
        keys |= {"faults": [down] * crash, "probing.planned": True}
        cases[case] = by_seed[seed] | SCHEMES[scheme] | keys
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
            axes.set_yticks(range(len(faults)), [describe(*fault) for fault in faults])
            axes.set_title(f"By {ms:,} ms: error over centralized / kB on the wire a slot")
        panels[-1].set_xticks(range(len(SCHEMES)), [s.replace(", ", ",\n") for s in SCHEMES])
        return Picture("Each scheme's error and bytes, by deadline and faults", png(picture, 150))


def describe(loss, churn, crash):
    return ", ".join(["loss"] * bool(loss) + ["churn"] * bool(churn) + ["crash"] * crash) or "none"


def draw(axes, errors, wire_kb):
    best = np.where(errors <= TIED * errors.min(axis=1, keepdims=True), wire_kb, np.inf).argmin(1)
    axes.imshow(errors, "Oranges", norm=LogNorm(1, 30))
    for (y, x), error in np.ndenumerate(errors):
        text = f"{figure(error)}  /  {figure(wire_kb[y, x])}"
        weight, colour = "bold" if x == best[y] else "normal", "white" if error > 10 else "black"
        axes.text(x, y, text, ha="center", va="center", size=6.5, weight=weight, c=colour)


def datagrams(lab):
    base, rows = lab.trace("Internet2") | DATAGRAM | {"slots": lab.pick(50, 1)}, []
    for protocol, finish in product(("admm", "push-sum"), ("converge", "decode")):
        keys = base | {"consensus.protocol": protocol, "consensus.finish": finish}
        rows.append([f"`{protocol}`" + ", decoded" * (finish == "decode")])
        for run in lab.figures({loss: keys | {"links.loss": loss} for loss in (0, 0.3)}).values():
            costs = run["rounds_mean"], run["agree_ms_mean"], run["wire_bytes_per_slot"] / 1e3
            rows[-1].append(" / ".join(f"{cost:,.0f}" for cost in costs))
    return table(["protocol", "no loss", "30 % loss"], rows)
