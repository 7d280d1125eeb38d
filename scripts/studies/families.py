"""overhead.md: every family's error against its bytes"""

from itertools import product
from statistics import fmean

import distkkf
from distkkf.report.comparison import by_family, cheapest_within, entries_of
from distkkf.report.comparison_charts import comparison_charts
from distkkf.report.style import paper_style
from distkkf.results.quantities import MAE_RATIO, NMSPE_RATIO
from distkkf.results.sweep_table import PRESET, Sweep
from distkkf.sweeps.compare import comparison
from studies.lab import SCENARIOS, StudyError
from studies.pages import Picture, kb, png, significant, table

CORE_MINUTES = 30
LIMIT = 0.01  # of error above the centralized filter's
HOPELESS = 4  # a setting that exceeds the limit this many times over gets no further seed
STEPS = (3, 1.5, 1, 0.5, 0.25, 0.1)
ROUNDS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32)
EVERY_PATH = "*probing every path*"
NOT_REACHED = ("none", "")
NOT_RUN = ("", "")
SHOWN = (
    *("local", "quiet-tree, step 1.5", "quiet-tree, step 0.25", "tree on measurements"),
    *("neighbours, 1 hop", "neighbours, 4 hops", "kalman-consensus, 1 hop"),
    *("flood on innovations, step 0.25", "admm on d, 8 rounds"),
)


def measure(lab):
    training = {"model.training_slots": 300, "slots": 500}
    internet2 = lab.fitted(lab.trace("Internet2") | training)
    germany50 = {"scenario": SCENARIOS / "germany50.toml"} | lab.pick({}, {"slots": 1})
    cases = {
        "at 1 % loss": {seed: keys | {"links.loss": 0.01} for seed, keys in internet2.items()},
        "NZ-AMP": lab.fitted(lab.trace("NZ-AMP") | {"model.training_slots": 200, "slots": 250}),
        "germany50": {seed: germany50 | {"seed": seed} for seed in lab.seeds},
    }
    sweep = compared(lab, internet2)
    entries = entries_of(sweep)
    picks = {name: cheapest_within(family, LIMIT) for name, family in by_family(entries).items()}
    on_internet2 = {
        family: costs(entry.wire_bytes, entry.probe_bytes) if entry else NOT_REACHED
        for family, entry in picks.items()
    }
    on_internet2[EVERY_PATH] = costs(0, entries[0].every_path_bytes)
    by_case = [on_internet2, *(climb(lab, by_seed) for by_seed in cases.values())]
    headings = ["family"]
    for case in "Internet2", *cases:
        headings += [f"{case}: messages", "with probes"]
    rows = []
    for family in by_case[1]:  # the case with loss has the most families
        row = [family]
        for by_name in by_case:
            row += by_name.get(family, NOT_RUN)
        rows.append(row)
    with paper_style():
        chart = next(chart for chart in comparison_charts(sweep) if "error-bytes" in chart.name)
        picture = png(chart.figure, 150)
    return {
        "error-bytes": Picture("Each family's error against its wire bytes, on Internet2", picture),
        "fewest-bytes": table(headings, rows),
        "entries": entry_table({entry.name: entry for entry in entries}),
    }


def compared(lab, by_seed):
    """Run the standard entries, as `distkkf compare` does."""
    grid = comparison(distkkf.load_scenario(), len(by_seed))[1]
    grid.axes[PRESET] = names = lab.pick(list(grid.presets), list(SHOWN))
    cases = {
        (name, seed): by_seed[seed] | grid.presets[name] | {"probing.planned": True}
        for name, seed in product(names, by_seed)
    }
    return Sweep({}, grid, list(lab.outcomes(cases).values()))


def entry_table(entries):
    if failed := [name for name in SHOWN if name not in entries]:
        raise StudyError(f"these entries failed: {'; '.join(failed)}")

    def row(entry):
        ratios = [entry.mean(ratio).as_value_of(ratio) for ratio in (NMSPE_RATIO, MAE_RATIO)]
        return [entry.name, *ratios, f"{entry.wire_bytes:,.0f}", f"{entry.time_ms:,.0f}"]

    headings = ["entry", "NMSPE ratio", "MAE ratio", "wire, B", "ms"]
    return table(headings, [row(entries[name]) for name in SHOWN])


