"""The memory that the guard expects a run to take, beside what it does take."""

from benchmarks.command import timed_run
from distkkf import load_scenario
from distkkf.experiment.memory import estimate_bytes, fitting_bytes
from distkkf.experiment.prepare import prepare

GEANT = {"network.topology": "sndlib/geant", "consensus.protocol": "tree"}
RUNS = {
    "auto fit": GEANT | {"model.fit": "auto", "slots": 310, "model.training_slots": 300},
    "short auto fit": GEANT | {"model.fit": "auto", "slots": 60},
    "structured fit": {
        "network.topology": "gabriel/100/0",
        "consensus.protocol": "tree",
        "model.fit": "auto",
        "model.training_slots": 40,
        "model.training_paths": 500,
        "slots": 43,
    },
    "paper's fit": GEANT | {"model.fit": "paper", "slots": 200},
    "dense filter": {"network.topology": "sndlib/germany50", "model.form": "paths", "slots": 3},
    "local": {"network.topology": "gabriel/150/0", "scheme.name": "local", "slots": 3},
    "information": {
        "network.topology": "gabriel/75/0",
        "scheme.name": "information-consensus",
        "slots": 3,
    },
}


def main():
    print(f"{'run':<16}{'expected MB':>12}{'taken MB':>10}")
    for name, settings in RUNS.items():
        experiment, layout = prepare(load_scenario(None, settings))
        stages = fitting_bytes(experiment, 1), estimate_bytes(experiment, layout, 1)
        expected_bytes = max(sum(parts.values()) for parts in stages)
        taken_bytes = timed_run(settings)[2]
        print(f"{name:<16}{expected_bytes / 1e6:>12,.0f}{taken_bytes / 1e6:>10,.0f}", flush=True)
