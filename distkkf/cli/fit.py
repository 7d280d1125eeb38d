"""`distkkf fit`."""

from argparse import Namespace

from threadpoolctl import threadpool_limits

from distkkf.cli.common import claim_file, progress_bar, read_scenario, say
from distkkf.estimation.model_file import save_model
from distkkf.scenario.loading import with_overrides
from distkkf.study.experiment import Experiment


def execute(arguments: Namespace) -> bool:
    scenario = read_scenario(arguments)
    method = "auto" if scenario.model.fit == "none" else scenario.model.fit
    experiment = Experiment(with_overrides(scenario, {"model.fit": method, "model.file": None}))
    claim_file(arguments.out, arguments.overwrite)
    say(experiment.notes, experiment.warnings)
    with progress_bar("fitting"), threadpool_limits(1):
        stored = experiment.stored_model()
    save_model(arguments.out, stored)
    say(
        [
            f'Fitted "{method}" on {stored.training_slots:,} slots of {stored.training_paths:,} '
            f"probes. To use it: --set model.file={arguments.out}"
        ]
    )
    return True
