"""`distkkf run`."""

import signal
from argparse import Namespace
from contextlib import nullcontext
from itertools import count
from pathlib import Path

from distkkf.errors import InputError
from distkkf.runtime.launcher import become_mpirun, launched_as

_RESULTS = Path("results")
# Rank 0 checks the input too, but by then a mistyped count has started that many processes.
_RANKS_STARTED_UNCHECKED = 16


def execute(arguments: Namespace) -> bool:
    launched = launched_as()[1]
    if arguments.backend == "simpy" and (arguments.ranks or launched > 1):
        raise InputError("--backend simpy runs in one process, so it takes no --ranks or mpirun")
    if arguments.ranks and launched > 1:
        raise InputError("--ranks starts mpirun itself; leave it out under mpirun")
    if arguments.ranks:
        if arguments.ranks > _RANKS_STARTED_UNCHECKED:
            _check_ranks(arguments)
        become_mpirun(arguments.ranks, [*_without_ranks(arguments.argv), "--backend", "mpi"])
    return _run(arguments, on_mpi=arguments.backend == "mpi" or launched > 1)


def _check_ranks(arguments: Namespace) -> None:
    from distkkf.cli.common import read_scenario
    from distkkf.study.experiment import Experiment
    from distkkf.study.layout import Layout
    from distkkf.study.memory import check_memory
    from distkkf.study.resolve import check_for_mpi

    experiment = Experiment(read_scenario(arguments))
    check_for_mpi(experiment.scenario, len(experiment.network.agents), arguments.ranks)
    check_memory(experiment, Layout(experiment), arguments.ranks)


def _run(arguments: Namespace, on_mpi: bool) -> bool:
    # Imported here so that --ranks hands over to mpirun without loading them first.
    from distkkf.cli.common import progress_bar, read_scenario, say
    from distkkf.runtime.interrupt import stop_on_signal
    from distkkf.runtime.mpi import host_agents
    from distkkf.runtime.mpi_world import join
    from distkkf.study.result import claim_folder
    from distkkf.study.run import Run
    from distkkf.study.verdict import verdict

    # Until the agents start there is nothing to keep, and SIGTERM should say so as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with join(host_agents) if on_mpi else nullcontext() as world:
        if on_mpi and world is None:
            return True
        run = Run(read_scenario(arguments), world)
        folder = arguments.out or _new_folder(arguments.scenario)
        _protect_input(arguments.scenario, folder)
        claim_folder(folder, arguments.overwrite)
        say(run.experiment.notes, run.experiment.warnings)
        with progress_bar("slots") as progress:
            result = run.execute(progress)
    with stop_on_signal():
        say(["", *(f"{topic:<12}{text}" for topic, text in verdict(result))])
        result.save(folder, arguments.overwrite)
    written = folder / "report.html" if result.scenario.output.report else folder
    say([f"{'Written':<12}{written}"])
    return result.ok


def _protect_input(scenario: Path | None, folder: Path) -> None:
    """A result's own scenario.toml may be replaced, but not one that a person wrote."""
    is_input = scenario and scenario.resolve() == (folder / "scenario.toml").resolve()
    if is_input and not (folder / "summary.json").exists():
        raise InputError(f"{folder}: the output would replace {scenario}; choose another folder")


def _new_folder(scenario: Path | None) -> Path:
    name = scenario.stem if scenario else "run"
    return next(folder for n in count(1) if not (folder := _RESULTS / f"{name}-{n}").exists())


def _without_ranks(argv: list[str]) -> list[str]:
    pairs = zip(["", *argv], argv, strict=False)
    return [word for before, word in pairs if "--ranks" not in (before, word.partition("=")[0])]
