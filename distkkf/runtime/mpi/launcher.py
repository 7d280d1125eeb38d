"""Telling whether a launcher such as `mpirun` started this process. Imports nothing heavy."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from distkkf.support.errors import InputError

INSTALL_HINT = (
    'install the "mpich" extra (pip install ".[mpich]" in the checkout), or load your site\'s MPI'
)


class Launch(NamedTuple):
    """What a launcher has told this process."""

    rank: int = 0
    size: int | None = 1  # PMIx does not say
    by_slurm: bool = False
    is_inherited: bool = False
    """True in a shell or script that srun started, with no sign that it is to join an MPI job."""

    @property
    def is_job(self) -> bool:
        """Whether this process is one of several that are meant to work as one."""
        return self.size != 1 and not self.is_inherited


def launched() -> Launch:
    """Return what the environment says of how this process was started.

    One launcher may run within another's job, as mpirun does under Slurm, and then the variables
    of both are set. So the launchers that can be inside are looked for first.
    """
    variables = os.environ
    pmi_rank = _number("PMI_RANK")
    pmi_size = _number("PMI_SIZE")
    pmix_rank = _number("PMIX_RANK")
    if size := _number("OMPI_COMM_WORLD_SIZE"):  # Open MPI's mpirun
        return Launch(_number("OMPI_COMM_WORLD_RANK") or 0, size)
    if pmi_size and "MPI_LOCALNRANKS" in variables:  # MPICH's
        return Launch(pmi_rank or 0, pmi_size)
    if pmix_rank is not None and "PRTE_LAUNCHED" in variables:  # prterun
        return Launch(pmix_rank, None)
    if size := _number("SLURM_STEP_NUM_TASKS"):  # srun
        is_task = _number("SLURM_TASK_PID") == os.getpid()
        has_pmi = bool(pmi_size) or pmix_rank is not None
        is_inherited = not is_task and ("SLURM_PTY_PORT" in variables or not has_pmi)
        return Launch(_number("SLURM_PROCID") or 0, size, by_slurm=True, is_inherited=is_inherited)
    if pmi_size:
        return Launch(pmi_rank or 0, pmi_size)
    return Launch() if pmix_rank is None else Launch(pmix_rank, None)


def abort_launch(status: int) -> None:
    """Ask the launcher to end a job that this process will never join.

    Open MPI's does so when a process fails. MPICH's would leave the others waiting for ever.
    """
    channel = _number("PMI_FD")
    if channel is not None and "MPI_LOCALNRANKS" in os.environ:
        with suppress(OSError):
            if Path(f"/dev/fd/{channel}").is_socket():
                os.write(channel, f"cmd=abort exitcode={status}\n".encode())


def find_mpirun() -> str:
    # The one beside this Python comes first: it belongs to the MPI that mpi4py loads.
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpirun = shutil.which("mpirun", path=search) or shutil.which("mpiexec", path=search)
    if mpirun is None:
        raise InputError(f"there is no mpirun; {INSTALL_HINT}")
    return mpirun


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None
