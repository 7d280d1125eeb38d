"""scripts/findings.py keeps its runs, and writes every marked block of the pages."""

import json
import os
import re
import uuid
from pathlib import Path

import findings
import numpy as np
import pytest
from benchmarks.common import require_agreement
from running import ROOT, command, mesh_delays, write_wide
from studies import lab, performance, predict_trials
from studies.pages import BLOCK, Picture, write_blocks


def blocks_in(docs):
    """Return each block's text, or the bytes of its picture."""
    texts = {n: text for page in docs.glob("*.md") for n, text in BLOCK.findall(page.read_text())}
    pictures = {file.stem: file.read_bytes() for file in docs.glob("figures/*.png")}
    return {name: pictures.get(name, text) for name, text in texts.items()}


def headings(text):
    return {cell.strip() for cell in re.search(r"(?m)^\|.*", text)[0].split("|")}


def study_of(block):
    """A timed study's blocks begin with its name. All others are written by default."""
    return next((name for name in findings.TIMED if block.startswith(f"{name}-")), None)


@pytest.mark.slow
@pytest.mark.parametrize("study", [None, "performance"])  # runtime/test_udp.py runs `udp`
def test_quick_mode_rewrites_every_block_of_a_copy_and_then_runs_nothing(study, request, tmp_path):
    data = tmp_path if study else request.getfixturevalue("data_folder")
    named = [study] if study else []

    def call():
        flags = *named, "--quick", "--jobs", "1", "--data", data, "--out", tmp_path
        done = command(*flags, program=[ROOT / "scripts" / "findings.py"])
        assert done.returncode == 0, done.stderr
        return re.findall(r"(?m)^(\w+): (\d+) new runs; wrote (.+) in ", done.stdout)

    def kept():
        return {file: file.stat().st_ino for file in tmp_path.glob("quick/runs-*/*")}

    published = blocks_in(ROOT / "docs")
    reports, runs, written = call(), kept(), blocks_in(tmp_path / "quick" / "docs")
    due = [name for name in published if study_of(name) == study]
    if not study and not (data / "atlas-labelled").exists():
        due.remove("predict-labelled")

    assert [name for name, _, _ in reports] == (named or list(findings.NAMES))
    assert sorted(n for _, _, names in reports for n in names.split(", ")) == sorted(due)
    assert sum(int(count) for _, count, _ in reports) == len(runs) > 0
    for name, content in written.items():
        if not name.endswith("-machine"):  # this may be the machine that was published
            assert (content != published[name]) == (name in due), name
        if isinstance(content, str):
            assert not re.search(r"\b(nan|inf|None)\b", content), name
            assert "|" not in content or headings(content) <= headings(published[name])

    assert [count for _, count, _ in call()] == ["0"] * len(reports)
    assert kept() == runs
    assert blocks_in(tmp_path / "quick" / "docs") == written
    assert blocks_in(ROOT / "docs") == published


def unrepeatable(settings):
    if settings.get("dies"):
        os._exit(1)
    return uuid.uuid4().hex


def results(folder, *cases):
    with lab.Lab(folder, folder, workers=1) as opened:
        files = opened.files(unrepeatable, dict(enumerate(cases)))
    return [file.read_text() for file in files.values()]


@pytest.mark.slow
def test_a_result_is_reused_only_for_the_same_settings_and_input(tmp_path):
    (trace := tmp_path / "delays.csv").write_text("1")
    [first] = results(tmp_path, {"seed": 1, "file": trace})
    again, other = results(tmp_path, {"seed": 1, "file": trace}, {"seed": 2, "file": trace})
    assert first == again != other
    trace.write_text("2")
    assert results(tmp_path, {"seed": 1, "file": trace}) != [first]


def test_runs_that_finished_before_a_worker_died_are_kept(tmp_path):
    with pytest.raises(RuntimeError, match="terminated abruptly"):
        results(tmp_path, {"seed": 1}, {"dies": True})
    [file] = tmp_path.glob("runs-*/*")
    assert [file.read_text()] == results(tmp_path, {"seed": 1})


