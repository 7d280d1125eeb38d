"""The cost of a run, beside the memory that the guard expects it to take."""

from benchmarks.command import timed_run
from distkkf import load_scenario
from distkkf.experiment.memory import estimate_bytes
from distkkf.experiment.prepare import prepare


def measure(settings):
    expected_bytes = sum(estimate_bytes(*prepare(load_scenario(None, settings)), 1).values())
    return timed_run(settings) | {"expected_bytes": expected_bytes}
