"""The command line. A command's own module loads only once it is chosen, so --help is quick."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from distkkf.cli.arguments import parse_arguments
from distkkf.cli.terminal import emit, show_traceback
from distkkf.runtime.interrupt import signals_as_ctrl_c
from distkkf.runtime.mpi.launcher import abort_launch, launched
from distkkf.support.errors import InputError, RunError
from distkkf.support.text import printable

DONE, FAILED, BAD_INPUT = 0, 1, 2
_WAIT_FOR_RANK_0_S, _WAIT_FOR_OUTPUT_S = 2.0, 0.2
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    except SystemExit as exit:
        if exit.code and launched().is_job:
            _end_job(BAD_INPUT)
        raise
    # Set before NumPy loads, or every rank would start a thread for every core.
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    where = ""
    try:
        with signals_as_ctrl_c():
            succeeded = import_module(f"{__name__}.{arguments.command}").execute(arguments)
        return DONE if succeeded else FAILED
    except InputError as error:
        status, message = BAD_INPUT, _with_file(str(error), getattr(arguments, "scenario", None))
    except KeyboardInterrupt:
        status, message = FAILED, "interrupted"
    except Exception as error:
        if os.environ.get("DISTKKF_DEBUG"):
            raise
        status, (message, where) = FAILED, _explain(error)
    _complain(status, message, where, arguments)
    return status


def _with_file(message: str, scenario: object) -> str:
    """Name the scenario file in a message that starts with one of its keys."""
    from distkkf.scenario.schema import Scenario

    key = message.partition(":")[0]
    if scenario and key.partition(".")[0] in Scenario.model_fields and not os.path.lexists(key):
        return f"{scenario}: {message}"
    return message


def _explain(error: Exception) -> tuple[str, str]:
    """With a plug-in in use the mistake may be the user's, who then needs to see where it is."""
    from distkkf.support.plugins import in_use, users_traceback

    where = "\n".join(getattr(error, "__notes__", ()))  # an error on another rank has its own
    if isinstance(error, RunError):
        cause = str(error)
    elif isinstance(error, OSError) and error.filename:
        where, cause = users_traceback(error), f"{error.filename}: {error.strerror}"
    else:
        where = users_traceback(error)
        cause = repr(error) + " (DISTKKF_DEBUG=1 shows where)" * (not in_use())
    return f"the run broke: {cause}", where * in_use()


def _complain(status: int, message: str, where: str, arguments: Namespace) -> None:
    """Once ranks have met, all end with the same error. Before that, each may have its own."""
    launch, mpi = launched(), sys.modules.get("mpi4py.MPI")
    has_met = mpi and mpi.COMM_WORLD.Get_size() > 1
    if has_met and launch.rank:
        return
    by_itself = getattr(arguments, "backend", None) == "simpy" or getattr(arguments, "jobs", None)
    is_awaited = launch.is_job and not has_met and not by_itself
    if is_awaited and launch.rank:
        time.sleep(_WAIT_FOR_RANK_0_S)  # if it has the same error, it ends the job meanwhile
    show_traceback(where)
    rank = f"rank {launch.rank}: " * bool(launch.rank)
    emit(sys.stderr, f"distkkf: error: {rank}{printable(message)}")
    if is_awaited:
        _end_job(status)


def _end_job(status: int) -> None:
    time.sleep(_WAIT_FOR_OUTPUT_S)  # a launcher drops what it has not yet passed on
    abort_launch(status)
