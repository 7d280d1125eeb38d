"""Processor time of 19 entries of `compare`, on one seed of Internet2.

If DISTKKF_EARLIER names the folder of another release, its worker takes turns with this one's.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil

from benchmarks.common import require_agreement, show
from distkkf import load_scenario
from distkkf.sweeps.cell_request import CellRequests

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("DISTKKF_DATA", ROOT / "data")).absolute() / "internet2"
SETTINGS = {
    "network.topology": DATA / "topology.csv",
    "network.routes": DATA / "routes.csv",
    "delays.file": DATA / "delays.csv",
    "model.fit": "auto",
    "probing.planned": True,
}
ENTRIES = 19  # the later ones are for faults
SCORES = ("nmspe_distributed", "nmspe_centralized", "nmspe_kriging", "mae_typical", "calibrated_95")


def main():
    if not DATA.is_dir():
        print(f"skipped: there is no {DATA}; run scripts/fetch_data.py")
        return
    folders = {"earlier": os.environ.get("DISTKKF_EARLIER"), "this": ROOT}
    workers = {name: start_worker(folder) for name, folder in folders.items() if folder}
    scores = {name: [] for name in workers}
    entries = json.loads((ROOT / "tests" / "released" / "entries.json").read_text())
    for entry, settings in list(entries.items())[:ENTRIES]:
        scenario = load_scenario(ROOT / "scenarios/internet2.toml", SETTINGS | settings)
        line = f"{entry:<32}"
        for name, worker in workers.items():
            started_s = processor_s(worker)
            worker.stdin.write(CellRequests().of(scenario).to_line())
            outcome = json.loads(worker.stdout.readline())
            if outcome["status"] != "ok":
                raise SystemExit(f"{entry}: {outcome['error']}")
            scores[name] += [outcome["figures"][key] for key in SCORES]
            line += f"{name:>10}{processor_s(worker) - started_s:7.1f} s"
        print(line, flush=True)
    show({name: processor_s(worker) for name, worker in workers.items()}, "s", next(iter(workers)))
    for worker in workers.values():
        worker.communicate()
    if "earlier" in scores:
        require_agreement("scores", scores["this"], scores["earlier"], 1e-9)


def start_worker(folder):
    command = [sys.executable, "-m", "distkkf.sweeps.worker"]
    return psutil.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=folder)


def processor_s(process):
    return sum(process.cpu_times()[:2])
