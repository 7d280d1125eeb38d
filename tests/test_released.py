"""Programs written for a release keep working. tests/released/ has its examples, unchanged."""

import runpy
import shutil

import pytest
from running import ROOT, mesh_delays, simulate, write_wide

import distkkf
from distkkf.cli import main

SAMPLES = ROOT / "tests" / "released"


@pytest.mark.parametrize(
    "file", sorted(SAMPLES.rglob("*.py")), ids=lambda file: str(file.relative_to(SAMPLES))
)
@pytest.mark.slow
def test_the_examples_of_each_manual(file, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    write_wide("my-delays.csv", *mesh_delays(60, "abc"))
    runpy.run_path(str(file))  # each ends with an assertion of its own, or is a scheme


@pytest.mark.parametrize(
    ("name", "options", "nmspe", "wire_bytes"),
    [
        ("surprise.py:Surprise", {"threshold_ms": 2}, 54.32643229593938, 37343),
        ("blend.py:Blend", {}, 69.39234255827371, 79943),
    ],
)
@pytest.mark.slow
def test_a_released_scheme_gives_what_it_gave_then(name, options, nmspe, wire_bytes):
    scheme = {"name": str(SAMPLES / "manual-2" / name), "options": options}
    summary = simulate(slots=12, scheme=scheme, links__loss=0.1).summary
    assert summary["nmspe"]["distributed"] == pytest.approx(nmspe)
    assert (summary["traffic"]["wire_bytes"], summary["warnings"]) == (wire_bytes, [])


@pytest.mark.slow
def test_a_scheme_that_sets_attributes_of_an_earlier_release_still_runs():
    class Old(distkkf.Scheme):
        shares_state = reports_holdings = uses_timers = False

        class Node(distkkf.Node):
            tag_bytes, listens_late = 0, False

            def __init__(self, seat):
                super().__init__(seat=seat)

            def estimate(self, heard):
                self.state = self.update_alone()
                return self.state

    distkkf.register_scheme("old", Old)
    old, local = (simulate(scheme__name=name).summary["nmspe"] for name in ("old", "local"))
    assert old == local


def test_a_scenario_can_be_a_key():
    assert {distkkf.load_scenario(None, {"seed": 2}): 1}[distkkf.load_scenario(None, {"seed": 2})]


@pytest.mark.slow
def test_a_stored_result_has_a_report_and_can_be_saved_again(tmp_path):
    stored = distkkf.load_result(ROOT / "tests" / "released" / "result-format-1")
    stored.save(tmp_path)
    assert stored.ok
    assert distkkf.load_result(tmp_path).summary == stored.summary
    assert main(["report", str(tmp_path)]) == 0
    assert "admm on d in float64" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_protocol_may_still_say_that_it_is_not_exact():
    class Idle(distkkf.Protocol):
        exact = False

        def run(self, task):
            yield from ()
            return distkkf.Agreement(task.start, rounds=self.settings.rounds)

    distkkf.register_protocol("idle", Idle)
    summary = simulate(consensus__protocol="idle", consensus__rounds=2).summary
    assert (summary["within_tolerance"], summary["warnings"]) == (None, [])


@pytest.mark.parametrize(
    ("sample", "texts"),
    [
        ("comparison", ["pick tree on"]),
        ("comparison-of-families", ["trigger_rate", "Convergence by round", "The whole bill"]),
    ],
)
@pytest.mark.slow
def test_a_stored_comparison_opens(sample, texts, tmp_path):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "comparison")
    assert main(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert [text for text in texts if text not in page] == []


def test_a_stored_result_with_pinned_inputs_messages_and_a_models_training_repeats():
    stored = distkkf.load_result(SAMPLES / "result")
    again = distkkf.run(stored.scenario)
    assert set(stored.scenario.inputs) == {"delays.file", "model.file"}
    assert again.summary["training_slots"] == 15  # the delays begin within the model's training
    for name, error_ms2 in stored.summary["nmspe"].items():
        assert again.summary["nmspe"][name] == pytest.approx(error_ms2)
    assert (
        again.arrays["messages"][["source", "target"]].tolist()
        == stored.arrays["messages"][["source", "target"]].tolist()
    )
