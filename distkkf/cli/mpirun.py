"""`--ranks`: starts `mpirun`, and keeps Ctrl-C from it.

On SIGINT or SIGTERM, Open MPI's launcher kills its ranks within a second. SIGUSR1 it only
passes on, and distkkf takes that as a request to stop. So it runs in a session of its own.
"""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from distkkf.runtime.mpi.launcher import find_mpirun
from distkkf.support.errors import InputError

_ROOT_VARIABLES = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
_GENTLE_SIGNALS = 2  # to stop after the slot, and to give the slot up
_SAME_SIGNAL_S = 0.2  # `timeout` signals a process, and then its group
_PR_SET_PDEATHSIG = 1


def hand_over(ranks: int, arguments: Sequence[str]) -> NoReturn:
    """Run distkkf with these arguments under `mpirun`, and exit as that does."""
    mpirun = find_mpirun()
    _refuse_root(mpirun)
    # Open MPI refuses more ranks than cores unless told; MPICH ignores these.
    os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    if sys.stderr.isatty():
        os.environ.setdefault("TTY_COMPATIBLE", "1")  # rank 0 writes to a pipe, but gets a bar
    command = [mpirun, "-n", str(ranks), sys.executable, "-m", "distkkf", *arguments]
    if sys.platform != "linux":  # where nothing would end the job if this process were killed
        os.execv(mpirun, command)
    prctl = ctypes.CDLL(None).prctl
    job = subprocess.Popen(
        command,
        start_new_session=True,
        preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
    )
    times_s: list[float] = []

    def pass_on(*_: object) -> None:
        if not times_s or time.monotonic() - times_s[-1] > _SAME_SIGNAL_S:
            times_s.append(time.monotonic())
            job.send_signal(signal.SIGUSR1 if len(times_s) <= _GENTLE_SIGNALS else signal.SIGTERM)

    for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
        signal.signal(number, pass_on)
    status = job.wait()
    # A launcher reports a rank that a signal ended before distkkf could catch it in its own way.
    sys.exit(1 if status < 0 or (times_s and status) else status)


def _refuse_root(mpirun: str) -> None:
    """Open MPI's own message advises a flag, which --ranks has no way to pass."""
    if os.geteuid() or all(os.environ.get(variable) == "1" for variable in _ROOT_VARIABLES):
        return
    version = subprocess.run([mpirun, "--version"], capture_output=True, timeout=60, check=False)
    if b"open-mpi" in (version.stdout + version.stderr).lower().replace(b" ", b"-"):
        raise InputError(
            "--ranks: Open MPI does not run as root unless it is told to; run as another user, "
            f"or set {' and '.join(f'{variable}=1' for variable in _ROOT_VARIABLES)}"
        )
