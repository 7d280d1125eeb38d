"""`distkkf predict`."""

from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from distkkf.cli.common import progress_bar, read_scenario, say
from distkkf.inputs.read import read_records
from distkkf.prediction.advance import advance
from distkkf.prediction.findings import Findings
from distkkf.prediction.routes import Router
from distkkf.prediction.state_file import read_state, write_state
from distkkf.prediction.stream import Call
from distkkf.results.estimates import Estimates, alarms_csv, next_probes_csv, write_estimates
from distkkf.results.files import Content, flush_names
from distkkf.results.folder import (
    ALARMS,
    ESTIMATES,
    NEXT_PROBES,
    PATHS_FIGURE,
    PLAN,
    SUMMARY,
    Folder,
    report_files,
)
from distkkf.results.lock import locked
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError
from distkkf.support.text import counted

_FILES = (ESTIMATES, ALARMS, NEXT_PROBES)


def execute(arguments: Namespace) -> bool:
    scenario = read_scenario(arguments)
    if scenario.delays.file is None:
        raise InputError("delays.file: predict needs measurements, and this names none")
    state: Path | None = arguments.state and arguments.state.resolve()
    inputs = [arguments.scenario, *input_files(scenario).values()]
    folder = Folder(arguments.out, arguments.overwrite, inputs)
    names = [*_FILES, *(report_files([PATHS_FIGURE]) if scenario.output.report else [])]
    _check_places(folder, names, state, scenario.delays.file.resolve())
    with locked(state) if state else nullcontext(), threadpool_limits(1):
        folder.claim(names, renew=state is not None)  # a call replaces what the last one wrote
        earlier = read_state(state) if state and state.exists() else None
        notes, warnings = list[str](), _idle_settings(scenario)
        router = Router.of(scenario, None, notes, warnings)
        records = read_records(scenario.delays.file, scenario.delays, warnings)
        notes.append(f"{records.origin}: {records.description}")
        try:
            with progress_bar("steps of a fit") as progress:
                call = Call(scenario, router, state is None, progress, notes, warnings)
                stream, new = advance(earlier, records, call)
        finally:
            say(notes, warnings)
        next_paths = stream.next_paths(arguments.next or scenario.probing.paths)
        findings = Findings(stream, new, earlier.recent.followed_by(new) if earlier else new)

        # The state comes last, so a call that dies before the end can simply be repeated.
        files = _files(folder, new, next_probes_csv([stream.paths.pairs[at] for at in next_paths]))
        folder.write(files, outdated=[] if scenario.output.report else folder.report_parts())
        if scenario.output.report:
            from distkkf.report.prediction_page import write_prediction_report  # slow to load

            write_prediction_report(findings, call, folder)
        flush_names(folder.path)
        if state:
            write_state(state, stream)
    say([findings.headline, *findings.alarm_lines, findings.basis, findings.accuracy])
    say(findings.advice)
    kept = "" if ESTIMATES in files else f"; {ESTIMATES} and {ALARMS} stay as they were"
    say([f"Wrote {counted(len(new.times), 'new slot')} to {folder.path}{kept}"])
    return True


def _check_places(folder: Folder, names: list[str], state: Path | None, delays: Path) -> None:
    if folder.holds(SUMMARY) or folder.holds(PLAN):
        raise InputError(f"{folder.path}: it holds a run or a sweep; choose another folder")
    outputs = [(folder.path / name).resolve() for name in names]
    if state in outputs:
        raise InputError(f"{state}: the output would replace this state; give it another name")
    for file in *outputs, *filter(None, [state]):
        # A folder of delays is read without the folders of output in it.
        is_within = delays in file.parents and folder.path.resolve() not in file.parents
        if is_within or (file != delays and file.match(str(delays))):
            raise InputError(f"{file}: the next call would read this as delays; put it elsewhere")


def _files(folder: Folder, new: Estimates, next_probes: str) -> dict[str, Content]:
    """A call that is repeated has no new slot, and must not wipe out what it wrote before."""
    files: dict[str, Content] = {NEXT_PROBES: next_probes}
    if len(new.times) or not (folder.wrote(ESTIMATES) and folder.wrote(ALARMS)):
        files |= {ALARMS: alarms_csv(new.alarms), ESTIMATES: partial(write_estimates, new)}
    return files


def _idle_settings(scenario: Scenario) -> list[str]:
    """Warn of the keys that would shape the estimates in a run."""
    model = scenario.model
    used = {"training_slots", "refit_slots"} | ({"fit"} if model.fit == "auto" else set())
    idle = [f"model.{key}" for key in model.changed_keys if key not in used]
    idle += ["slots"] * bool(scenario.slots)
    cause = "predict takes every slot and trains its own model"
    return [f"{cause}, so it ignores {', '.join(idle)}"] if idle else []
