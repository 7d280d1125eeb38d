"""The state file, and what becomes of it and of the output when calls die or meet."""

import errno
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from probe_logs import (
    LINKS,
    ROUTING,
    arguments,
    predict,
    probed_ms,
    read_rows,
    rows_of,
    truth_ms,
    write_rows,
)
from running import TIME_LIMIT_S, command_line, environment

import distkkf
from distkkf.cli import main
from distkkf.results import lock

SAMPLE = (
    Path(__file__).parents[1] / "released/state-format-1.npz"
)  # after ROWS[:153], with their routes
TRUTH_MS = truth_ms(30)
ROWS = rows_of(probed_ms(TRUTH_MS))


@pytest.fixture
def state(tmp_path):
    return Path(shutil.copy(SAMPLE, tmp_path / "state.npz"))


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_goes_on(version, tmp_path):
    shutil.copy(SAMPLE.with_name(f"state-format-{version}.npz"), tmp_path / "state.npz")
    rows = predict(tmp_path, ROWS[153:])
    assert sum(bool(row["measured_ms"]) for row in rows) == 5 * 6  # three are from the file
    delays_ms = [float(row["delay_ms"]) for row in rows]
    np.testing.assert_allclose(delays_ms, TRUTH_MS[25:].ravel(), atol=0.3)


@pytest.mark.slow
def test_a_state_of_the_first_format_knows_the_levels_that_a_step_leaves(state, tmp_path):
    later_ms = TRUTH_MS[26:] + 4 * ROUTING[:, LINKS.index("b>c")]
    predict(tmp_path, rows_of(later_ms, 26), output__report="true")
    [alarm] = read_rows(tmp_path / "out/alarms.csv")
    assert (alarm["link"], round(float(alarm["change_ms"]))) == ("b>c", 4)


def test_a_replaced_file_keeps_its_mode(state, tmp_path):
    predict(tmp_path, ROWS[153:162])
    for file in (files := [state, tmp_path / "out/estimates.csv"]):
        file.chmod(0o600)
    predict(tmp_path, ROWS[162:])
    assert [file.stat().st_mode & 0o777 for file in files] == [0o600, 0o600]


def test_a_full_disk_names_the_file_and_keeps_the_state(state, tmp_path, monkeypatch, capsys):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full)
    predict(tmp_path, ROWS[153:], status=1)
    assert f"{state}: No space left on device" in capsys.readouterr().err
    assert state.read_bytes() == SAMPLE.read_bytes()
    assert not list(tmp_path.glob(".*.tmp"))


def rewritten(**changes):
    def rewrite(file):
        with np.load(SAMPLE) as archive:
            arrays = dict(archive) | changes
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})

    return rewrite


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[content.index(b"history_ms.npy") + 300] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.write_bytes(SAMPLE.read_bytes()[:-100]), "or a damaged one"),
        (lambda file: file.write_text("notes"), "or a damaged one"),
        (flip_a_bit, "or a damaged one"),
        (rewritten(trend=np.array([{}])), "or a damaged one"),  # a pickle
        (rewritten(state_format=3), "from a newer release"),
        (rewritten(state_format=None), "no array 'state_format'"),
        (rewritten(covariance=np.eye(3)), "covariance has the wrong shape"),
        (rewritten(trend=np.full(24, np.nan)), "not finite"),
        (rewritten(open_paths=np.array([0, 1, 12])), "a path that does not exist"),
        (rewritten(header=np.frombuffer(b"{}", np.uint8)), "not a usable state file"),
    ],
)
def test_a_damaged_state_is_refused_and_kept(damage, cause, state, tmp_path, capsys):
    damage(state)
    before = state.read_bytes()
    predict(tmp_path, ROWS[153:], status=2)
    assert cause in (said := capsys.readouterr().err)
    assert str(state) in said
    with pytest.raises(distkkf.InputError, match=cause):
        distkkf.Estimator.load(SAMPLE).save(state)
    assert state.read_bytes() == before


