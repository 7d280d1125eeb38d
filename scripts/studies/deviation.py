"""method.md: how far ADMM's agents stray from the reference, over whole traces"""

from itertools import product

from studies.lab import PAPERS_TRACES
from studies.pages import table

CORE_MINUTES = 20
SUMS = ("d", "float64"), ("measurements", "float64"), ("measurements", "delta8")


def measure(lab):
    rows, cases = list(product(PAPERS_TRACES, ("fixed", "random")))[: lab.pick(None, 1)], {}
    for (trace, policy), sent in product(rows, SUMS):
        keys = dict(zip(("consensus.payload", "consensus.encoding"), sent, strict=True))
        keys |= {"probing.policy": policy} | lab.pick({}, {"slots": 2})
        cases[trace, policy, sent] = lab.trace(trace) | keys
    cells = {
        case: f"{1e9 * run['early_deviation_ms']:.0f} / {1e9 * run['late_deviation_ms']:.0f}"
        for case, run in lab.figures(cases).items()
    }
    lines = [[*row, *(cells[*row, sent] for sent in SUMS)] for row in rows]
    return {"deviation": table(["trace", "probes", *map(", ".join, SUMS)], lines, 2)}
