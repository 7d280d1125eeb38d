"""method.md: how far ADMM's agents stray from the reference, over whole traces"""

from itertools import product

from studies.lab import PAPERS_TRACES
from studies.pages import table

CORE_MINUTES = 8


def measure(lab):
    cases = list(product(PAPERS_TRACES, ("fixed", "random")))[: lab.pick(None, 1)]
    size = lab.pick({}, {"slots": 2})
    runs = lab.figures(
        {
            (trace, policy): lab.trace(trace) | size | {"probing.policy": policy}
            for trace, policy in cases
        }
    )
    rows = [
        [*case, f"{run['early_deviation_ms']:.0e}", f"{run['late_deviation_ms']:.0e}"]
        for case, run in runs.items()
    ]
    headings = ["trace", "probes", "in the first half (ms)", "in the second half (ms)"]
    return {"deviation": table(headings, rows, 2)}
