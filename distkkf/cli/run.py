"""`distkkf run`."""

import re
from argparse import Namespace
from contextlib import ExitStack, closing
from typing import Any

from distkkf.cli.mpirun import hand_over
from distkkf.runtime.mpi.launcher import launched
from distkkf.support.errors import InputError

# Rank 0 checks the input too, but by then a mistyped count has started that many processes.
_RANKS_STARTED_UNCHECKED = 16


def execute(arguments: Namespace) -> bool:
    if arguments.resume and (arguments.overwrite or not arguments.out):
        raise InputError(
            "--resume goes on with the run in --out DIR, so it needs that, and takes no --overwrite"
        )
    if arguments.ranks:
        if arguments.backend == "simpy":
            raise InputError("--backend simpy runs in one process, so it takes no --ranks")
        if launched().is_job:
            raise InputError("--ranks starts mpirun itself; leave it out under mpirun or srun")
        arguments.backend = arguments.backend or "mpi"
        if arguments.ranks > _RANKS_STARTED_UNCHECKED:
            _check_ranks(arguments)
        argv = [*_without_ranks(arguments.argv), "--backend", arguments.backend]
        hand_over(arguments.ranks, argv)
    return _run(arguments)


def _check_ranks(arguments: Namespace) -> None:
    from distkkf.cli.common import read_scenario
    from distkkf.experiment.prepare import prepare

    prepare(read_scenario(arguments), None, arguments.backend, arguments.ranks, arguments.ranks)


def _run(arguments: Namespace) -> bool:
    # Imported here so that --ranks hands over to mpirun without loading them first.
    from distkkf.cli.common import progress_bar, read_scenario, say
    from distkkf.cli.job import one_job
    from distkkf.experiment.checkpoints import Checkpointer, was_acknowledged
    from distkkf.experiment.run import Run
    from distkkf.report.accuracy_lines import error_table
    from distkkf.report.verdict import verdict
    from distkkf.results.folder import CHECKPOINT, REPORT, new_folder
    from distkkf.runtime.interrupt import stop_on_signal
    from distkkf.runtime.mpi.driver import host_agents

    backend: Any = arguments.backend or ("mpi" if launched().is_job else "simpy")
    on_mpi = backend != "simpy"
    source, resume = arguments.scenario, arguments.resume
    name = re.sub(r"[*?[\]]", "", source.stem) if source else ""
    with ExitStack() as lock, ExitStack() as job:
        world = job.enter_context(one_job(host_agents, arguments)) if on_mpi else None
        if on_mpi and world is None:
            return True
        acknowledged = was_acknowledged(arguments.out) if resume else None
        run = Run(read_scenario(arguments), world, backend=backend, acknowledged=acknowledged)
        experiment, scenario = run.experiment, run.experiment.scenario
        if not (on_mpi or arguments.backend) and launched().size != 1:
            experiment.notes.append("Simulating in one process; --backend mpi joins srun's tasks")
        saver = Checkpointer(
            arguments.out or new_folder(name or "run"),
            scenario,
            experiment.scheme,
            len(experiment.network.owner),
            overwrite=arguments.overwrite,
            resume=resume,
            source=source,
        )
        lock.enter_context(closing(saver))
        say(experiment.notes, experiment.warnings)
        said = {*experiment.notes, *experiment.warnings}
        if result := saver.finished:
            say(["This run had already ended"])
            saver.discard_checkpoints()
        else:
            if resume and not saver.folder.holds(CHECKPOINT):
                say([f"{saver.folder.path} holds no checkpoint, so the run starts from slot 0"])
            if experiment.needs_fit:
                with progress_bar("steps of the fit") as progress:
                    run.fit(progress, saver)
            with progress_bar("slots") as progress:
                result = run.execute(progress, saver)
        job.close()
        folder, summary = saver.folder, result.summary
        say(["", *(f"{topic:<12}{text}" for topic, text in verdict(result, folder.path))])
        if errors := error_table(result):
            say(["", *errors.aligned(), ""])
        say(*([text for text in summary[key] if text not in said] for key in ("notes", "warnings")))
        if scenario.output.report:
            with stop_on_signal():
                from distkkf.report.run_page import write_run_report  # Matplotlib is slow to load

                write_run_report(result, folder)
    if folder.holds(CHECKPOINT):
        say([f"{'To go on':<12}run the same command with --out {folder.path} --resume"])
    say([f"{'Written':<12}{folder.path / REPORT if scenario.output.report else folder.path}"])
    return result.ok


def _without_ranks(argv: list[str]) -> list[str]:
    pairs = zip(["", *argv], argv, strict=False)
    return [word for before, word in pairs if "--ranks" not in (before, word.partition("=")[0])]
