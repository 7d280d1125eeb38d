"""predict.md: the errors, intervals and alarms of `distkkf predict` on real traces"""

import sys
from collections import Counter

from studies import predict_trials as trials
from studies.lab import QUICK_TRAINING_SLOTS
from studies.pages import significant, table

CORE_MINUTES = 9
SEEDS = 11, 12
TRAINING_SLOTS = 1000


def measure(lab):
    seeds = SEEDS[: lab.pick(None, 1)]
    blocks = {"predict-errors": errors(lab), "predict-planted": planted(lab, seeds)}
    if (folder := lab.data / "atlas-labelled").exists():
        return blocks | {"predict-labelled": labelled(lab, seeds, folder)}
    print(f"predict: predict-labelled is left as it is: there is no {folder}", file=sys.stderr)
    return blocks


def percent(part, whole=1, decimals=1):
    return f"{100 * part / whole:.{decimals}f}" if whole else "–"


def errors(lab):
    sizes = {"slots": 2 * TRAINING_SLOTS, "fewest_training_slots": QUICK_TRAINING_SLOTS}
    traces = list(lab.traces().items())[: lab.pick(None, 1)]
    cases = {name: trace | sizes | {"seed": SEEDS[0]} for name, trace in traces}
    rows = [
        [
            name,
            policy,
            significant(score["error_ms2"]),
            percent(score["held"]),
            f"{1000 * score['alarms_a_slot']:.0f}",
        ]
        for name, scores in lab.results(trials.errors, cases).items()
        for policy, score in scores.items()
    ]
    headings = ["error (ms²)", "inside the 95 % interval (%)", "alarms in 1,000 slots"]
    return table(["trace", "probes", *headings], rows, 2)


def planted(lab, seeds):
    sizes = {"training_slots": lab.pick(TRAINING_SLOTS, 18), "steps_a_link": lab.pick(40, 1)}
    cases = {seed: lab.trace("Internet2") | sizes | {"seed": seed} for seed in seeds}
    links = [link for run in lab.results(trials.planted_steps, cases).values() for link in run]
    groups = {
        "all": [counts for _, counts in links],
        "those that carry one path": [counts for paths, counts in links if paths == 1],
    }
    rows = []
    for name, group in groups.items():
        total = sum(map(Counter, group), Counter())
        shares = [percent(total[outcome], total.total()) for outcome in ("named", "other", "none")]
        rows.append([name, len(group) // len(seeds), f"{total.total():,}", *shares])
    outcomes = ["named (%)", "only other alarms (%)", "no alarm (%)"]
    return table(["links", "how many", "steps", *outcomes], rows)


def labelled(lab, seeds, folder):
    settings = {"delays.file": folder / "delays.csv", "changes": folder / "changes.csv"}
    settings |= lab.pick({"training_slots": TRAINING_SLOTS}, {"training_slots": 30, "slots": 40})
    rows = []
    for probed, one_in, used in ("a fifth", 5, seeds), ("all", 1, seeds[:1]):
        cases = {seed: settings | {"one_in": one_in, "seed": seed} for seed in used}
        runs = lab.results(trials.labelled_changes, cases).values()
        for name, series in {"the first ten": slice(10), "the last ten": slice(10, None)}.items():
            total = sum((Counter(counts) for run in runs for counts in run[series]), Counter())
            found = percent(total["found"], total["changes"], 0)
            near = percent(total["near"], total["alarms"], 0)
            rows.append([probed, name, total["changes"] // len(runs), found, near])
    headings = ["probed", "series", "large changes", "found (%)", "alarms near a label (%)"]
    return table(headings, rows, 2)
