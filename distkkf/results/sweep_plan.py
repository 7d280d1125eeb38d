"""A sweep's folder.

sweep.json holds the plan. cells/ holds one file for each cell that has ended, named by a digest of
all that its result depends on; any later grid that has the same cell finds it there. sweep.csv and
the report are views of these, and can be made again.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, StringConstraints, ValidationError

from distkkf.results.cell import PENDING, Outcome
from distkkf.results.folder import PLAN, cell_file
from distkkf.results.sweep_table import Grid, Sweep
from distkkf.results.upgrade import upgrade_cell, upgrade_families
from distkkf.support.errors import InputError
from distkkf.support.text import place

FORMAT = 1

_Record = TypeVar("_Record", bound=BaseModel)


class _Header(BaseModel):
    """The part of sweep.json that every format has."""

    format: int


class Plan(_Header):
    """What a sweep runs, and where each cell's outcome is kept. It is stored as sweep.json."""

    scenario: dict[str, Any]
    identity: dict[str, Any]  # of that scenario
    grid: Grid
    cells: list[Annotated[str, StringConstraints(pattern="^[0-9a-f]+$")]]  # digests, in grid order


def load_sweep(folder: Path) -> Sweep:
    """Read a sweep of any release, and upgrade it."""
    plan = read_plan(folder / PLAN)
    grid_size = sum(1 for _ in plan.grid.cells())
    if not plan.cells or len(plan.cells) != grid_size:
        raise InputError(f"{place(folder / PLAN)}: it is damaged: the cells do not match the grid")
    files = [cell_file(folder, name) for name in plan.cells]
    outcomes = [_read_cell(file) if file.exists() else PENDING for file in files]
    return Sweep(plan.scenario, plan.grid, outcomes)


def read_cell_or_forget(file: Path) -> Outcome:
    """A cell whose file is missing or damaged is simply run again."""
    try:
        return _read_cell(file)
    except InputError:
        return PENDING


def read_plan(file: Path) -> Plan:
    stored_format = _parse(file, _Header).format
    if stored_format != FORMAT:
        raise InputError(
            f"{place(file)}: it has format {stored_format}, and this release reads {FORMAT}"
        )
    plan = _parse(file, Plan)
    families = upgrade_families(list(plan.grid.presets), plan.grid.families)
    plan.grid = replace(plan.grid, families=families)
    return plan


def _read_cell(file: Path) -> Outcome:
    stored = _parse(file, Outcome).model_dump(exclude_unset=True)
    return Outcome(**upgrade_cell(stored))


def _parse(file: Path, kind: type[_Record]) -> _Record:
    try:
        return kind.model_validate_json(file.read_bytes())
    except OSError as error:
        raise InputError(f"{place(file)}: cannot read it: {error.strerror}") from None
    except ValidationError as error:
        problem = error.errors()[0]
        cause = ": ".join([*map(str, problem["loc"]), problem["msg"]])
        raise InputError(f"{place(file)}: it is damaged: {cause}") from None
