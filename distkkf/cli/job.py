"""Makes the processes that a launcher started one job, if they were given one command."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from distkkf.runtime.mpi.job import difference, join
from distkkf.runtime.mpi.world import World
from distkkf.support.errors import InputError

_NAMES = {"command": "the command", "scenario": "the scenario", "settings": "--set"}


@contextmanager
def one_job(serve: Callable[[World], NoReturn], arguments: Namespace) -> Iterator[World | None]:
    """Like `join`. Only rank 0's arguments count, so any others are refused."""
    given = {
        _NAMES.get(name, f"--{name}"): " ".join(value) if isinstance(value, list) else str(value)
        for name, value in vars(arguments).items()
        if value and name not in ("argv", "backend")
    }
    with join(serve, given) as world:
        if world and (differs := difference(world)):
            raise InputError(
                f"{differs}, but the ranks of a job share one command. To run each process by "
                "itself, pass --backend simpy to distkkf run, or --jobs N to a sweep"
            )
        yield world
