"""Times a whole command, and samples the memory of all its processes."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from studies.lab import StudyError

from distkkf.cli import THREAD_VARIABLES

SCRIPTS, LIMIT_S = Path(__file__).parents[1], 1800


def resident_bytes(processes):
    """An array that ranks share counts once, and in full, whichever of its pages they have read."""
    if sys.platform != "linux":
        return sum(each.memory_info().rss for each in processes)
    own_bytes, shared_bytes = 0, {}
    for each in processes:
        status = Path(f"/proc/{each.pid}/status").read_text()
        own_bytes += 1024 * sum(map(int, re.findall(r"Rss(?:Anon|File):\s*(\d+)", status)))
        for file in Path(f"/proc/{each.pid}/fd").iterdir():
            with suppress(OSError):
                if "memfd:distkkf" in str(file.readlink()):
                    shared_bytes[file.stat().st_ino] = file.stat().st_size
    return own_bytes + sum(shared_bytes.values())


def timed(command):
    """Return the seconds from start to exit, the peak resident bytes, and what it printed."""
    variables = dict.fromkeys(THREAD_VARIABLES, "1") | {"MPIEXEC_TIMEOUT": str(LIMIT_S)}
    how = {"cwd": SCRIPTS, "env": os.environ | variables, "stdin": subprocess.DEVNULL}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started, peak_bytes = time.perf_counter(), 0
        with subprocess.Popen(command, stdout=output, stderr=errors, **how) as job:
            try:
                while job.poll() is None:
                    with suppress(psutil.Error, OSError):
                        first = psutil.Process(job.pid)
                        processes = [first, *first.children(recursive=True)]
                        peak_bytes = max(peak_bytes, resident_bytes(processes))
                    time.sleep(0.05)
            finally:
                job.terminate()
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if job.returncode:
            raise StudyError(f"{' '.join(command)} failed: {output.read()}{errors.read()}")
        return {"seconds": seconds, "peak_bytes": peak_bytes, "printed": output.read()}


def timed_distkkf(arguments, settings):
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    return timed([sys.executable, "-m", "distkkf", *map(str, arguments), *flags])


def timed_run(settings):
    """Return a run's summary, with its cost. The keys "scenario" and "ranks" are not settings."""
    keys = settings | {"output.report": "false"}
    arguments = [keys.pop("scenario")] if "scenario" in keys else []
    arguments += ["--ranks", keys.pop("ranks")] if "ranks" in keys else []
    with tempfile.TemporaryDirectory() as folder:
        cost = timed_distkkf(["run", "--out", folder, *arguments], keys)
        return json.loads(Path(folder, "summary.json").read_text()) | cost
