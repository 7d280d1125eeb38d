"""The default scenario by `distkkf.simulate`, against `distkkf.run`."""

import sys
import time
from functools import partial

import distkkf
from benchmarks.command import timed
from benchmarks.common import best_seconds, require_agreement


def whole(slots):
    result = distkkf.run(distkkf.load_scenario(None, {"slots": slots}))
    if result.summary["partial"]:
        raise KeyboardInterrupt  # or a turn that Ctrl-C cut short would be the best
    return result.slots["nmspe_distributed"]


def stepped(slots):
    scenario = distkkf.load_scenario(None, {"slots": slots})
    return [slot.figures["nmspe_distributed"] for slot in distkkf.simulate(scenario)]


WAYS = {"run": whole, "simulate": stepped}


def seconds_a_slot(settings):
    contenders = {name: partial(way, settings["slots"]) for name, way in WAYS.items()}
    seconds, errors_ms2 = best_seconds(contenders, settings["turns"], clock=time.process_time)
    require_agreement("the errors of run and simulate", *errors_ms2.values(), 1e-12)
    return {name: each / settings["slots"] for name, each in seconds.items()}


def peak_bytes(settings):
    command = [sys.executable, "-m", __name__, settings["way"], str(settings["slots"])]
    return timed(command)["peak_bytes"]


if __name__ == "__main__":
    WAYS[sys.argv[1]](int(sys.argv[2]))
