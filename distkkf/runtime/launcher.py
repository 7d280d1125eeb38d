"""Starting `mpirun`, and telling whether a process was started by one. Imports nothing heavy."""

import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from distkkf.errors import InputError

INSTALL_HINT = (
    'install the "mpich" extra (pip install ".[mpich]" in the checkout), or load your site\'s MPI'
)
_SIZE_AND_RANK_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as the launcher gave them."""
    for size, rank in _SIZE_AND_RANK_VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def find_mpirun() -> str:
    # The one beside this Python comes first: it belongs to the MPI that mpi4py loads.
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpirun = shutil.which("mpirun", path=search) or shutil.which("mpiexec", path=search)
    if mpirun is None:
        raise InputError(f"there is no mpirun; {INSTALL_HINT}")
    return mpirun


def become_mpirun(ranks: int, arguments: Sequence[str]) -> NoReturn:
    """Replace this process with `mpirun`, so that signals and the exit status are its own."""
    mpirun = find_mpirun()
    # Open MPI refuses more ranks than cores unless told; MPICH ignores these.
    os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    if sys.stderr.isatty():
        os.environ.setdefault("TTY_COMPATIBLE", "1")  # rank 0 writes to a pipe, but gets a bar
    os.execv(mpirun, [mpirun, "-n", str(ranks), sys.executable, "-m", "distkkf", *arguments])
