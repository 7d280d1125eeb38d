import json
import shutil

import networkx as nx
import pytest
from running import ROOT, simulate

import distkkf
from distkkf.report.accuracy_lines import error_table
from distkkf.report.verdict import verdict
from distkkf.results.cell import Outcome
from distkkf.results.sweep_plan import load_sweep

SAMPLES = ROOT / "tests" / "released"
DEADLOCK = "in slot 3, deadlock: 'a' waits for 'b', and no message is under way"


def changed(sample, pattern, tmp_path, change):
    """Copy a sample, and change the first of its JSON files that matches."""
    folder = shutil.copytree(SAMPLES / sample, tmp_path / sample)
    file = min(folder.glob(pattern))
    stored = json.loads(file.read_text())
    change(stored)
    file.write_text(json.dumps(stored))
    return folder


@pytest.mark.parametrize("sample", ["result-format-1", "result"])
def test_an_upgrade_keeps_what_was_stored_and_adds_no_number(sample):
    stored = json.loads((SAMPLES / sample / "summary.json").read_text())
    summary = distkkf.load_result(SAMPLES / sample).summary
    assert {key: summary[key] for key in stored} == stored
    added = [value for key, value in summary.items() if key not in stored]
    assert added
    assert not any(type(value) in (int, float) for value in added)


def test_the_verdict_on_the_first_release_claims_only_what_that_measured():
    result = distkkf.load_result(SAMPLES / "result-format-1")
    lines = dict(verdict(result))
    assert lines["Forecast"].endswith("NMSPE 4.96 ms², from one agent's trend")
    assert "calibrated" not in lines["Intervals"]
    assert "Probes" not in lines
    assert error_table(result).headings == ["predictor", "computed", "NMSPE (ms²)"]


@pytest.mark.parametrize(
    ("change", "failure", "kind"),
    [
        ({}, None, None),
        ({"within_tolerance": False}, "the agents missed the tolerance", None),
        ({"availability": 0}, "no agent was ever available", None),
        ({"failure": DEADLOCK}, DEADLOCK, "deadlock"),
    ],
)
def test_a_stored_failure_is_still_one(tmp_path, change, failure, kind):
    folder = changed("result-format-1", "summary.json", tmp_path, lambda old: old.update(change))
    result = distkkf.load_result(folder)
    assert (result.summary["failure"], result.summary["failure_kind"]) == (failure, kind)
    assert result.ok == (failure is None)


@pytest.mark.parametrize(
    ("error", "kind", "setback"),
    [
        ("the agents diverged from slot 2 on", "divergence", "diverged"),
        ("in slot 0, 'diverged' stopped short of the tolerance after 3 rounds", "miss", "missed"),
        ("no prediction was within the tolerance of the reference", "none-exact", "missed"),
        ("no agent ever made a prediction that it did not flag", "all-flagged", "missed"),
    ],
)
def test_a_stored_cell_gets_its_kind_of_failure(tmp_path, error, kind, setback):
    def fail(cell):
        cell.update(status="missed", error=error)

    sweep = load_sweep(changed("comparison", "cells/*", tmp_path, fail))
    [cell] = [outcome for outcome in sweep.outcomes if outcome.error]
    assert (cell.failure_kind, cell.setback) == (kind, setback)
    assert sweep.ok == (kind == "divergence")


@pytest.mark.parametrize(
    ("figures", "tally"),
    [
        ({"availability": 0}, "1 ok, 1 missed"),
        ({"availability": 0, "exact_share": 1}, "1 ok, 1 ok but for flagged predictions"),
    ],
)
def test_a_cell_with_no_agent_available_passes_only_if_it_was_checked(tmp_path, figures, tally):
    def flag(cell):
        cell["figures"].update(figures)

    assert load_sweep(changed("sweep-format-1", "cells/*", tmp_path, flag)).tally() == tally


def test_entries_that_were_stored_without_families_get_them_from_their_names(tmp_path):
    def forget(plan):
        del plan["grid"]["families"]

    sweep = load_sweep(changed("comparison-of-families", "sweep.json", tmp_path, forget))
    assert [row["family"] for row in sweep.rows[::2]] == ["admm on d", "triggered", "triggered"]


def test_an_agents_name_does_not_turn_a_miss_into_a_divergence():
    graph = nx.path_graph([f"diverged {number}" for number in range(4)])
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    outcome = Outcome.of_run(simulate(graph, slots=1, consensus__max_rounds=3))
    assert "diverged" in outcome.error
    assert outcome.setback == "missed"
