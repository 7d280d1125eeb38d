"""The functions that a Python caller starts with. docs/python.md describes them."""

import sys
import warnings
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias, cast, get_args

import networkx as nx

from distkkf.api.results import Result, SweepResult
from distkkf.estimation.filter.model import Model
from distkkf.experiment.own_data import OwnData
from distkkf.experiment.run import Progress, Run
from distkkf.experiment.slot_view import SlotView
from distkkf.experiment.stepping import stepped
from distkkf.results.sweep_table import Grid
from distkkf.runtime.mpi.driver import host_agents
from distkkf.runtime.mpi.job import difference, join
from distkkf.scenario.arguments import check_arguments, wrong_type
from distkkf.scenario.loading import flattened
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Backend, Scenario
from distkkf.support.errors import InputError

Neighbours: TypeAlias = nx.Graph | Iterable[tuple[Any, Any]]


def run(
    scenario: Scenario,
    *,
    backend: str = "simpy",
    model: Model | None = None,
    graph: nx.Graph | None = None,
    delays: Any = None,
    paths: Sequence[str] | None = None,
    neighbours: Neighbours | None = None,
    progress: Progress | None = None,
) -> Result | None:
    """Run a scenario and return its result. No file is written.

    `model`, `graph`, `delays` and `neighbours` stand in for the scenario's files. `delays` is a
    DataFrame, or slots × paths with NaN where missing, whose columns `paths` may name. On the
    backends "mpi" and "udp" every rank must call this; rank 0 gets the result, and the others None.
    """
    if backend not in get_args(Backend):
        raise InputError(f"backend: {backend!r} is not 'simpy', 'mpi' or 'udp'")
    has_ranks = backend != "simpy"
    with join(host_agents, _settings(scenario)) if has_ranks else nullcontext() as world:
        if has_ranks and world is None:
            return None
        check_arguments(scenario=scenario, progress=progress)
        own = OwnData(graph, delays, paths, model, neighbours)
        job = Run(scenario, world, own, cast(Backend, backend))
        if world and (differs := difference(world)):
            text = f"{differs}; the ranks of a job run one scenario, which is that of rank 0"
            job.experiment.warnings.append(text)
            warnings.warn(text, stacklevel=2)
        record = job.execute(progress)
        return Result(**vars(record), _model=job.experiment.labelled_model())


def simulate(
    scenario: Scenario,
    *,
    model: Model | None = None,
    graph: nx.Graph | None = None,
    delays: Any = None,
    paths: Sequence[str] | None = None,
    neighbours: Neighbours | None = None,
) -> Generator[SlotView, None, None]:
    """Run a scenario on SimPy as `run` does, and yield each slot with its agents, read-only.

    The input is checked at once. A slot runs only when it is asked for.
    """
    check_arguments(scenario=scenario)
    return stepped(Run(scenario, own=OwnData(graph, delays, paths, model, neighbours)))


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
    model: Model | None = None,
    graph: nx.Graph | None = None,
    delays: Any = None,
    paths: Sequence[str] | None = None,
    neighbours: Neighbours | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SweepResult:
    """Run the scenario for each combination of the values in `vary`, and for each seed.

    It takes the objects that `run` does. With `out` it writes, and resumes, the folder that
    `distkkf sweep` does.
    """
    from distkkf.sweeps.grid import make_grid
    from distkkf.sweeps.objects import with_objects

    check_arguments(scenario=scenario, vary=vary or None, seeds=seeds)
    check_arguments(out=out, jobs=jobs, progress=progress)
    grid = make_grid(vary or {}, scenario.seed, seeds)
    scenario, own = with_objects(scenario, OwnData(graph, delays, paths, model, neighbours))
    return _run_grid(scenario, own, grid, out, jobs, overwrite, progress)


def compare(
    scenario: Scenario,
    families: str | Path | Iterable[str | Path] = (),
    *,
    only: str | Iterable[str] = (),
    without: str | Iterable[str] = (),
    seeds: int = 3,
    model: Model | None = None,
    graph: nx.Graph | None = None,
    delays: Any = None,
    paths: Sequence[str] | None = None,
    neighbours: Neighbours | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SweepResult:
    """Run the standard families, and those in the files `families`, on the same delays and probes.

    It takes the objects that `run` does. With `out` it writes, and resumes, the folder that
    `distkkf compare` does.
    """
    from distkkf.sweeps.compare import comparison
    from distkkf.sweeps.objects import with_objects

    check_arguments(scenario=scenario, families=families, only=only, without=without, seeds=seeds)
    check_arguments(out=out, jobs=jobs, progress=progress)
    if families and isinstance(families, Mapping):  # its keys would pass for the files' names
        raise wrong_type("families", families, "a TOML file's name")
    files = list(map(Path, _several(families)))
    resumed = None if out is None or overwrite else Path(out)
    scenario, own = with_objects(scenario, OwnData(graph, delays, paths, model, neighbours))
    shared, grid, notes = comparison(
        scenario, seeds, files, _several(only), _several(without), resumed, own.graph
    )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return _run_grid(shared, own, grid, out, jobs, overwrite, progress)


def _several(given: str | Path | Iterable[str | Path]) -> list[str]:
    return list(map(str, [given] if isinstance(given, str | Path) else given))


def _run_grid(
    scenario: Scenario,
    own: OwnData,
    grid: Grid,
    out: str | Path | None,
    jobs: int | None,
    overwrite: bool,
    progress: Progress | None,
) -> SweepResult:
    from distkkf.report.sweep_tables import write_latex_table
    from distkkf.sweeps.objects import shared_objects
    from distkkf.sweeps.pool import local_workers
    from distkkf.sweeps.store import Store

    with ExitStack() as stack:
        objects = stack.enter_context(shared_objects(scenario, grid, own))
        folder = stack.enter_context(TemporaryDirectory()) if out is None else out
        store = Store(Path(folder), scenario, grid, overwrite, objects=objects)
        with local_workers(jobs) as workers:
            store.complete(workers, progress or (lambda *_: None))
        write_latex_table(store.sweep, store.folder)
    if where := next((cell.traceback for cell in store.sweep.outcomes if cell.traceback), None):
        print(where, file=sys.stderr)
    if out is not None and scenario.output.report:
        from distkkf.report.sweep_page import write_sweep_report

        write_sweep_report(store.sweep, store.folder)
    return SweepResult(**vars(store.sweep))
