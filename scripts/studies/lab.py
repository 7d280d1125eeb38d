"""Runs jobs in worker processes, and keeps each result on disk."""

import hashlib
import inspect
import json
import multiprocessing
import os
import platform
import re
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from distkkf.experiment.summary import installed_versions
from distkkf.results.cell import Outcome
from distkkf.results.files import write_file
from distkkf.support.digests import code_digest, file_digest
from studies import jobs

ROOT = Path(__file__).resolve().parents[2]
SCENARIOS = ROOT / "scenarios"
PAPERS_TRACES = {"Internet2": "internet2", "NZ-AMP": "nz-amp"}
TRACES = PAPERS_TRACES | {"SCIERA, IP": "sciera-ip", "SCIERA, SCION": "sciera-scion"}
QUICK_SLOTS = 24
QUICK_TRAINING_SLOTS = 20  # the fewest that a fit takes


class StudyError(Exception):
    pass


class Lab:
    def __init__(self, out, data, is_quick=False, workers=None):
        self.out, self.data, self.is_quick, self.new_runs = out, data, is_quick, 0
        self.seeds = self.pick((1, 2, 3), (1,))
        self._code, self._versions = code_digest(), installed_versions()
        self._folder = out / f"runs-{self._code}"
        self._folder.mkdir(parents=True, exist_ok=True)
        self._pool = ProcessPoolExecutor(workers, initializer=_start_worker)

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        if error:  # a run may take minutes, so do not wait for those under way
            for worker in multiprocessing.active_children():
                worker.kill()
        self._pool.shutdown(cancel_futures=True)

    def pick(self, full, quick):
        return quick if self.is_quick else full

    def files(self, job, cases, suffix=".json"):
        """Return the file of `job(settings)` for each case, and run only those that have none."""
        files = {case: self._file(job, settings, suffix) for case, settings in cases.items()}
        missing = {file: cases[case] for case, file in files.items() if not file.exists()}
        futures = [self._pool.submit(_keep, job, s, f, self._code) for f, s in missing.items()]
        try:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                self.new_runs += 1
                if sys.stderr.isatty():
                    print(f"\033[K{done} of {len(futures)}", end="\r", file=sys.stderr)
        finally:
            for future in futures:
                future.cancel()
        return files

    def results(self, job, cases):
        """Return what a job that writes JSON gave for each case."""
        return {case: json.loads(f.read_bytes()) for case, f in self.files(job, cases).items()}

    def timed(self, job, settings, sources=()):
        """Return `job(settings)`, kept as JSON for this machine. No other job runs meanwhile.

        It runs in this process, so that Ctrl-C lets it end what it has started. `sources` are
        the scripts that it uses besides its own.
        """
        file = self._file(job, [settings, sources, machine()], ".json")
        if not file.exists():
            with threadpool_limits(1):
                _keep(lambda given: json.dumps(job(given)), settings, file, self._code)
            self.new_runs += 1
        return json.loads(file.read_bytes())

    def _file(self, job, settings, suffix):
        """Name a result by all that it depends on. An input file counts by its content."""
        source = Path(inspect.getfile(job))
        described = [job.__name__, source, Path(jobs.__file__), self._versions, settings]
        text = json.dumps(described, sort_keys=True, default=file_digest)
        return self._folder / (hashlib.sha256(text.encode()).hexdigest()[:20] + suffix)

    def outcomes(self, cases, job=jobs.run):
        files = self.files(job, cases)
        return {case: Outcome.model_validate_json(f.read_bytes()) for case, f in files.items()}

    def figures(self, cases, job=jobs.run):
        """Return each case's figures, named as in sweep.csv. Every run must pass its checks."""
        outcomes = self.outcomes(cases, job)
        for case, outcome in outcomes.items():
            if outcome.status != "ok":
                raise StudyError(f"the run {case} failed: {outcome.error}")
        return {case: outcome.figures for case, outcome in outcomes.items()}

    def fitted(self, settings):
        """Return the settings for each seed, with the file of its auto fit."""
        if self.is_quick:
            settings = settings | {"model.training_slots": QUICK_TRAINING_SLOTS}
            settings.pop("slots", None)
        cases = {seed: settings | {"seed": seed} for seed in self.seeds}
        models = self.files(jobs.fit, cases, ".npz")
        return {seed: cases[seed] | {"model.file": models[seed]} for seed in cases}

    def trace(self, name):
        """Return the settings that read a trace. In quick mode that is a short copy of it."""
        folder = self.data / TRACES[name]
        if not (delays := folder / "delays.csv").exists():
            raise StudyError(f"{delays} is missing; scripts/fetch_data.py downloads the paper's")
        if self.is_quick:
            lines = delays.read_bytes().splitlines(keepends=True)[: 1 + QUICK_SLOTS]
            write_file(delays := self.out / f"{folder.name}.csv", b"".join(lines))
        files = {f"network.{stem}": folder / f"{stem}.csv" for stem in ("topology", "routes")}
        files |= {"scenario": SCENARIOS / f"{folder.name}.toml", "delays.file": delays}
        return {key: file for key, file in files.items() if file.exists()} | {"probing.paths": 30}

    def traces(self):
        """The paper's two, and those of the others that are at hand."""
        at_hand = (name for name, stem in TRACES.items() if (self.data / stem).exists())
        names = list(dict.fromkeys([*PAPERS_TRACES, *at_hand]))
        return {name: self.trace(name) for name in self.pick(names, [names[0], names[-1]])}


def machine():
    """Describe the hardware and the system that times are measured on."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text() if listing.exists() else "")
    cores = f"{os.cpu_count()} cores ({named[1] if named else platform.machine()})"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB of memory"
    return f"{cores}, {memory}, {platform.system()} and Python {platform.python_version()}"


def _start_worker():
    def end_with_parent():  # or the workers of a killed command would wait for ever
        multiprocessing.parent_process().join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a forked worker has the parent's handler
    threadpool_limits(1)  # on one BLAS thread, results repeat
    threading.Thread(target=end_with_parent, daemon=True).start()


def _keep(job, settings, file, code):
    content = job(settings)
    if code_digest() != code:
        raise StudyError("distkkf's code changed during the study")
    write_file(file, content)
