"""The curve of convergence is the true worst, or says that it is not."""

import networkx as nx
import numpy as np
import pytest
from running import ROOT, line, simulate

import distkkf
from distkkf.report.convergence import convergence_chart
from distkkf.report.sweep_charts import sweep_charts
from distkkf.report.verdict import verdict
from distkkf.results.upgrade import upgrade_cell
from distkkf.runtime import round_meter

SAMPLES = ROOT / "tests" / "released"


def lines_of(axes):
    return {line.get_label().partition(",")[0]: line.get_xydata() for line in axes.lines}


def test_the_usual_curve_is_the_worst_of_all_agents():
    usual = simulate(slots=1).arrays
    rows = simulate(slots=1, output__convergence_slots=[0]).arrays["convergence_table"]
    worst_ms = [rows["deviation_ms"][rows["round"] == k].max() for k in usual["convergence_rounds"]]
    assert len(usual["convergence_agents"]) == 11
    np.testing.assert_array_equal(usual["convergence"].max(axis=0), worst_ms)


def test_the_figure_has_rounds_bytes_time_and_the_predicted_rate():
    result = simulate(line(1, 2, 3), slots=1, consensus__rounds=20)
    by_round, by_bytes, by_time = convergence_chart(result).figure.axes
    assert by_round.get_ylabel() == "deviation (ms)"
    assert by_bytes.get_xlabel() == "sent by all agents (kB)"
    ends = [lines_of(axes)["farthest agent"][-1] for axes in (by_round, by_bytes, by_time)]
    costs = [20, result.slots["wire_bytes"][0] / 1000, result.slots["agree_ms"][0]]
    deviation_ms = result.slots["deviation_ms"][0]
    np.testing.assert_allclose(ends, [[cost, deviation_ms] for cost in costs], rtol=1e-5)
    predicted_ms = lines_of(by_round)["predicted rate"][:, 1]
    rate = result.summary["parameters"]["rate"]
    np.testing.assert_allclose(predicted_ms[1:] / predicted_ms[:-1], rate)


def test_a_sample_is_named_on_the_axis(monkeypatch):
    monkeypatch.setattr(round_meter, "_LARGE_NETWORK", 100)
    sampled, asked = (
        convergence_chart(simulate(slots=1, output__convergence_slots=slots)).figure.axes[0]
        for slots in ([], [0])
    )
    assert "only 6 of 11 agents" in sampled.get_ylabel()
    assert asked.get_ylabel() == "deviation (ms)"


def test_stored_results_that_sampled_say_so():
    result = distkkf.load_result(SAMPLES / "result-format-1")
    [axes] = convergence_chart(result).figure.axes
    traced, agents = len(result.arrays["convergence_agents"]), result.summary["agents"]
    assert (f"only {traced} of {agents} agents" in axes.get_ylabel()) == (traced < agents)
    for agents, is_sample in (9, False), (10, True):
        cell = {"status": "ok", "figures": {"agents": agents}, "convergence_ms": {"1": 0.5}}
        assert upgrade_cell(cell)["convergence_is_sample"] is is_sample


def test_stored_rounds_open_and_repeat():
    stored = distkkf.load_result(SAMPLES / "result-with-rounds")
    again = distkkf.run(stored.scenario).arrays["convergence_table"]
    for name in again.dtype.names:
        np.testing.assert_allclose(again[name], stored.arrays["convergence_table"][name], 1e-4)
    assert len(convergence_chart(stored).figure.axes) == 3


@pytest.mark.parametrize(("topology", "is_sample"), [("ring/12", False), ("grid/81", True)])
@pytest.mark.slow
def test_a_sweep_over_rho_plots_the_rounds_and_names_a_sample(topology, is_sample):
    settings = {"slots": 1, "network.topology": f"generated/{topology}"}
    settings |= {"consensus.payload": "measurements", "consensus.tolerance_ms": 0.1}
    sweep = distkkf.sweep(
        distkkf.load_scenario(None, settings), {"consensus.rho": [0.5, 3]}, jobs=1
    )
    labels = {
        chart.name: [axes.get_ylabel() for axes in chart.figure.axes]
        for chart in sweep_charts(sweep)
    }
    assert "rounds" in labels["sweep-consensus.rho"]
    assert ("sampled" in labels["sweep-convergence"][0]) == is_sample


@pytest.mark.parametrize("neighbours", ["physical", "ring", "complete"])
def test_the_summary_has_the_algebraic_connectivity(neighbours):
    result = simulate(slots=1, consensus__neighbours=neighbours, consensus__protocol="tree")
    graph = nx.Graph(result.arrays["neighbours"].tolist())
    expected = nx.algebraic_connectivity(graph, tol=1e-12, seed=0)
    assert result.summary["algebraic_connectivity"] == pytest.approx(expected)


def test_a_run_prints_what_admm_was_tuned_to():
    result = simulate(line(1, 2), slots=1, consensus__rho=0.5, consensus__relaxation=0.75)
    rate = result.summary["parameters"]["rate"]
    assert dict(verdict(result))["Consensus"] == (
        f"ρ = 0.5, α = 0.75, predicted rate {rate:g} a round; algebraic connectivity 1"
    )
    result.summary["parameters"] |= {"rho_least": 0.25, "rho_greatest": 2.0}
    assert "ρ = 0.5 on average (0.25 to 2 by link)" in dict(verdict(result))["Consensus"]
