"""An MPI job from start to end: the root leads, the others serve, and a failure on any ends all."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, NoReturn

from distkkf.runtime.mpi.world import END, FAILURE, ROOT, Dismissed, World
from distkkf.support.digests import code_digest
from distkkf.support.errors import InputError, RunError
from distkkf.support.plugins import users_traceback

_WAIT_FOR_ROOT_S = 60.0
_loaded_code = cache(code_digest)


class Purpose(NamedTuple):
    """What a rank was started with. Only the root's command runs."""

    code: str  # a digest of distkkf's source
    settings: dict[str, str]


@contextmanager
def join(
    serve: Callable[[World], NoReturn], settings: dict[str, str] | None = None
) -> Iterator[World | None]:
    """Give the root its world. The other ranks `serve` until it leaves the block, then get None.

    An exception on any rank is raised on the root, and then on all the others, without a
    traceback. So every rank takes the same way through the caller's program.
    """
    world = World(Purpose(_loaded_code(), settings or {}))
    if world.rank != ROOT:
        ending = _serve_until_dismissed(world, serve)
        world.leave()
        if ending:
            _hide_traceback(ending)
            raise ending
        yield None
        return
    ending = None
    try:
        _check_same_code(world)
        yield world
    except BaseException as error:
        ending = (
            InputError(str(error)) if isinstance(error, InputError) else RunError(_cause(error))
        )
        raise
    finally:
        for rank in range(1, world.size):
            world.send(rank, END, ending)
        world.leave()


def difference(world: World) -> str | None:
    """Name the first setting in which a rank differs from the root, if one does."""
    ours = world.members[ROOT].purpose.settings
    for rank, member in enumerate(world.members):
        theirs = member.purpose.settings
        if not theirs:  # it was not told any
            continue
        for name in ours | theirs:
            own = ours.get(name, "none")
            other = theirs.get(name, "none")
            if own != other:
                return f"{name} is {own} on rank 0, and {other} on rank {rank}"
    return None


def _check_same_code(world: World) -> None:
    for rank, member in enumerate(world.members):
        if member.purpose.code != world.members[ROOT].purpose.code:
            raise InputError(
                f"rank {rank} on {member.host} has another version of distkkf than rank 0; "
                "install the same on every host"
            )


def _serve_until_dismissed(world: World, serve: Callable[[World], NoReturn]) -> Exception | None:
    """Return the exception that the job ends with. A failure here is first told to the root."""
    try:
        try:
            serve(world)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            world.watched = ()
            world.send(ROOT, FAILURE, (_cause(error), users_traceback(error)))
            while world.wait(_WAIT_FOR_ROOT_S):  # the root's answer raises Dismissed
                pass
            print(f"distkkf: error: rank {world.rank}: {_cause(error)}", file=sys.stderr)
            world.abort()
            raise
    except Dismissed as dismissal:
        return dismissal.args[0]


def _cause(error: BaseException) -> str:
    return str(error) if isinstance(error, RunError) else repr(error)


def _hide_traceback(error: Exception) -> None:
    """If this error ends the program, print nothing, as the root does that."""
    earlier_hook = sys.excepthook

    def hook(kind: type[BaseException], raised: BaseException, traceback: Any) -> None:
        if raised is not error:
            earlier_hook(kind, raised, traceback)

    sys.excepthook = hook
