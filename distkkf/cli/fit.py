"""`distkkf fit`."""

from argparse import Namespace

from threadpoolctl import threadpool_limits

from distkkf.cli.common import progress_bar, read_scenario, say
from distkkf.experiment.given_model import is_of_delays
from distkkf.experiment.memory import check_memory
from distkkf.experiment.setup import Experiment
from distkkf.results.files import claim_file
from distkkf.results.model_file import load_model, save_model
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError


def execute(arguments: Namespace) -> bool:
    scenario = read_scenario(arguments)
    _refuse_own_rows(scenario)
    method = "auto" if scenario.model.fit == "none" else scenario.model.fit
    unset = dict.fromkeys(("model.file", "model.training", "model.refit_slots"))
    experiment = Experiment(with_overrides(scenario, unset | {"model.fit": method}))
    check_memory(experiment, None)
    inputs = [arguments.scenario, *input_files(experiment.scenario).values()]
    claim_file(arguments.out, arguments.overwrite, inputs)
    say(experiment.notes, experiment.warnings)
    # On one BLAS thread, as in a run, the result repeats.
    with progress_bar("steps of the fit") as progress, threadpool_limits(1):
        experiment.prepare_model(progress)
    model = experiment.labelled_model()
    assert model.training
    save_model(arguments.out, model)
    say(
        [
            f'Fitted "{method}" on {model.training.slots:,} slots of {model.training.paths:,} '
            f"probes. To use it: --set model.file={arguments.out}"
        ]
    )
    return True


def _refuse_own_rows(scenario: Scenario) -> None:
    """The fit ignores `model.file`, but must not take a scenario of sensors for one of paths."""
    try:
        model = load_model(scenario.model.file) if scenario.model.file else None
    except InputError:  # it may be the very file that this fit is to make
        return
    if model and not model.training and not is_of_delays(model, scenario, None):
        raise InputError(
            "model.file: the fits are for the delays of paths, and the model has rows of its own"
        )