def costs(wire_bytes, probe_bytes):
    """Return two cells in kB: the messages, and the messages with the probes."""
    sizes_bytes = wire_bytes, wire_bytes + probe_bytes
    return [in_kb(size) for size in sizes_bytes]


def in_kb(size_bytes):
    if size_bytes == 0:
        return "0"
    return kb(size_bytes) if size_bytes < 1e6 else significant(size_bytes / 1e3)


def climb(lab, by_seed):
    """Return each family's costs, for the first rung of its ladder that is within the limit."""
    first = by_seed[lab.seeds[0]]
    # With hops to spare, `neighbours` takes as many rounds as the graph's diameter.
    far = lab.figures({"far": first | rival("neighbours", "hops", [1000], "float32")[0]})["far"]
    left = ladders(round(far["rounds_mean"]), "links.loss" in first)
    if lab.is_quick:
        families = list(left)[: None if "links.loss" in first else 1]
        left = {family: left[family][-1:] for family in families}
    cells = dict.fromkeys(left, NOT_REACHED)
    while rungs := {family: ladder.pop(0) for family, ladder in left.items() if ladder}:
        tried = lab.outcomes({family: first | rung for family, rung in rungs.items()})
        hopeful = [family for family in rungs if excess(tried[family]) <= HOPELESS * LIMIT]
        runs = lab.outcomes({(f, s): by_seed[s] | rungs[f] for f, s in product(hopeful, by_seed)})
        for family in hopeful:
            own = [runs[family, seed] for seed in by_seed]
            if fmean(map(excess, own)) <= LIMIT:
                names = "wire_bytes_per_slot", "probe_bytes_per_slot"
                cells[family] = costs(*(fmean(run.figures[name] for run in own) for name in names))
                del left[family]
    return cells | {EVERY_PATH: costs(0, far["every_path_probe_bytes"])}


def excess(outcome):
    return outcome.figures["nmspe_over_centralized"] - 1 if outcome.status == "ok" else float("inf")


def summed(protocol, payload, key, values, **fixed):
    keys = {"protocol": protocol, "payload": payload} | fixed
    return [{f"consensus.{k}": v for k, v in (keys | {key: value}).items()} for value in values]


def rival(name, key, values, encoding="delta8", **fixed):
    settings = {"scheme.name": name, "consensus.encoding": encoding}
    return [
        settings | {f"scheme.options.{k}": v for k, v in (fixed | {key: value}).items()}
        for value in values
    ]


def ladders(diameter, has_faults):
    """Return each family's settings, from cheap to dear."""
    hops, warm = range(1, diameter + 1), {"warm_start": True, "encoding": "delta8"}
    under_faults = {
        "epidemic": rival("epidemic", "resolution_ms", (0.3, 0.1, 0.03, 0.01, None), "float64"),
        "admm by datagram, decoded": summed(
            "admm", "measurements", "finish", ["decode"], delivery="datagram"
        ),
    }
    return {
        "quiet-tree": summed("quiet-tree", "innovations", "step", STEPS),
        "tree on innovations": summed("tree", "innovations", "step", STEPS),
        "tree on measurements": summed(
            "tree", "measurements", "tolerance_ms", (1e5, 1e3, 100, 1), encoding="delta8"
        ),
        "neighbours": rival("neighbours", "hops", hops, "float32"),
        "flood on innovations": summed("flood", "innovations", "step", STEPS),
        "diffusion-ci": rival("diffusion-ci", "hops", hops, mixing=1),
        "kalman-consensus": rival("kalman-consensus", "hops", hops, gain=1),
        "diffusion": rival("diffusion", "hops", hops, mixing=1),
        "admm on measurements, delta8": summed(
            "admm", "measurements", "rounds", ROUNDS[1:], **warm
        ),
        "information-weighted": rival("information-weighted", "rounds", ROUNDS, mixing=1),
        "admm on d": summed("admm", "d", "rounds", ROUNDS[1:], **warm),
        "admm on d, decoded": summed("admm", "d", "rounds", [*hops, None], finish="decode"),
        "information-consensus": rival(
            "information-consensus", "rounds", (1, 2, 4, 16), mixing=1, covariances="derived"
        ),
    } | (under_faults if has_faults else {})
