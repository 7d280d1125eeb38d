"""A sweep never mixes cells of different code or input."""

import csv
import shutil

import pytest
from running import ROOT, command, mesh_delays, write_wide

PATHS, DELAYS = mesh_delays(3)
# Changes a file once the first cell is done.
MEDDLER = """
import pathlib, sys
from distkkf.cli import main
replace, target = pathlib.Path.replace, pathlib.Path(sys.argv.pop(1))
def replace_and_meddle(draft, file):
    if file.parent.name == "cells":
        target.write_text(target.read_text() + "# a comment\\n")
    return replace(draft, file)
pathlib.Path.replace = replace_and_meddle
raise SystemExit(main())
"""
SWEEP = ("sweep", "s.toml", "--jobs", "1", "--out", "out", "--seeds")


@pytest.fixture
def project(tmp_path):
    """A folder with its own copy of the package, which a command that runs there imports."""
    shutil.copytree(ROOT / "distkkf", tmp_path / "distkkf")
    write_wide(tmp_path / "d.csv", PATHS, DELAYS)
    (tmp_path / "s.toml").write_text("[delays]\nfile = 'd.csv'\n[output]\nreport = false")
    return tmp_path


@pytest.mark.slow
def test_changed_code_does_not_resume(project):
    assert command(*SWEEP, 1, cwd=project).returncode == 0
    with (project / "distkkf" / "api" / "functions.py").open("a") as source:
        source.write("# changed\n")
    done = command(*SWEEP, 2, cwd=project)
    assert done.returncode == 2
    assert "distkkf's code" in done.stderr


@pytest.mark.parametrize("file", ["d.csv", "distkkf/support/errors.py"])
@pytest.mark.slow
def test_cells_after_a_change_in_mid_sweep_fail(file, project):
    done = command(file, *SWEEP, 2, program=["-c", MEDDLER], cwd=project)
    first, second = csv.DictReader((project / "out" / "sweep.csv").read_text().splitlines())
    assert (done.returncode, first["status"], second["status"]) == (1, "ok", "failed")
    assert "changed" in second["error"]
