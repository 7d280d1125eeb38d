"""Each tutorial, followed word for word, prints what it shows."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from running import ROOT, TIME_LIMIT_S, command, environment

PAGES = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
[NOTEBOOK] = [page for page in PAGES if page.stem == "5-your-own-model"]
BREAK = "@@@"


def is_shown(line, output):
    """`…` stands for any text. The widths of a table's columns do not matter."""
    pattern = ".*".join(re.escape(" ".join(part.split())) for part in line.split("…"))
    return any(re.fullmatch(pattern, " ".join(printed.split())) for printed in output.splitlines())


def blocks_of(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text())


def as_one_script(blocks):
    """Join a notebook's cells in one file, which prints a break where an output is shown."""
    python = [
        f"print({BREAK!r})" if kind == "output" else code for kind, code in blocks if kind != "sh"
    ]
    commands = [code for kind, code in blocks if kind == "sh"]
    return [f"python -c {shlex.quote(chr(10).join(python))}", *commands]


@pytest.mark.slow
def test_the_notebook_tutorial_runs_in_a_kernel(tmp_path, monkeypatch):
    for name in "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR":
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells, shown = [], {}
    for language, code in blocks_of(NOTEBOOK):
        if language == "python":
            cells.append(nbformat.v4.new_code_cell(code))
        elif language == "output":
            shown[len(cells) - 1] = code.splitlines()
    assert len([line for line in cells[0].source.splitlines() if line]) < 30

    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=TIME_LIMIT_S).execute(cwd=str(tmp_path))

    for number, lines in shown.items():
        printed = "".join(output.get("text", "") for output in notebook.cells[number].outputs)
        assert [line for line in lines if not is_shown(line, printed)] == [], printed
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    displayed = [output.data for output in outputs if "data" in output]
    assert any("every agent is within" in data.get("text/html", "") for data in displayed)
    assert any("image/png" in data for data in displayed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_tutorial_prints_what_it_shows(page, tmp_path):
    for folder in "scenarios", "docs/tutorials":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    script, shown = [], []
    for language, code in blocks_of(page):
        if language == "output":
            script.append(f"echo {BREAK}")
            shown.append(code.splitlines())
        elif language == "sh":
            script.append(code)
        elif page != NOTEBOOK:  # a file to save or to add to, whose first line names it
            script.append(f"printf %s {shlex.quote(code)} >> {code.split()[1]}")
    if page == NOTEBOOK:
        script = as_one_script(blocks_of(page))
    done = subprocess.run(
        ["bash", "-ec", "\n".join(script)],
        cwd=tmp_path,
        env=environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=3 * TIME_LIMIT_S,
    )
    assert done.returncode == 0, done.stderr
    assert shown
    for lines, output in zip(shown, done.stdout.split(BREAK)[:-1], strict=True):
        assert [line for line in lines if not is_shown(line, output)] == [], output
    for file in re.findall(r"`((?:results|latest)/\S+\.\w+)`", page.read_text()):
        assert list(tmp_path.rglob(file)), file


@pytest.mark.slow
def test_the_demo_prints_what_the_readme_shows(tmp_path):
    """The last digit of a deviation differs from machine to machine."""
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    commands = re.findall(r"(?m)^distkkf .*", (ROOT / "scripts" / "demo").read_text())
    shown = dict(blocks_of(ROOT / "README.md"))["text"].split("\n\n")
    for line, lines in zip(commands, shown, strict=True):
        done = command(*line.split()[1:], "--set", "output.report=false", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        expected = re.sub(r"within \S+", "within …", lines).splitlines()
        assert [each for each in expected if not is_shown(each, done.stdout)] == [], done.stdout
