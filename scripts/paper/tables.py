"""The figures at S = 30, as Markdown tables."""

import numpy as np

from paper.figures import STYLES
from paper.scores import CHEAP_BASELINES, HEADLINE_COUNT
from paper.trial import FITS


def tables(studies):
    design = studies[0].design
    seeds = ", ".join(map(str, design.seeds))
    first = {"seed": design.seeds[0]}
    both = ("random", "own")
    sections = {
        f"NMSPE (ms²) on the same probes, mean of seeds {seeds}": _table(
            studies, "nmspe", CHEAP_BASELINES + FITS, ("random", "greedy paper", "greedy auto")
        ),
        f"NMSPE (ms²) on one slot in {design.stride}, seed {design.seeds[0]}": _table(
            studies, "nmspe_sampled", STYLES, both, **first
        ),
        "Share of true delays in the 95 % interval": _table(studies, "coverage", FITS, both),
        "Mean error (ms)": _table(studies, "bias_ms", ("kriging", *FITS), both),
        "Processor time of a fit (s)": _table(studies, "fit_seconds", FITS, ("random",)),
    }
    for slots in (design.training_slots, design.long_training_slots):
        title = f"NMSPE (ms²) from slot {design.long_training_slots:,}, trained on {slots:,}"
        sections[title] = _table(
            studies, "nmspe_late", FITS, ("own",), training_slots=slots, **first
        )
    return "\n".join(f"## {title}\n\n{table}\n" for title, table in sections.items())


def _table(studies, field, methods, probings, **wanted):
    columns = [(study, probing) for study in studies for probing in probings]
    rows = [["predictor", *(f"{study.name}, {probing}" for study, probing in columns)]]
    rows.append(["---"] * len(rows[0]))
    for method in methods:
        rows.append([STYLES[method][0]])
        for study, probing in columns:
            chooser = "own" if probing == f"greedy {method}" else probing
            values = study.values(
                field, method=method, probing=chooser, count=HEADLINE_COUNT, **wanted
            )
            rows[-1].append(f"{np.mean(values):.3g}" if values else "")
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