@pytest.mark.parametrize("renames", range(6))
@pytest.mark.slow
def test_a_call_that_dies_at_any_rename_can_be_repeated(renames, tmp_path, monkeypatch):
    outputs = []
    for folder in tmp_path / "calm", tmp_path / "crashed":
        folder.mkdir()
        shutil.copy(SAMPLE, folder / "state.npz")
        predict(folder, ROWS[153:162])
        if folder.name == "crashed":
            done, rename = [], Path.replace

            def dying(draft, target, done=done, rename=rename):
                if len(done) == renames:
                    raise KeyboardInterrupt
                done.append(rename(draft, target))

            with monkeypatch.context() as patch:
                patch.setattr(Path, "replace", dying)
                predict(folder, ROWS[162:], status=int(renames < 5))
        predict(folder, ROWS[162:])
        outputs.append({file.name: read_rows(file) for file in folder.glob("out/*.csv")})
    assert len(outputs[0]["estimates.csv"]) == 3 * 12
    assert outputs[0] == outputs[1]


def test_a_state_in_use_is_left_alone(state, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lock, "_WAIT_S", 0)
    (tmp_path / "alias").symlink_to(state)
    with lock.locked(state):
        predict(tmp_path, ROWS[153:], status=2, state="alias")
    assert "another call is still using it" in capsys.readouterr().err
    assert state.read_bytes() == SAMPLE.read_bytes()
    (draft := tmp_path / ".state.npz.123.tmp").touch()
    assert predict(tmp_path, ROWS[153:], state="alias")
    assert (tmp_path / "alias").is_symlink()
    assert not draft.exists()


@pytest.mark.slow
def test_of_two_calls_at_once_only_one_takes_the_slots(state, tmp_path):
    lines = [command_line(*arguments(tmp_path, ROWS[153:], out=out)) for out in "xy"]
    calls = [subprocess.Popen(line, env=environment(), stdout=subprocess.DEVNULL) for line in lines]
    assert [call.wait(TIME_LIMIT_S) for call in calls] == [0, 0]
    assert sorted(len(read_rows(tmp_path / out / "estimates.csv")) for out in "xy") == [0, 60]


def test_output_is_replaced_only_with_a_state_or_when_asked(tmp_path, capsys):
    predict(tmp_path, ROWS[:12], state=None)
    predict(tmp_path, ROWS[:12], state=None, status=2)
    assert "pass --overwrite" in capsys.readouterr().err
    assert predict(tmp_path, ROWS[:18])
    (tmp_path / "out/alarms.csv").write_text("my notes")
    predict(tmp_path, ROWS[:24], status=2)
    assert (tmp_path / "out/alarms.csv").read_text() == "my notes"
    assert predict(tmp_path, ROWS[:24], "--overwrite")


@pytest.mark.parametrize(
    ("delays", "out", "state", "cause"),
    [
        ("logs/estimates.csv", "logs", "state", "would replace this input"),
        ("logs/estimates.csv", "out", "logs/estimates.csv", "not a state file"),
        ("logs/estimates.csv", "out", "out/alarms.csv", "would replace this state"),
        ("logs/estimates.csv", "out", "logs", "it is a folder"),
        ("logs", "logs", "state", "the input is read from here"),
        ("logs", "out", "logs/state", "would read this as delays"),
        ("*/*.csv", "out", "state", "would read this as delays"),
    ],
)
def test_no_file_stands_in_for_another(delays, out, state, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()
    before = write_rows(Path("logs/estimates.csv"), ROWS[:12]).read_bytes()
    assert main(["predict", delays, "--out", out, "--state", state, "--overwrite"]) == 2
    assert cause in capsys.readouterr().err
    assert Path("logs/estimates.csv").read_bytes() == before


def test_a_folder_that_gains_a_file_each_slot_may_hold_the_output(tmp_path):
    words = ["predict", tmp_path, "--out", tmp_path / "out", "--state", tmp_path / "out/state.npz"]
    for name, rows in ("1.csv", ROWS[:18]), ("2.csv", ROWS[18:24]):
        write_rows(tmp_path / name, rows)
        assert main([*map(str, words), "--set", "output.report=false"]) == 0
    assert {float(row["time"]) for row in read_rows(tmp_path / "out/estimates.csv")} == {rows[0][0]}
