"""`distkkf init`."""

from argparse import Namespace
from importlib.resources import files

from distkkf.cli.common import claim_file, say
from distkkf.files import write_text


def execute(arguments: Namespace) -> bool:
    claim_file(arguments.file, arguments.overwrite)
    write_text(arguments.file, (files(__package__) / "template.toml").read_text(encoding="utf-8"))
    say([f"Wrote {arguments.file}. Edit it, then: distkkf run {arguments.file}"])
    return True
