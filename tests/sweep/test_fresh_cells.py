"""A cell equals a run of its own, whatever a plug-in keeps in its classes and modules."""

import pytest
from running import ROOT, simulate

import distkkf

FOLDER = ROOT / "tests" / "plug_ins"
NAME = f"{FOLDER}/remembers.py:Remembers"
GRAPHS = ["complete", "ring"]


def error_alone(neighbours):
    result = simulate(scheme__name=NAME, consensus__neighbours=neighbours, slots=3)
    return result.summary["nmspe"]["distributed"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [NAME, "remembers:Remembers"], ids=["file", "module"])
def test_a_cell_does_not_depend_on_its_workers_history(name, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    scenario = distkkf.load_scenario(None, {"scheme.name": name, "slots": 3})
    rows = distkkf.sweep(scenario, {"consensus.neighbours": GRAPHS}, jobs=1).rows
    assert [row["nmspe_distributed"] for row in rows] == list(map(error_alone, GRAPHS))


@pytest.mark.slow
def test_a_file_runs_anew_for_each_run_of_one_process(tmp_path):
    first = error_alone("ring")
    copy = tmp_path / "copy.py"
    copy.write_text((FOLDER / "remembers.py").read_text())
    for neighbours in GRAPHS:
        result = simulate(
            scheme__name=f"{copy}:Remembers", consensus__neighbours=neighbours, slots=3
        )
    assert result.summary["nmspe"]["distributed"] == first
