"""Sets runs that were made one by one, as by jobs on a cluster, side by side as a sweep."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distkkf.results import quantities as q
from distkkf.results.cell import Outcome
from distkkf.results.files import write_file
from distkkf.results.folder import PLAN, SUMMARY, TABLE, Folder, cell_file
from distkkf.results.run import RunRecord, read_run
from distkkf.results.sweep_plan import FORMAT, Plan, read_plan
from distkkf.results.sweep_table import FOLDER, Grid, Sweep
from distkkf.scenario.loading import flattened
from distkkf.scenario.pins import FROM_PYTHON, keys_from_python
from distkkf.support.errors import InputError
from distkkf.support.text import place

_DIGEST_LENGTH = 20
_PIN_LENGTH = 8
_IDENTITY = {"kind": "runs side by side"}  # so that no sweep resumes in its folder


def side_by_side(folders: Sequence[Path]) -> Sweep:
    """Return a sweep with a cell for each run, and a varied key for whatever differs."""
    _check_runs(folders)
    settings, pins, outcomes = [], [], []
    for folder in folders:  # one at a time, as a run's arrays may be large
        run = read_run(folder)
        settings.append(_settings(run) | _objects(run, folder))
        pins.append(run.scenario.inputs)
        outcomes.append(Outcome.of_run(run))
    _name_inputs_by_content(settings, pins)
    keys = dict.fromkeys(key for each in settings for key in each if key != "seed")
    axes = {key: _distinct([each.get(key) for each in settings]) for key in keys}
    shared = {key: values[0] for key, values in axes.items() if len(values) == 1}
    axes = {key: values for key, values in axes.items() if key not in shared}
    runs = [
        {key: each.get(key) for key in [*axes, "seed"]} | {FOLDER: str(folder)}
        for each, folder in zip(settings, folders, strict=True)
    ]
    grid = Grid(axes, _distinct([each["seed"] for each in settings]), runs=runs)
    return Sweep(_nested(shared), grid, outcomes)


def write_side_by_side(sweep: Sweep, folder: Folder) -> None:
    """Write the plan, the cells and sweep.csv. Earlier runs side by side are replaced."""
    if folder.holds(SUMMARY):
        raise InputError(f"{place(folder.path)}: it holds a run's result; choose another folder")
    is_own = folder.holds(PLAN) and read_plan(folder.path / PLAN).identity == _IDENTITY
    folder.claim([PLAN, TABLE], renew=is_own)
    Folder(folder.path, overwrite=True).claim_cells(_DIGEST_LENGTH)
    cells = []
    for outcome in sweep.outcomes:
        text = outcome.model_dump_json(indent=1) + "\n"
        cells.append(hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH])
        write_file(cell_file(folder.path, cells[-1]), text)
    plan = Plan(
        format=FORMAT, scenario=sweep.scenario, identity=_IDENTITY, grid=sweep.grid, cells=cells
    )
    folder.write({PLAN: plan.model_dump_json(indent=1) + "\n", TABLE: sweep.to_csv()})


def _check_runs(folders: Sequence[Path]) -> None:
    seen = set()
    for folder in folders:
        if not (folder / SUMMARY).exists():
            held = "a sweep" if (folder / PLAN).exists() else f"no {SUMMARY}"
            raise InputError(f"{place(folder)}: it holds {held}; only runs can be set side by side")
        if folder.resolve() in seen:
            raise InputError(f"{place(folder)}: it is given twice")
        seen.add(folder.resolve())


def _settings(run: RunRecord) -> dict[str, Any]:
    where = {fact.name: fact.of(run.summary) for fact in (q.RANKS, q.BACKEND)}
    values = run.scenario.model_dump(mode="json", exclude={"inputs"}, exclude_none=True)
    return where | flattened(values)


def _objects(run: RunRecord, folder: Path) -> dict[str, str]:
    """Name each object from Python by its checksum. An earlier release's is taken as its own."""
    digests = q.OBJECTS.of(run.summary) or {}
    return {
        key: f"{FROM_PYTHON} ({digests[key][:_PIN_LENGTH] if key in digests else folder})"
        for key in keys_from_python(run.scenario)
    }


def _name_inputs_by_content(settings: list[dict[str, Any]], pins: list[dict[str, str]]) -> None:
    """Copies of one file get one name, and different files of one name get their checksums."""
    for key in {key for each in pins for key in each}:
        names: dict[tuple[str, str], str] = {}  # by the checksum, and a plug-in's class
        for each, its_pins in zip(settings, pins, strict=True):
            pin = its_pins.get(key)
            if pin and pin != FROM_PYTHON and key in each:
                content = pin, each[key].partition(".py:")[2]
                if content not in names:
                    is_taken = each[key] in names.values()
                    names[content] = (
                        f"{each[key]} ({pin[-_PIN_LENGTH:]})" if is_taken else each[key]
                    )
                each[key] = names[content]


def _distinct(values: list[Any]) -> list[Any]:
    """A value may be a list, which no set holds."""
    return [value for at, value in enumerate(values) if value not in values[:at]]


def _nested(settings: dict[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in settings.items():
        *sections, name = key.split(".", 2)
        table = tables
        for section in sections:
            table = table.setdefault(section, {})
        table[name] = value
    return tables
