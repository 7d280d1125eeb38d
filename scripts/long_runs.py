"""Runs the paper's traces end to end, and shows the agents' deviation in each quarter of the run.

python scripts/fetch_data.py
python scripts/long_runs.py
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

import distkkf

SCENARIOS = Path(__file__).parents[1] / "scenarios"
PAYLOADS = [("d", "float64"), ("measurements", "float64"), ("measurements", "delta8")]


def table_row(case):
    name, policy, (payload, encoding) = case
    settings = {
        "probing.policy": policy,
        "consensus.payload": payload,
        "consensus.encoding": encoding,
    }
    result = distkkf.run(distkkf.load_scenario(SCENARIOS / f"{name}.toml", settings))
    quarters = np.array_split(result.slots["deviation_ms"], 4)
    cells = [
        name,
        policy,
        f"{payload}, {encoding}",
    ]
    cells += [f"{1e9 * np.median(part):.0f} ({1e9 * part.max():.0f})" for part in quarters]
    return f"| {' | '.join(cells)} |", result.ok


def main():
    print("Median (and largest) deviation of a slot, in 1e-9 ms")
    print("| trace | probes | payload | first quarter | second | third | last |")
    cases = product(["internet2", "nz-amp"], ["fixed", "random"], PAYLOADS)
    passed = True
    with ProcessPoolExecutor() as pool:
        for row, ok in pool.map(table_row, cases):
            print(row, flush=True)
            passed &= ok
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
