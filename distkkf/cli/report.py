"""`distkkf report`."""

from argparse import Namespace
from pathlib import Path

from distkkf.cli.common import say
from distkkf.report.ranks import speed_up_lines
from distkkf.report.run_page import write_run_report
from distkkf.report.style import Style, users_style
from distkkf.report.sweep_page import write_sweep_report
from distkkf.report.sweep_tables import main_table, write_latex_table
from distkkf.results.folder import LATEX_TABLE, PLAN, REPORT, SUMMARY, TABLE, Folder
from distkkf.results.run import read_run
from distkkf.results.side_by_side import side_by_side, write_side_by_side
from distkkf.results.sweep_plan import load_sweep
from distkkf.support.errors import InputError


def execute(arguments: Namespace) -> bool:
    folders: list[Path] = arguments.folders
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: {'it is not a' if folder.exists() else 'no such'} folder")
    if len(folders) > 1 and not arguments.out:
        raise InputError("a report on several runs needs a folder of its own; add --out NEW")
    style = users_style(arguments.style, arguments.width)
    try:
        if arguments.out:
            _set_side_by_side(folders, Folder(arguments.out, arguments.overwrite), style)
        else:
            _rebuild(Folder(folders[0], arguments.overwrite), style)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, EOFError) as error:
        # Each file could be read, but one lacks an entry or belongs to another result.
        where = " or ".join(map(str, folders))
        raise InputError(f"{where}: its files are damaged or do not match: {error!r}") from None
    return True


def _rebuild(output: Folder, style: Style) -> None:
    folder = output.path
    if not output.holds(SUMMARY) and not output.holds(PLAN):
        raise InputError(f"{folder}: it holds neither a run ({SUMMARY}) nor a sweep ({PLAN})")
    output.claim([REPORT], renew=True)
    if output.holds(SUMMARY):
        write_run_report(read_run(folder), output, style)
    else:
        sweep = load_sweep(folder)
        write_latex_table(sweep, output)
        write_sweep_report(sweep, output, style)
    say([f"Wrote {folder / REPORT}"])


def _set_side_by_side(folders: list[Path], output: Folder, style: Style) -> None:
    sweep = side_by_side(folders)
    with output.lock():
        if not output.holds(SUMMARY):  # that gets a message of its own
            output.claim([REPORT, LATEX_TABLE], renew=output.holds(PLAN))
        write_side_by_side(sweep, output)
        write_latex_table(sweep, output)
        write_sweep_report(sweep, output, style)
    lines = [*speed_up_lines(sweep), *(("Problem", problem) for problem in sweep.problems())]
    written = ", ".join(str(output.path / name) for name in (TABLE, LATEX_TABLE, REPORT))
    say([*main_table(sweep).aligned(), ""])
    say([f"{topic:<12}{text}" for topic, text in [*lines, ("Written", written)]], sweep.warnings())
