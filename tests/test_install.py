"""The installed package, outside the checkout. Dependencies come from the test environment."""

import shutil
import subprocess
import sys

import pytest
from running import ROOT, TIME_LIMIT_S, environment, mesh_delays, write_wide


def call(*line, **how):
    done = subprocess.run(
        list(map(str, line)), capture_output=True, text=True, timeout=TIME_LIMIT_S, **how
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_commands_work(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "distkkf", project / "distkkf")
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", project)
        [target] = (project / "dist").glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]:
            call(*git, *step)
        target = f"git+{project.as_uri()}"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, target)
    shutil.rmtree(project)

    outside = {"cwd": tmp_path, "env": environment(PYTHONPATH=str(site))}
    assert str(site) in call(sys.executable, "-c", "import distkkf; print(distkkf)", **outside)
    assert "OK: every agent" in call(site / "bin" / "distkkf", "run", **outside)
    report = tmp_path / "results" / "run-1" / "report.html"
    assert report.exists()
    report.unlink()  # for `report` to write again
    assert "Wrote" in call(site / "bin" / "distkkf", "init", **outside)
    assert call(site / "bin" / "distkkf", "--version", **outside).startswith("distkkf 0.")
    delays = write_wide(tmp_path / "delays.csv", *mesh_delays(45, "abc"))
    for words, written in (
        (["convert", delays, "--out", "read.csv"], "read.csv"),
        (["predict", "read.csv", "--out", "now"], "now/report.html"),
        (["compare", "--set", "slots=1", "--only", "local", "--out", "all"], "all/report.html"),
        (["sweep", "--set", "slots=1", "--vary", "probing.paths=5,9", "--out", "s"], "s/sweep.csv"),
        (["fit", "read.csv", "--out", "model.npz"], "model.npz"),
        (["report", "results/run-1"], "results/run-1/report.html"),
    ):
        call(site / "bin" / "distkkf", *words, **outside)
        assert (tmp_path / written).exists()
