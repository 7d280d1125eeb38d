"""A sweep's folder.

sweep.json holds the plan. cells/ holds one file for each cell that has ended, named by a digest of
all that its result depends on; any later grid that has the same cell finds it there. sweep.csv and
the report are views of these, and can be made again.
"""

import time
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, StringConstraints, ValidationError

from distkkf.errors import InputError
from distkkf.files import check_writable, write_text
from distkkf.scenario.schema import Scenario
from distkkf.study.sweep.grid import Grid
from distkkf.study.sweep.identity import Identities, input_files
from distkkf.study.sweep.outcome import PENDING, Outcome
from distkkf.study.sweep.table import Sweep
from distkkf.text import listed, place

FORMAT = 1
PLAN, TABLE = "sweep.json", "sweep.csv"
_CELLS, _REPORT = "cells", "report.html"
_TABLE_PAUSE_S_PER_CELL = 0.002  # or a huge grid would spend its time on rewriting the table

_Record = TypeVar("_Record", bound=BaseModel)


class _Header(BaseModel):
    format: int


class _Plan(_Header):
    scenario: dict[str, Any]
    identity: dict[str, Any]  # of that scenario
    grid: Grid
    cells: list[Annotated[str, StringConstraints(pattern="^[0-9a-f]+$")]]


class Store:
    """Checks the input and claims the folder when it is made."""

    def __init__(self, folder: Path, base: Scenario, grid: Grid, overwrite: bool) -> None:
        self._folder, self._scenarios = folder, grid.scenarios(base)
        _check_shared_files(self._scenarios)
        identities = Identities()
        self._plan = plan = _Plan(
            format=FORMAT,
            scenario=base.model_dump(mode="json", exclude_unset=True, exclude_none=True),
            identity=identities.describe(base),
            grid=grid,
            cells=[identities.digest(scenario) for scenario in self._scenarios],
        )
        _claim(folder, plan, overwrite)
        outcomes = [_read_cell_or_forget(_cell_file(folder, name)) for name in plan.cells]
        self.sweep = Sweep(plan.scenario, grid, [o if o.done else PENDING for o in outcomes])
        write_text(folder / PLAN, plan.model_dump_json(indent=1) + "\n")
        (folder / _REPORT).unlink(missing_ok=True)  # it shows an earlier grid
        self.write_table()

    def unfinished(self) -> dict[int, Scenario]:
        return {at: self._scenarios[at] for at, o in enumerate(self.sweep.outcomes) if not o.done}

    def record(self, cell: int, outcome: Outcome) -> None:
        file = _cell_file(self._folder, self._plan.cells[cell])
        write_text(file, outcome.model_dump_json(indent=1) + "\n")
        self.sweep.outcomes[cell] = outcome
        if time.monotonic() - self._table_at_s > _TABLE_PAUSE_S_PER_CELL * len(self._scenarios):
            self.write_table()

    def write_table(self) -> None:
        write_text(self._folder / TABLE, self.sweep.to_csv())
        self._table_at_s = time.monotonic()


def load_sweep(folder: Path) -> Sweep:
    plan = _read_plan(folder / PLAN)
    if len(plan.cells) != sum(1 for _ in plan.grid.cells()) or not plan.cells:
        raise InputError(f"{place(folder / PLAN)}: it is damaged: the cells do not match the grid")
    files = [_cell_file(folder, name) for name in plan.cells]
    outcomes = [_parse(file, Outcome) if file.exists() else PENDING for file in files]
    return Sweep(plan.scenario, plan.grid, outcomes)


def _check_shared_files(scenarios: list[Scenario]) -> None:
    """A missing file that every cell needs is bad input, not a failure of each cell."""
    shared = set.intersection(*(set(input_files(scenario).values()) for scenario in scenarios))
    for file in sorted(shared):
        if not file.exists():
            raise InputError(f"{place(file)}: no such file")


def _claim(folder: Path, plan: _Plan, overwrite: bool) -> None:
    check_writable(folder)
    remedy = "choose another folder, or pass --overwrite"
    if (folder / "summary.json").exists():
        raise InputError(f"{place(folder)}: it holds a single run's result; choose another folder")
    if overwrite:
        for file in (folder / _CELLS).glob(f"{'[0-9a-f]' * len(plan.cells[0])}.json"):
            file.unlink()
    elif (folder / PLAN).exists():
        try:
            earlier = _read_plan(folder / PLAN).identity
        except InputError as error:
            raise InputError(f"{error}; {remedy}") from None
        if changed := [key for key, value in plan.identity.items() if earlier.get(key) != value]:
            raise InputError(
                f"{place(folder)}: it holds a sweep of another scenario, which differs in "
                f"{listed(changed)}; {remedy}"
            )
    elif taken := [name for name in (TABLE, _REPORT) if (folder / name).exists()]:
        raise InputError(f"{place(folder)}: it already holds {taken[0]}; {remedy}")
    check_writable(folder / _CELLS)


def _cell_file(folder: Path, name: str) -> Path:
    return folder / _CELLS / f"{name}.json"


def _read_cell_or_forget(file: Path) -> Outcome:
    """A cell whose file is missing or damaged is simply run again."""
    try:
        return _parse(file, Outcome)
    except InputError:
        return PENDING


def _read_plan(file: Path) -> _Plan:
    if (stored := _parse(file, _Header).format) != FORMAT:
        raise InputError(f"{place(file)}: it has format {stored}, and this release reads {FORMAT}")
    return _parse(file, _Plan)


def _parse(file: Path, kind: type[_Record]) -> _Record:
    try:
        return kind.model_validate_json(file.read_bytes())
    except OSError as error:
        raise InputError(f"{place(file)}: cannot read it: {error.strerror}") from None
    except ValidationError as error:
        problem = error.errors()[0]
        cause = ": ".join([*map(str, problem["loc"]), problem["msg"]])
        raise InputError(f"{place(file)}: it is damaged: {cause}") from None
