"""Runs a sweep into its folder, and reuses the cells that are there."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from distkkf.results.cell import PENDING, Outcome
from distkkf.results.files import write_file
from distkkf.results.folder import (
    LATEX_TABLE,
    PLAN,
    SHARED,
    SUMMARY,
    SWEEP_FIGURE,
    SWEEP_FIGURES,
    TABLE,
    Folder,
    cell_file,
    report_files,
)
from distkkf.results.sweep_plan import FORMAT, Plan, read_cell_or_forget, read_plan
from distkkf.results.sweep_table import Grid, Sweep
from distkkf.runtime.interrupt import stop_on_signal
from distkkf.scenario.loading import to_toml
from distkkf.scenario.pins import ARGUMENTS, FROM_PYTHON, input_files, keys_from_python
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError
from distkkf.support.file_sets import is_set
from distkkf.support.text import listed, place
from distkkf.sweeps.cell_request import CellRequests
from distkkf.sweeps.grid import scenarios_of
from distkkf.sweeps.identity import Identities
from distkkf.sweeps.objects import Objects
from distkkf.sweeps.pool import Worker, run_cells

_TABLE_PAUSE_S_PER_CELL = 0.002  # or a huge grid would spend its time on rewriting the table
_FIRST_PREVIEW_S = 20  # a sweep that is over by then is drawn only once
_PREVIEW_SHARE_OF_TIME = 0.02


class Store:
    """A sweep and its folder. Making one checks the input and claims the folder."""

    def __init__(
        self,
        path: Path,
        base: Scenario,
        grid: Grid,
        overwrite: bool,
        source: Path | None = None,
        objects: Objects | None = None,
    ) -> None:
        """`source` is the scenario's file, if it has one. `base` must pin the `objects`."""
        self._objects_file = objects.file if objects else None
        identities = Identities(objects.digests if objects else None)
        self._scenarios = list(map(identities.pin, scenarios_of(grid, base)))
        self._versions = identities.expected_versions
        _check_shared_files(self._scenarios)
        inputs = {file for scenario in self._scenarios for file in input_files(scenario).values()}
        self.folder = Folder(path, overwrite, [*inputs, *filter(None, [source])])
        self._plan = plan = Plan(
            format=FORMAT,
            scenario=base.model_dump(mode="json", exclude_unset=True, exclude_none=True),
            identity=identities.describe(base),
            grid=grid,
            cells=[identities.digest(scenario) for scenario in self._scenarios],
        )
        _claim(self.folder, plan, base.output.report)
        outcomes = [read_cell_or_forget(cell_file(path, name)) for name in plan.cells]
        outcomes = [outcome if outcome.done else PENDING for outcome in outcomes]
        self.sweep = Sweep(plan.scenario, grid, outcomes)
        # An earlier report may show another grid.
        earlier_report = [*reversed(self.folder.report_parts()), LATEX_TABLE]
        files = {SHARED: to_toml(base, path, defaults=False)} if grid.presets else {}
        files[PLAN] = plan.model_dump_json(indent=1) + "\n"
        self.folder.write(files, outdated=earlier_report)
        self.write_table()

    def unfinished(self) -> dict[int, Scenario]:
        cells = enumerate(self.sweep.outcomes)
        return {at: self._scenarios[at] for at, outcome in cells if not outcome.done}

    def complete(
        self,
        workers: Sequence[Worker],
        progress: Callable[[int, int], None],
        preview: Callable[[], None] = lambda: None,
    ) -> None:
        """Run the unfinished cells. Ctrl-C gives up those under way, and returns.

        Now and then on the way, `preview` is called to show the cells so far.
        """
        cells = len(self._scenarios)
        unfinished = self.unfinished()
        done = cells - len(unfinished)
        # Seed by seed, so that a worker's last fit and shared work serve its next cell.
        by_seed = sorted(unfinished, key=lambda at: at % len(self.sweep.grid.seeds))
        maker = CellRequests(self._objects_file)
        requests = {at: maker.of(unfinished[at]) for at in by_seed}
        preview_at_s = time.monotonic() + _FIRST_PREVIEW_S
        with stop_on_signal(insist=False) as stop:
            progress(done, cells)
            for cell, outcome in run_cells(requests, workers, stop):
                self.record(cell, outcome)
                done += 1
                progress(done, cells)
                started_s = time.monotonic()
                if done < cells and started_s >= preview_at_s:
                    preview()
                    took_s = time.monotonic() - started_s
                    preview_at_s = started_s + took_s / _PREVIEW_SHARE_OF_TIME
            self.write_table()

    def record(self, cell: int, outcome: Outcome) -> None:
        versions = outcome.versions
        changed = [
            name for name, ours in self._versions.items() if versions.get(name, ours) != ours
        ]
        if changed:
            outcome = Outcome.failure(f"{listed(changed)} changed while the sweep ran")
        file = cell_file(self.folder.path, self._plan.cells[cell])
        write_file(file, outcome.model_dump_json(indent=1) + "\n")
        self.sweep.outcomes[cell] = outcome
        if time.monotonic() - self._table_at_s > _TABLE_PAUSE_S_PER_CELL * len(self._scenarios):
            self.write_table()

    def write_table(self) -> None:
        self.folder.write({TABLE: self.sweep.to_csv()})
        self._table_at_s = time.monotonic()


def _check_shared_files(scenarios: list[Scenario]) -> None:
    """A missing file that every cell needs is bad input, not a failure of each cell."""
    shared = set.intersection(*map(_files_read, scenarios))
    for file in sorted(shared):
        if not file.exists() and not is_set(file):
            raise InputError(f"{place(file)}: no such file")


def _files_read(scenario: Scenario) -> set[Path]:
    replaced = keys_from_python(scenario)
    return {file for key, file in input_files(scenario).items() if key not in replaced}


def _claim(folder: Folder, plan: Plan, with_report: bool) -> None:
    where = place(folder.path)
    remedy = "choose another folder, or pass --overwrite"
    if folder.holds(SUMMARY):
        raise InputError(f"{where}: it holds a single run's result; choose another folder")
    if folder.holds(PLAN) and not folder.overwrite:
        try:
            earlier = read_plan(folder.path / PLAN).identity
        except InputError as error:
            raise InputError(f"{error}; {remedy}") from None
        keys = plan.identity | earlier
        changed = [key for key in keys if earlier.get(key) != plan.identity.get(key)]
        from_python = plan.scenario.get("inputs", {})
        changed = [
            f"{ARGUMENTS[key]}=" if from_python.get(key) == FROM_PYTHON else key for key in changed
        ]
        if changed:
            raise InputError(
                f"{where}: it holds a sweep of another scenario, or by other code, which differs "
                f"in {listed(changed)}; {remedy}"
            )
    figures = map(SWEEP_FIGURE.format, [*SWEEP_FIGURES, *plan.grid.axes])
    report = report_files(figures) if with_report else []
    shared = [SHARED] if plan.grid.presets else []
    folder.claim([PLAN, TABLE, LATEX_TABLE, *shared, *report], renew=folder.holds(PLAN))
    folder.claim_cells(len(plan.cells[0]))
