"""No command loses work, or a file of the user's; and a result repeats its run or refuses."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from running import (
    TIME_LIMIT_S,
    command,
    command_line,
    environment,
    flags,
    line,
    mesh_delays,
    simulate,
    write_wide,
)

import distkkf
from distkkf.cli import main

PATHS, DELAYS = mesh_delays(44)
QUICK = flags({"slots": 2, "output.report": "false"})
SWEEP = [
    "sweep",
    "s.toml",
    "--vary",
    "consensus.protocol=tree,flood",
    "--jobs",
    "1",
    "--out",
    "out",
]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text("slots = 1")


def mine(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    return Path(name)


@pytest.mark.parametrize("words", [["run"], ["sweep", "s.toml"]], ids=["run", "sweep"])
@pytest.mark.slow
def test_the_result_is_saved_although_nobody_reads_the_output(words):
    reader, writer = os.pipe()
    os.close(reader)
    line = command_line(*words, "--out", "out", *QUICK)
    done = subprocess.run(
        line, stdout=writer, stderr=writer, env=environment(), timeout=TIME_LIMIT_S
    )
    os.close(writer)
    assert done.returncode == 0
    assert main(["report", "out"]) == 0


@pytest.mark.slow
def test_an_ascii_terminal_gets_escapes():
    done = command("run", "--out", "out", *QUICK, env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "ms\\xb2" in done.stdout
    assert distkkf.load_result("out").ok


@pytest.mark.slow
def test_a_users_figure_is_replaced_only_when_asked(capsys):
    figure = mine("paper/figures/delays.pdf")
    assert main(["run", "s.toml", "--out", "paper"]) == 2
    assert "figures/delays.pdf" in capsys.readouterr().err
    assert main(["run", "--out", "paper", *QUICK]) == 0
    assert main(["run", "--out", "paper", *QUICK, "--overwrite"]) == 0
    assert main(["report", "paper"]) == 2
    assert figure.read_text() == "mine"
    assert main(["report", "paper", "--overwrite"]) == 0
    assert figure.read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_an_edited_report_is_not_rebuilt_unasked():
    assert main(["run", "s.toml", "--out", "out"]) == 0
    with Path("out/report.html").open("a") as page:
        page.write("my notes")
    assert main(["report", "out"]) == 2


@pytest.mark.slow
def test_a_sweep_removes_its_own_old_figures_and_no_other():
    figure = mine("out/figures/sweep-for-my-paper.pdf")
    assert main([*SWEEP, "--vary", "links.jitter_ms=0,1"]) == 0
    shutil.copy("out/figures/sweep-links.jitter_ms.pdf", "out/figures/sweep-kept.pdf")
    assert main(SWEEP) == 0
    names = {file.stem for file in Path("out/figures").iterdir()}
    assert names == {"sweep-costs", "sweep-for-my-paper", "sweep-kept"}
    assert figure.read_text() == "mine"


def test_a_sweep_is_refused_before_it_would_replace_a_users_figure():
    figure = mine("out/figures/sweep-error-bytes.pdf")
    assert main(SWEEP) == 2
    assert figure.read_text() == "mine"
    assert not Path("out/sweep.json").exists()


@pytest.mark.slow
def test_a_result_without_its_manifest_can_be_renewed():
    assert main(["run", "s.toml", "--out", "out"]) == 0
    for lost in [], ["report.html"]:
        for name in ".distkkf.json", *lost:
            Path("out", name).unlink()
        assert main(["report", "out"]) == 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("d.csv", ["fit", "d.csv", "--out", "d.csv"]),
        ("d.csv", ["fit", "d.csv", "--out", "link.csv"]),
        ("d.csv", ["fit", "s.toml", "--set", "delays.file=d.csv", "--out", "s.toml"]),
        ("slots.csv", ["run", "slots.csv", "--out", "."]),
        ("report.html", ["run", "--set", "delays.file=report.html", "--out", "."]),
        ("sweep.csv", ["sweep", "sweep.csv", "--out", "."]),
        ("sweep.csv", ["sweep", "s.toml", "--vary", "delays.file=sweep.csv", "--out", "."]),
    ],
)
def test_an_input_is_never_replaced(name, words, capsys):
    before = Path(write_wide(name, PATHS, DELAYS)).read_text()
    Path("link.csv").symlink_to(name)
    Path("s.toml").write_text("seed = 3")
    assert main([*words, "--overwrite"]) == 2
    assert "would replace this input" in capsys.readouterr().err
    assert (Path(name).read_text(), Path("s.toml").read_text()) == (before, "seed = 3")


def test_saving_from_python_spares_the_inputs():
    result = simulate(delays__file=write_wide("slots.csv", PATHS, DELAYS))
    with pytest.raises(distkkf.InputError, match="would replace this input"):
        result.save(".", overwrite=True)
    with pytest.raises(distkkf.InputError, match="would replace this input"):
        simulate().save(mine("other/scenario.toml").parent, overwrite=True)


@pytest.mark.slow
def test_a_failed_write_leaves_the_earlier_result_whole(monkeypatch):
    simulate(slots=2).save("out")
    monkeypatch.setattr(np, "savez", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulate(slots=3).save("out", overwrite=True)
    assert distkkf.load_result("out").summary["slots"] == 2


def test_a_run_whose_folder_was_taken_meanwhile_goes_beside_it(monkeypatch):
    monkeypatch.setattr("platform.python_version", lambda: mine("out/slots.csv").name)
    assert main(["run", "--out", "out", *QUICK]) == 0
    assert Path("out/slots.csv").read_text() == "mine"
    assert distkkf.load_result("out-1").ok


@pytest.mark.slow
def test_sigterm_is_left_to_the_calling_program_but_ctrl_c_keeps_the_slots():
    scenario = distkkf.load_scenario(None, {"slots": 9})
    result = distkkf.run(scenario, progress=lambda *_: signal.raise_signal(signal.SIGINT))
    assert (result.summary["partial"], result.summary["slots"]) == (True, 1)
    script = (
        "import distkkf, signal\n"
        "distkkf.run(distkkf.load_scenario(), progress=lambda *_: signal.raise_signal(15))"
    )
    assert command(program=["-c", script]).returncode == -signal.SIGTERM


@pytest.mark.parametrize(("graph", "delays"), [(line(1, 2, 3), None), (None, DELAYS)])
def test_a_result_of_python_input_does_not_rerun_on_other_input(graph, delays, capsys):
    own = {"graph": graph, "delays": delays, "paths": None if delays is None else PATHS}
    first = simulate(**own)
    first.save("out")
    assert main(["run", "out/scenario.toml"]) == 2
    assert "from Python" in capsys.readouterr().err
    np.testing.assert_equal(
        distkkf.run(distkkf.load_result("out").scenario, **own).arrays, first.arrays
    )


@pytest.mark.slow
def test_a_result_repeats_after_a_move_with_its_inputs_and_not_after_they_change(capsys):
    Path("here").mkdir()
    Path("here/net").write_text("source,target,latency_ms\na,b,1\nb,c,2\nc,d,3\n")
    files = {"delays.file": write_wide("here/d.csv", PATHS, DELAYS), "network.topology": "here/net"}
    first = simulate(**files)
    first.save("here/out")
    Path("here").rename("there")
    assert main(["run", "there/out/scenario.toml", "--out", "again"]) == 0
    np.testing.assert_equal(distkkf.load_result("again").arrays, first.arrays)

    write_wide("there/d.csv", PATHS, 2 * DELAYS)
    assert main(["run", "there/out/scenario.toml"]) == 2
    assert "d.csv: it has changed" in capsys.readouterr().err
    assert main(["run", "there/out/scenario.toml", "--set", "delays.file=there/d.csv"]) == 0


def test_a_results_scenario_may_be_run_in_its_place_only_if_it_is_unedited():
    again = ["run", "out/scenario.toml", "--out", "out", "--overwrite"]
    assert [main(["run", "--out", "out", *QUICK]), main(again)] == [0, 0]
    with Path("out/scenario.toml").open("a") as scenario:
        scenario.write("# my notes")
    assert main(again) == 2
