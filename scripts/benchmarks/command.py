"""Times a whole `distkkf run`, and samples the memory of all its processes."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def timed_run(settings, *flags):
    """Return the summary, the seconds from start to exit, and the peak resident bytes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "distkkf", "run", "--out", folder, *flags]
        for key, value in (settings | {"output.report": "false"}).items():
            command += ["--set", f"{key}={value}"]
        started, peak_bytes = time.perf_counter(), 0
        job = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        while job.poll() is None:
            with suppress(psutil.Error):
                processes = [job, *job.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in processes))
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if job.returncode:
            raise SystemExit(f"{' '.join(command)} failed: {job.stderr.read()}")
        return json.loads(Path(folder, "summary.json").read_text()), seconds, peak_bytes
