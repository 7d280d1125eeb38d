"""Measures the tables and figures of the findings pages, and writes them into docs/.

Each finished run is kept under --out, so the same command resumes after a kill.
"""

import argparse
import os
import shutil
import signal
import sys
from importlib import import_module
from pathlib import Path

from studies.lab import ROOT, Lab, StudyError
from studies.pages import write_blocks

from distkkf import InputError

NAMES = (
    "families",
    "protocols",
    "cheap",
    "centre",
    "faults",
    "predictors",
    "paper",
    "learning",
    "deviation",
    "tracking",
    "predict",
)
TIMED = "performance", "udp"  # these need an idle machine, so they run only when named
STUDIES = {name: import_module(f"studies.{name}") for name in (*NAMES, *TIMED)}


def parse(arguments):
    costs = [f"  {n:<12}{s.CORE_MINUTES:>4}  {s.__doc__}" for n, s in STUDIES.items()]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["studies, with an estimate of their cost in core-minutes:", *costs]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, data = parser.add_argument, os.environ.get("DISTKKF_DATA") or ROOT / "data"
    add("studies", nargs="*", metavar="STUDY", help=f"default: all but {' and '.join(TIMED)}")
    add("--quick", action="store_true", help="tiny sizes, written to a copy of docs/ under --out")
    add("--out", type=Path, default="results/findings", metavar="DIR", help="default: %(default)s")
    add("--data", type=Path, default=data, metavar="DIR", help="default: $DISTKKF_DATA, or data/")
    add("--jobs", type=int, metavar="N", help="worker processes; default: one for each core")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    if options.jobs is not None and options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def main(arguments=None):
    options, docs, status = parse(arguments), ROOT / "docs", 0
    out = options.out.resolve()
    if options.quick:
        out /= "quick"
        docs = shutil.copytree(docs, out / "docs", dirs_exist_ok=True)
    with Lab(out, options.data.resolve(), options.quick, options.jobs) as lab:
        for name in options.studies or NAMES:
            runs_before = lab.new_runs
            try:
                blocks = STUDIES[name].measure(lab)
                write_blocks(docs, blocks)
            except (InputError, StudyError) as error:
                print(f"{name}: not written: {error}", file=sys.stderr)
                status = 1
                continue
            done = f"{lab.new_runs - runs_before} new runs; wrote {', '.join(blocks)} in {docs}"
            print(f"{name}: {done}", flush=True)
    return status


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a timed job cleans up
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
