"""The functions that a Python caller starts with. docs/python.md describes them."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast, get_args

import networkx as nx

from distkkf.experiment.run import Progress, Run
from distkkf.experiment.setup import OwnData
from distkkf.results.folder import CHECKPOINT
from distkkf.results.run import RunRecord, claim_folder, read_run, write_run
from distkkf.results.sweep_table import Grid, Sweep
from distkkf.runtime.mpi.driver import host_agents
from distkkf.runtime.mpi.job import difference, join
from distkkf.scenario.arguments import check_arguments, wrong_type
from distkkf.scenario.loading import flattened
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Backend, Scenario
from distkkf.support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Result(RunRecord):
    """What a run gives: its scenario, summary, table of slots and arrays."""

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the output folder, with the report unless `output.report` is false."""
        check_arguments(folder=folder)
        output = claim_folder(Path(folder), self.scenario, overwrite)
        output.remove([CHECKPOINT])  # an earlier run's, which would not match
        write_run(self, output)
        if self.scenario.output.report:
            from distkkf.report.run_page import write_run_report  # Matplotlib is slow to load

            write_run_report(self, output)


def load_result(folder: str | Path) -> Result:
    """Read an output folder."""
    check_arguments(folder=folder)
    return Result(**vars(read_run(Path(folder))))


def run(
    scenario: Scenario,
    *,
    backend: str = "simpy",
    graph: nx.Graph | None = None,
    delays: Any = None,
    paths: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Result | None:
    """Run a scenario and return its result. No file is written.

    `graph` stands in for the topology. `delays` stands in for the delay file: a DataFrame, or
    slots × paths, NaN where missing, with columns named by `paths` as "source->target". On the
    backends "mpi" and "udp" every rank must call this; rank 0 gets the result, and the others None.
    """
    if backend not in get_args(Backend):
        raise InputError(f"backend: {backend!r} is not 'simpy', 'mpi' or 'udp'")
    has_ranks = backend != "simpy"
    with join(host_agents, _settings(scenario)) if has_ranks else nullcontext() as world:
        if has_ranks and world is None:
            return None
        check_arguments(scenario=scenario, progress=progress)
        job = Run(scenario, world, OwnData(graph, delays, paths), cast(Backend, backend))
        if world and (differs := difference(world)):
            text = f"{differs}; the ranks of a job run one scenario, which is that of rank 0"
            job.experiment.warnings.append(text)
            warnings.warn(text, stacklevel=2)
        return Result(**vars(job.execute(progress)))


def _settings(scenario: object) -> dict[str, str]:
    """What ranks should agree on. Only rank 0 needs a scenario, and only it reads the files."""
    if not isinstance(scenario, Scenario):
        return {}
    files, settings = input_files(scenario), flattened(scenario.model_dump(exclude={"inputs"}))
    return {key: repr(value) for key, value in settings.items() if key not in files}


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Iterable[object]] | None = None,
    *,
    seeds: int = 1,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Run the scenario for each combination of the values in `vary`, and for each seed.

    With `out` it writes, and resumes, the folder that `distkkf sweep` does.
    """
    from distkkf.sweeps.grid import make_grid

    check_arguments(scenario=scenario, vary=vary or None, seeds=seeds)
    check_arguments(out=out, jobs=jobs, progress=progress)
    grid = make_grid(vary or {}, scenario.seed, seeds)
    return _run_grid(scenario, grid, out, jobs, overwrite, progress)


def compare(
    scenario: Scenario,
    families: str | Path | Iterable[str | Path] = (),
    *,
    only: str | Iterable[str] = (),
    without: str | Iterable[str] = (),
    seeds: int = 3,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Run the standard families, and those in the files `families`, on the same delays and probes.

    With `out` it writes, and resumes, the folder that `distkkf compare` does.
    """
    from distkkf.sweeps.compare import comparison

    check_arguments(scenario=scenario, families=families, only=only, without=without, seeds=seeds)
    check_arguments(out=out, jobs=jobs, progress=progress)
    if families and isinstance(families, Mapping):  # its keys would pass for the files' names
        raise wrong_type("families", families, "a TOML file's name")
    files = list(map(Path, _several(families)))
    resumed = None if out is None or overwrite else Path(out)
    shared, grid, notes = comparison(
        scenario, seeds, files, _several(only), _several(without), resumed
    )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return _run_grid(shared, grid, out, jobs, overwrite, progress)


def _several(given: str | Path | Iterable[str | Path]) -> list[str]:
    return list(map(str, [given] if isinstance(given, str | Path) else given))


def _run_grid(
    scenario: Scenario,
    grid: Grid,
    out: str | Path | None,
    jobs: int | None,
    overwrite: bool,
    progress: Progress | None,
) -> Sweep:
    from distkkf.report.sweep_tables import write_latex_table
    from distkkf.sweeps.pool import local_workers
    from distkkf.sweeps.store import Store

    with TemporaryDirectory() if out is None else nullcontext(str(out)) as folder:
        store = Store(Path(folder), scenario, grid, overwrite)
        with local_workers(jobs) as workers:
            store.complete(workers, progress or (lambda *_: None))
        write_latex_table(store.sweep, store.folder)
    if where := next((cell.traceback for cell in store.sweep.outcomes if cell.traceback), None):
        print(where, file=sys.stderr)
    if out is not None and scenario.output.report:
        from distkkf.report.sweep_page import write_sweep_report

        write_sweep_report(store.sweep, store.folder)
    return store.sweep