@pytest.mark.slow
def test_results_of_other_code_are_neither_reused_nor_kept(tmp_path, monkeypatch):
    results(tmp_path, {"seed": 1})
    with monkeypatch.context() as patch:
        patch.setattr(lab, "code_digest", lambda: "earlier")
        earlier = lab.Lab(tmp_path, tmp_path, workers=1)
    with earlier, pytest.raises(lab.StudyError, match="code changed"):
        earlier.files(unrepeatable, {0: {"seed": 1}})
    assert not list(tmp_path.glob("runs-earlier/*"))


def test_only_the_named_blocks_change_and_a_lost_marker_changes_nothing(tmp_path):
    marked = "<!-- findings: {} -->\n\n{}\n\n<!-- end -->\ntext\n".format
    (page := tmp_path / "page.md").write_text("".join(marked(name, "old") for name in "abc"))
    (tmp_path / "figures").mkdir()
    write_blocks(tmp_path, {"a": r"\1", "c": Picture("C", b"png")})
    expected = marked("a", r"\1") + marked("b", "old") + marked("c", "![C](figures/c.png)")
    assert page.read_text() == expected
    assert (tmp_path / "figures" / "c.png").read_bytes() == b"png"
    with pytest.raises(lab.StudyError, match="once: d"):
        write_blocks(tmp_path, {"b": "new", "d": "new"})
    assert page.read_text() == expected


def test_missing_data_names_the_script_that_fetches_it(tmp_path, capsys):
    assert findings.main(["paper", "--quick", "--data", str(tmp_path), "--out", str(tmp_path)]) == 1
    assert "fetch_data.py" in capsys.readouterr().err


def test_a_timed_job_is_kept_for_its_machine_and_its_sources(tmp_path, monkeypatch):
    def timed():
        with lab.Lab(tmp_path, tmp_path) as opened:
            return opened.timed(unrepeatable, {}, [source])

    (source := tmp_path / "common.py").write_text("1")
    first, again = timed(), timed()
    source.write_text("2")
    edited = timed()
    monkeypatch.setattr(lab, "machine", lambda: "another")
    assert first == again and len({first, edited, timed()}) == 3


@pytest.mark.parametrize("theirs", [2.001, np.nan])
def test_a_peer_that_disagrees_stops_the_study(theirs):
    require_agreement("answers", [1, 2], [1, 2 + 1e-9], 1e-8)
    with pytest.raises(lab.StudyError, match="answers differ"):
        require_agreement("answers", [1, 2], [1, theirs], 1e-8)


def test_a_missing_peer_is_named_before_anything_is_timed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(performance, "find_spec", lambda name: name != "tvopt")
    monkeypatch.delattr(lab.Lab, "timed")
    assert findings.main(["performance", "--out", str(tmp_path)]) == 1
    assert 'needs tvopt: pip install ".[mpich,benchmark]"' in capsys.readouterr().err


@pytest.mark.slow
def test_an_alarm_finds_only_a_label_that_is_near_it_and_on_its_path(tmp_path):
    paths, delays_ms = mesh_delays(110, "abc")
    delays_ms[70:, [0, 3]] += [40, 60]
    labels = [(70, paths[0]), (78, paths[3]), (70, paths[4])]  # true, too late, and of no change
    (changes := tmp_path / "changes.csv").write_text(
        "slot,path\n" + "".join(f"{slot},{path}\n" for slot, path in labels)
    )
    settings = {"delays.file": Path(write_wide(tmp_path / "delays.csv", paths, delays_ms))}
    settings |= {"changes": changes, "seed": 1, "one_in": 1, "training_slots": 40}
    counts = json.loads(predict_trials.labelled_changes(settings))
    assert counts[0] == {"changes": 1, "found": 1, "alarms": 1, "near": 1}
    assert counts[3] == {"changes": 1, "found": 0, "alarms": 1, "near": 0}
    assert counts[4] == {"changes": 0, "found": 0, "alarms": 0, "near": 0}
