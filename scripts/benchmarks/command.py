"""Times a whole `distkkf` command, and samples the memory of all its processes."""

import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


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


def timed(arguments, settings, release=None):
    """Return the seconds from start to exit, and the peak resident bytes.

    `release` is the folder of another release, to run in place of this one.
    """
    command = [sys.executable, "-m", "distkkf", *arguments]
    for key, value in settings.items():
        command += ["--set", f"{key}={value}"]
    started, peak_bytes = time.perf_counter(), 0
    job = psutil.Popen(
        command, cwd=release, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while job.poll() is None:
        with suppress(psutil.Error, OSError):
            processes = [job, *job.children(recursive=True)]
            peak_bytes = max(peak_bytes, resident_bytes(processes))
        time.sleep(0.1)
    seconds = time.perf_counter() - started
    if job.returncode:
        raise SystemExit(f"{' '.join(command)} failed: {job.stderr.read()}")
    return seconds, peak_bytes


def timed_run(settings, *flags, release=None):
    """Return the summary of a run, and what `timed` does."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["run", "--out", folder, *flags]
        cost = timed(arguments, settings | {"output.report": "false"}, release)
        return json.loads(Path(folder, "summary.json").read_text()), *cost
