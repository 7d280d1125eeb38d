"""What the commands share: reading the scenario, and writing to the terminal."""

import math
import re
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from warnings import catch_warnings

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from distkkf.cli.terminal import emit
from distkkf.scenario.loading import load_scenario, parse_setting
from distkkf.scenario.schema import Scenario
from distkkf.support.text import printable

_TOML_LINE = re.compile(
    rb"""\[+ *[A-Za-z"][\w." ]*\]+ *(#|$)|(?!"?sep=)[A-Za-z"][\w."]*\s*=(?!>)"""
)
_DELAY_SUFFIX = re.compile(r"\.(txt|log|lp|(nd)?jsonl?|gz|bz2|parquet|xlsx)", re.I)
_SECONDS_BETWEEN_LINES = 10.0


def read_scenario(arguments: Namespace) -> Scenario:
    """Turn a command's INPUT and --set into a scenario.

    Delays in place of a scenario, as a file, a folder or a glob, mean: fit a model to them.
    """
    file, settings = arguments.scenario, dict(map(parse_setting, arguments.settings))
    if file and not is_scenario(file):
        return load_scenario(None, {"delays.file": str(file), "model.fit": "auto"} | settings)
    with catch_warnings(record=True) as caught:
        scenario = load_scenario(file, settings)
    say([], (f"{warning.filename}: {warning.message}" for warning in caught))
    return scenario


def is_scenario(file: Path) -> bool:
    """Tell a scenario from delays: by its suffix, or else by its first line that is no comment."""
    if file.suffix.lower() in (".toml", ".csv", ".tsv"):
        return file.suffix.lower() == ".toml"
    try:
        if not file.is_file():  # a pipe cannot be read twice
            return file.exists() and not file.is_dir()
        with file.open("rb") as stream:
            start = stream.read(100_000).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except (OSError, ValueError):
        return False
    lines = (line.strip() for line in start.splitlines())
    first = next((line for line in lines if line and not line.startswith(b"#")), None)
    if first is None:  # an empty export is no scenario of defaults
        return not _DELAY_SUFFIX.fullmatch(file.suffix)
    return bool(_TOML_LINE.match(first))


def say(notes: Iterable[str], warnings: Iterable[str] = ()) -> None:
    for note in notes:
        emit(sys.stdout, printable(note))
    for warning in warnings:
        emit(sys.stderr, f"warning: {printable(warning)}")


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total). It draws a bar, or in a log prints a line now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task(unit, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last_s, last_done, latest = 0.0, 0, math.inf

    def log(done: int, total: int) -> None:
        nonlocal last_s, last_done, latest
        # Time from the first step of each task: what came before it says nothing of its pace.
        if done < latest:
            last_s, last_done = time.monotonic(), done
        latest, passed_s = done, time.monotonic() - last_s
        if passed_s > _SECONDS_BETWEEN_LINES and last_done < done < total:
            left = timedelta(seconds=round(passed_s / (done - last_done) * (total - done)))
            emit(sys.stderr, f"{done:,} of {total:,} {unit}; about {left} left")
            last_s, last_done = time.monotonic(), done

    yield log
