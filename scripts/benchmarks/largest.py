"""1,000 agents and 999,000 paths under `tree`, on SimPy and MPI.

If DISTKKF_EARLIER names the folder of another release, that takes turns with this one on SimPy.
"""

import os
from statistics import median

from benchmarks.command import timed_run
from benchmarks.ranks import show_run

SETTINGS = {
    "network.topology": "generated/geometric/1000",
    "slots": 5,
    "probing.paths": 1000,
    "consensus.protocol": "tree",
    "consensus.payload": "measurements",
}
TURNS = 5


def main():
    show_run("SimPy", SETTINGS)
    one_s, one_bytes = show_run("1 rank", SETTINGS, "--ranks", "1")
    two_s, two_bytes = show_run("2 ranks", SETTINGS, "--ranks", "2")
    speed, memory = one_s / two_s, two_bytes / one_bytes
    print(f"2 ranks are {speed:.2f} × as fast as 1, in {memory:.2f} × the memory")
    if earlier := os.environ.get("DISTKKF_EARLIER"):
        print(f"SimPy is {median(speed_up(earlier) for _ in range(TURNS)):.2f} × as fast as it was")


def speed_up(earlier):
    earlier_s, this_s = (timed_run(SETTINGS, release=folder)[1] for folder in (earlier, None))
    print(f"earlier {earlier_s:7.1f} s    this {this_s:7.1f} s", flush=True)
    return earlier_s / this_s
