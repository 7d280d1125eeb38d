"""The commands and their flags."""

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to load

        print(f"distkkf {version('distkkf')}")
        parser.exit()


def parse_arguments(argv: Sequence[str]) -> Namespace:
    parser = _Parser(
        prog="distkkf",
        description="Simulate the in-network kriged Kalman filter, on SimPy, MPI or UDP.",
        epilog="Exit status: 0 done; 1 missed its tolerance, stopped or broke; 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    run = command("run", "run a scenario and check every agent against a centralized filter")
    _add_scenario(run, optional=True)
    run.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder in results/")
    run.add_argument("--backend", choices=["simpy", "mpi", "udp"], help="default: mpi under mpirun")
    run.add_argument("--ranks", type=_count, metavar="N", help="start mpirun with N ranks")
    run.add_argument("--resume", action="store_true", help="go on with the unfinished run in DIR")

    fit = command("fit", "train a model and store it")
    _add_scenario(fit)
    fit.add_argument("--out", type=Path, required=True, metavar="MODEL.npz")

    sweep = command("sweep", "run a grid of settings and seeds")
    _add_scenario(sweep, optional=True)
    sweep.add_argument(
        "--vary", action="append", default=[], metavar="KEY=V1,V2,...", help="one axis of the grid"
    )

    compare = command("compare", "run families of schemes side by side: bytes against error")
    _add_scenario(compare, optional=True)
    compare.add_argument(
        "--families", action="append", default=[], type=Path, metavar="FILE.toml", help="add these"
    )
    for flag, verb in ("--only", "run only"), ("--without", "leave out"):
        compare.add_argument(
            flag, action="append", default=[], metavar="NAME", help=f"{verb} entries that begin so"
        )
    for grid, seeds in (sweep, 1), (compare, 3):
        grid.add_argument(
            "--seeds", type=_count, default=seeds, metavar="N", help=f"default: {seeds}"
        )
        grid.add_argument("--jobs", type=_count, metavar="N", help="processes; default: all cores")
        grid.add_argument("--out", type=Path, required=True, metavar="DIR", help="resumed if begun")

    convert = command("convert", "show how an input is read, as a table with a row for each value")
    _add_scenario(convert, name="INPUT")
    convert.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    convert.add_argument("--topology", action="store_true", help="read a topology, not delays")
    convert.add_argument("--overwrite", action="store_true", help="replace earlier output")

    predict = command("predict", "estimate every path from your own measurements")
    _add_scenario(predict, name="INPUT")
    predict.add_argument("--out", type=Path, required=True, metavar="DIR")
    predict.add_argument("--state", type=Path, metavar="FILE", help="go on from it, and update it")
    predict.add_argument("--next", type=_count, metavar="N", help="paths in next_probes.csv")
    predict.add_argument("--overwrite", action="store_true", help="replace earlier output")

    report = command("report", "rebuild a result's report, or set several runs side by side")
    report.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    report.add_argument("--out", type=Path, metavar="NEW", help="for the runs side by side")
    report.add_argument("--style", metavar="STYLE", help="a Matplotlib style, by file or by name")
    report.add_argument("--width", type=float, metavar="INCHES", help="of the figures; default: 7")

    init = command("init", "write a commented scenario")
    init.add_argument("file", type=Path, nargs="?", default=Path("scenario.toml"), metavar="FILE")

    for writer in run, fit, sweep, compare, report, init:
        writer.add_argument("--overwrite", action="store_true", help="replace earlier output")
    if not argv:
        parser.exit(2, parser.format_help())
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(f"unrecognized: {' '.join(unknown)}; scenario keys go in --set KEY=VALUE")
    arguments.argv = list(argv)
    return arguments


def _add_scenario(command: ArgumentParser, optional: bool = False, name: str = "SCENARIO") -> None:
    command.add_argument(
        "scenario",
        type=Path,
        nargs="?" if optional else None,
        metavar=name,
        help="a .toml scenario, or delays in a file, a folder or a glob"
        + ("; default: a small built-in scenario" if optional else ""),
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="change one key, as in probing.paths=20",
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)
