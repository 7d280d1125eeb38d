"""`distkkf report`."""

from argparse import Namespace
from pathlib import Path

from distkkf.cli.common import say
from distkkf.report.run_page import write_run_report
from distkkf.report.style import users_style
from distkkf.report.sweep_page import write_sweep_report
from distkkf.report.sweep_tables import write_latex_table
from distkkf.results.folder import PLAN, REPORT, SUMMARY, Folder
from distkkf.results.run import read_run
from distkkf.results.sweep_plan import load_sweep
from distkkf.support.errors import InputError


def execute(arguments: Namespace) -> bool:
    folder: Path = arguments.folder
    if not folder.is_dir():
        raise InputError(f"{folder}: {'it is not a' if folder.exists() else 'no such'} folder")
    is_run = (folder / SUMMARY).exists()
    if not is_run and not (folder / PLAN).exists():
        raise InputError(f"{folder}: it holds neither a run ({SUMMARY}) nor a sweep ({PLAN})")
    output = Folder(folder, arguments.overwrite)
    output.claim([REPORT], renew=True)
    style = users_style(arguments.style, arguments.width)
    try:
        if is_run:
            write_run_report(read_run(folder), output, style)
        else:
            write_latex_table(sweep := load_sweep(folder), output)
            write_sweep_report(sweep, output, style)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, EOFError) as error:
        # Each file could be read, but one lacks an entry or belongs to another result.
        raise InputError(f"{folder}: its files are damaged or do not match: {error!r}") from None
    say([f"Wrote {folder / REPORT}"])
    return True
