import json
import re

import numpy as np
import pytest
from running import ROOT, command, flags

import distkkf
from distkkf.cli import main

QUICK = flags({"slots": 3, "output.report": "false"})


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_delays(file, slots=120):
    random = np.random.default_rng(1)
    paths = [f"{a}->{b}" for a in "abcd" for b in "abcd" if a != b]
    rows = 20 + random.normal(size=(slots, 1)).cumsum(axis=0) + random.normal(size=(slots, 12)) / 9
    table = np.column_stack([np.arange(slots), rows])
    np.savetxt(file, table, "%g", ",", header=",".join(["slot", *paths]), comments="")


def test_runs_get_folders_of_their_own(tmp_path, capsys):
    assert [main(["run", *QUICK]) for _ in range(2)] == [0, 0]
    assert sorted(path.name for path in (tmp_path / "results").iterdir()) == ["run-1", "run-2"]
    output = capsys.readouterr().out
    for word in "from the reference|of the reference", "NMSPE", "rounds", "payload", "to agree":
        assert re.search(word, output)


def test_the_summary_has_the_documented_keys(tmp_path):
    main(["run", "--out", "out", *QUICK])
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    counts = [summary[key] for key in ("format", "ranks", "agents", "paths", "slots")]
    assert (summary["backend"], counts) == ("simpy", [1, 1, 11, 110, 3])
    predictors = {"distributed", "centralized", "typical", "kriging", "last_value", "mean", "ewma"}
    for measure in "nmspe", "mae", "median_error", "nmspe_all_paths":
        assert set(summary[measure]) == predictors
    assert {"messages", "payload_bytes", "wire_bytes", "link_bytes", "dropped"} <= set(
        summary["traffic"]
    )


def test_a_missed_tolerance_exits_with_1_and_keeps_the_result(capsys):
    assert main(["run", "--out", "out", *QUICK, "--set", "consensus.max_rounds=2"]) == 1
    assert "FAILED" in capsys.readouterr().out
    assert not distkkf.load_result("out").ok


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("[probing]\npaths = 500", "probing.paths: 500 is more than the 110 paths"),
        ("[consensus]\nprotocol = 'gosip'", "did you mean 'gossip'"),
        ("[consensus]\ncentre = 'Denvr'", "did you mean 'Denver'"),
        ("[consensus]\nprotocol = 'tree'\nasynchronous = true", "consensus.asynchronous"),
        ("[[faults]]\nkind = 'crash'\nnode = 'Denvr'", "faults.0.node: 'Denvr' is not an agent"),
        ("[[faults]]\nkind = 'cut'\nlink = ['Denver', 'Atlanta']", "no link joins"),
        ("[probing]\npolicy = 'fixed'\nfixed_paths = ['x->y']", "there is no path 'x->y'"),
        ("slots = 9\n[model]\nfit = 'auto'\ntraining_slots = 9", "leaves none of the 9 slots"),
        ("slots = 15\n[model]\nfit = 'auto'", "15 slots are too few to train"),
        ("[model]\nform = 'links'\neta_path = 1", "model.form"),
        ("[consensus]\ntolerance = 1", "tolerance_ms"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(toml, cause, tmp_path, capsys):
    (tmp_path / "bad.toml").write_text(toml)
    assert main(["run", "bad.toml"]) == 2
    [message] = capsys.readouterr().err.splitlines()
    assert "bad.toml" in message
    assert cause in message
    assert not (tmp_path / "results").exists()


def test_an_unusable_folder_is_found_before_the_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["run", "--out", "file/out", "--set", "slots=100000"]) == 2
    assert "cannot write the output here" in capsys.readouterr().err


@pytest.mark.slow
def test_earlier_output_is_replaced_only_when_asked():
    for arguments in ["run", "--out", "out", *QUICK], ["init"]:
        assert [main(arguments), main(arguments), main([*arguments, "--overwrite"])] == [0, 2, 0]


def test_a_scenario_is_not_replaced_by_its_own_output(tmp_path):
    (tmp_path / "scenario.toml").write_text("slots = 2  # mine")
    assert main(["run", "scenario.toml", "--out", ".", "--overwrite"]) == 2
    assert (tmp_path / "scenario.toml").read_text() == "slots = 2  # mine"


def test_the_scenario_from_init_runs_and_its_comments_name_real_keys(tmp_path):
    assert main(["init"]) == 0
    assert main(["run", "scenario.toml", *QUICK]) == 0
    text = (tmp_path / "scenario.toml").read_text()
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", text))
    assert distkkf.load_scenario("all.toml").faults[0].node == "Kansas City"


@pytest.mark.slow
def test_a_stored_model_gives_the_same_run_and_its_training_slots_are_not_scored(tmp_path):
    write_delays("delays.csv")
    quiet = ["--set", "output.report=false"]
    training = ["--set", "model.training_paths=7"]
    assert main(["fit", "delays.csv", "--out", "model.npz", *training]) == 0
    assert main(["run", "delays.csv", "--out", "fitted", *quiet, *training]) == 0
    (tmp_path / "s.toml").write_text("[delays]\nfile = 'delays.csv'\n[model]\nfile = 'model.npz'")
    assert main(["run", "s.toml", "--out", "stored", *quiet]) == 0
    fitted, stored = distkkf.load_result("fitted"), distkkf.load_result("stored")
    assert stored.summary["training_slots"] == 60
    assert stored.summary["nmspe"] == pytest.approx(fitted.summary["nmspe"])
    assert main(["run", "--set", "model.file=model.npz"]) == 2


@pytest.mark.parametrize("name", ["abilene", "overhead", "faults"])
@pytest.mark.slow
def test_shipped_scenarios_run(name):
    assert main(["run", str(ROOT / "scenarios" / f"{name}.toml"), *QUICK]) == 0


def test_help_loads_nothing_heavy():
    done = command("--help", program=["-X", "importtime", "-m", "distkkf"])
    assert "sweep" in done.stdout
    assert not re.search(r"numpy|pydantic|rich|mpi4py", done.stderr)


@pytest.mark.slow
def test_a_default_run_loads_neither_mpi_nor_an_optimiser():
    done = command("run", *QUICK, program=["-X", "importtime", "-m", "distkkf"])
    assert done.returncode == 0
    assert "mpi4py" not in done.stderr
    assert "scipy.optimize" not in done.stderr


def test_an_empty_scenario_is_warned_of_like_anything_else(tmp_path, capsys):
    (file := tmp_path / "empty.toml").write_text("")
    words = ["--set=slots=1", "--set=output.report=false", f"--out={tmp_path / 'out'}"]
    assert main(["run", str(file), *words]) == 0
    assert f"warning: {file}: this scenario file is empty" in capsys.readouterr().err
