"""`distkkf sweep`."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from distkkf.cli.common import progress_bar, read_scenario, say
from distkkf.cli.job import one_job
from distkkf.cli.terminal import show_traceback
from distkkf.report.picks import picks
from distkkf.report.sweep_tables import further_tables, main_table, write_latex_table
from distkkf.results.folder import LATEX_TABLE, REPORT, TABLE, Folder
from distkkf.results.sweep_table import Grid, Sweep
from distkkf.runtime.interrupt import stop_on_signal
from distkkf.runtime.mpi.launcher import launched
from distkkf.scenario.schema import Scenario
from distkkf.support.text import counted
from distkkf.sweeps.grid import parse_grid
from distkkf.sweeps.pool import Worker, local_workers
from distkkf.sweeps.ranks import rank_workers, serve_cells
from distkkf.sweeps.store import Store

_MOST_ROWS, _MOST_PROBLEMS = 30, 5


def execute(arguments: Namespace) -> bool:
    return run_grid(
        arguments, lambda base: (base, parse_grid(arguments.vary, base.seed, arguments.seeds))
    )


def run_grid(arguments: Namespace, plan: Callable[[Scenario], tuple[Scenario, Grid]]) -> bool:
    """`plan` gives the scenario that the cells share, and their grid."""
    with ExitStack() as stack:
        workers: Sequence[Worker]
        if launched().is_job and not arguments.jobs:
            workers = stack.enter_context(rank_workers(one_job(serve_cells, arguments)))
        else:
            workers = stack.enter_context(local_workers(arguments.jobs))
        if not workers:
            return True
        scenario, grid = plan(read_scenario(arguments))
        stack.enter_context(Folder(arguments.out).lock())
        store = Store(arguments.out, scenario, grid, arguments.overwrite, arguments.scenario)
        _work(store, workers, scenario.output.report)
        write_latex_table(store.sweep, store.folder)
    _show(store.sweep, arguments.out)
    written = [str(arguments.out / TABLE), str(arguments.out / LATEX_TABLE)]
    if scenario.output.report:
        with stop_on_signal():
            _write_report(store)
        written.append(str(arguments.out / REPORT))
    say([f"{'Written':<12}{', '.join(written)}"])
    return store.sweep.ok


def _write_report(store: Store) -> None:
    from distkkf.report.sweep_page import write_sweep_report  # Matplotlib is slow to load

    write_sweep_report(store.sweep, store.folder)


def _work(store: Store, workers: Sequence[Worker], with_report: bool) -> None:
    cells, unfinished = len(store.sweep.outcomes), store.unfinished()
    reused = cells - len(unfinished)
    plan = f"running {len(unfinished):,}, {min(len(workers), len(unfinished)):,} at a time"
    say([f"{counted(cells, 'cell')}: {reused:,} done earlier" + f"; {plan}" * (reused < cells)])
    if with_report and len(unfinished) > 1:
        say([f"If that takes long, {store.folder.path / REPORT} shows the cells so far"])
    with progress_bar("cells") as progress:
        store.complete(workers, progress, lambda: _write_report(store) if with_report else None)


def _show(sweep: Sweep, folder: Path) -> None:
    table, problems = main_table(sweep), sweep.problems()
    shown = table.rows if sweep.grid.presets else table.rows[:_MOST_ROWS]
    lines = ["", *table._replace(rows=shown).aligned()]
    if len(shown) < len(table.rows):
        lines.append(f"... and {counted(len(table.rows) - len(shown), 'more setting')}")
    for title, _, further in further_tables(sweep):
        lines += ["", title, *further.aligned()]
    means = f"; means over {len(sweep.grid.seeds)} seeds, and ± spans a 95 % interval"
    lines += ["", f"{'Cells':<12}{sweep.tally()}{means * (len(sweep.grid.seeds) > 1)}"]
    lines += [f"{'Problem':<12}{problem}" for problem in problems[:_MOST_PROBLEMS]]
    if len(problems) > _MOST_PROBLEMS:
        lines.append(f"{'':<12}... and {len(problems) - _MOST_PROBLEMS:,} more")
    if any(outcome.status == "pending" for outcome in sweep.outcomes):
        lines.append(f"{'PARTIAL':<12}interrupted; the same command resumes it")
    if sweep.grid.presets:
        lines += [f"{topic:<12}{text}" for topic, text in picks(sweep, folder)]
    say(lines, sweep.warnings())
    if where := next((outcome.traceback for outcome in sweep.outcomes if outcome.traceback), None):
        show_traceback(where)
