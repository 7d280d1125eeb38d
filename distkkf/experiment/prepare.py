"""Reads and checks all of a run's input, so that nothing is refused after long work."""

from distkkf.experiment.idle_settings import idle_settings
from distkkf.experiment.layout import Layout
from distkkf.experiment.memory import check_memory
from distkkf.experiment.own_data import OwnData
from distkkf.experiment.resolve import check_for_ranks, check_for_scheme
from distkkf.experiment.setup import Experiment
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Backend, Scenario
from distkkf.support.errors import InputError
from distkkf.support.plugins import forget_files


def prepare(
    scenario: Scenario,
    own: OwnData | None = None,
    backend: Backend = "simpy",
    ranks: int = 1,
    ranks_here: int = 1,
    acknowledged: bool | None = None,
) -> tuple[Experiment, Layout]:
    """Return the experiment, and where its agents stand. `ranks_here` are those on this host.

    `acknowledged` is `checkpoints.was_acknowledged`, for a run that is resumed.
    """
    forget_files()
    experiment = Experiment(scenario, own)
    layout = Layout(experiment, on_sockets=backend == "udp")
    if scenario.consensus.acknowledge is None and experiment.scheme.delivery == "reliable":
        _default_acknowledgements(experiment, layout, backend, acknowledged)
    if experiment.training_slots >= experiment.slots:
        remedy = "raise slots, or train on fewer"
        if experiment.is_given_model and not scenario.model.training_slots:
            remedy = "the model was fitted to those slots, so they are skipped; raise slots"
        raise InputError(
            f"slots: training on {experiment.training_slots} leaves none of the "
            f"{experiment.slots} slots to run; {remedy}"
        )
    check_for_scheme(experiment.scenario, experiment.scheme, layout.has_faults)
    experiment.check_scheme_suits_model()
    if backend != "simpy":
        check_for_ranks(experiment.scenario, experiment.links, backend, ranks)
    experiment.warnings += idle_settings(scenario, experiment, layout, backend)
    experiment.warnings += experiment.scheme.warnings()
    experiment.check_inputs_unchanged()
    check_memory(experiment, layout, ranks_here)
    return experiment, layout


def _default_acknowledgements(
    experiment: Experiment, layout: Layout, backend: Backend, begun: bool | None
) -> None:
    """On UDP they are on. But stored agents can go on only as they have begun, on any backend."""
    if begun or (begun is None and backend == "udp"):
        experiment.scenario = with_overrides(experiment.scenario, {"consensus.acknowledge": True})
    elif backend == "udp" and not layout.acknowledges:
        experiment.warnings.append(
            "this run began without acknowledgements and goes on so, although one lost datagram "
            "then ends it; to have them, start again on UDP"
        )
