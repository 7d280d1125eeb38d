"""`probing.meets_faults`: against networkx's routes, and closed forms for loss."""

import networkx as nx
import numpy as np
import pytest
from running import distances_ms, line, run_in, simulate

import distkkf
from distkkf.inputs.topology import load_topology

MEETS = {"probing.meets_faults": True, "consensus.protocol": "tree"}
CUT = {"kind": "cut", "link": ["Denver", "Kansas City"], "from_slot": 1, "until_slot": 3}
ISLAND = {"kind": "partition", "nodes": ["Seattle"], "from_slot": 2}


def ends_of(result):
    return [name.split("->") for name in result.arrays["paths"]]


def test_a_cut_adds_the_detours_latency_to_the_truth_and_the_agents_stay_exact():
    sound = simulate(slots=4)
    result = simulate(slots=4, faults=[CUT], **MEETS)
    graph, _ = load_topology("topozoo/Abilene")
    before_ms = dict(nx.all_pairs_dijkstra_path_length(graph, weight="latency_ms"))
    graph.remove_edge(*CUT["link"])
    after_ms = dict(nx.all_pairs_dijkstra_path_length(graph, weight="latency_ms"))
    detour_ms = np.array([after_ms[a][b] - before_ms[a][b] for a, b in ends_of(result)])
    added_ms = result.arrays["truth"] - sound.arrays["truth"]
    np.testing.assert_allclose(added_ms, np.outer([0, 1, 1, 0], detour_ms), atol=1e-9)
    assert detour_ms.max() > 5 and not result.summary["warnings"]
    assert result.ok and distances_ms(result).max() < 1e-6
    np.testing.assert_array_equal(result.arrays["measured"], sound.arrays["measured"])
    np.testing.assert_array_equal(result.arrays["std"], sound.arrays["std"])  # the old routes'
    assert np.abs(result.arrays["reference"] - sound.arrays["reference"])[1].max() > 1


def test_with_no_way_round_a_probe_is_lost_and_its_path_is_not_scored():
    result = simulate(faults=[ISLAND], probing__policy="all", **MEETS)
    is_cut_off = np.array(["Seattle" in ends for ends in ends_of(result)])
    assert result.ok and result.arrays["measured"][:2].all()
    assert (result.arrays["measured"][2:] == ~is_cut_off).all()
    assert (np.isnan(result.arrays["truth"][2:]) == is_cut_off).all()
    assert len(set(result.slots["probe_bytes"])) == 1


@pytest.mark.parametrize("key", ["links.loss", "links.packet_loss"])
@pytest.mark.slow
def test_a_probe_is_lost_on_any_link_of_its_route_and_its_path_is_then_scored(key):
    settings = {"scheme.name": "local", "probing.meets_faults": True, "probing.policy": "all"}
    result = simulate(line(1, 1, 1), slots=500, **settings | {key: 0.2})
    hops = np.array([abs(ord(a) - ord(b)) for a, b in ends_of(result)])
    assert result.arrays["measured"].mean(axis=0) == pytest.approx(0.8**hops, abs=0.07)
    assert np.isfinite(result.arrays["truth"]).all()
    errors_ms = (result.arrays["reference"] - result.arrays["truth"])[~result.arrays["measured"]]
    assert result.summary["nmspe"]["centralized"] > 0 and np.abs(errors_ms).min() > 0


def test_a_probe_meets_the_loss_of_its_own_direction_and_of_its_detour():
    graph = nx.DiGraph(line(1, 1))
    graph.edges["c", "b"]["loss"] = 1
    graph.add_edges_from(["ac", "ca"], latency_ms=9, packet_loss=1)
    cut = {"kind": "cut", "link": ["a", "b"], "from_slot": 1}
    settings = {"scheme.name": "local", "probing.meets_faults": True, "probing.policy": "all"}
    result = simulate(graph, slots=2, faults=[cut], network__per_direction=True, **settings)
    returned = [set(result.arrays["paths"][row]) for row in result.arrays["measured"]]
    assert returned == [{"a->b", "b->a", "a->c", "b->c"}, {"b->c"}]


@pytest.mark.slow
def test_under_churn_a_probe_is_lost_while_its_only_link_is_down():
    settings = {"scheme.name": "local", "probing.meets_faults": True, "probing.policy": "all"}
    result = simulate(line(1), slots=600, links__churn=0.3, **settings)
    assert result.arrays["measured"].mean() == pytest.approx(0.7, abs=0.06)


def test_a_stated_route_is_cut_where_it_runs_and_not_where_the_shortest_does(tmp_path):
    graph = line(1, 1)
    graph.add_edge("a", "c", latency_ms=9)
    (routes := tmp_path / "routes.csv").write_text("source,target,links\na,c,a>c\nc,a,c>b b>a\n")
    cut = {"kind": "cut", "link": ["a", "c"]}
    sound = simulate(graph, network__routes=routes)
    result = simulate(graph, network__routes=routes, faults=[cut], **MEETS)
    np.testing.assert_allclose(result.arrays["truth"] - sound.arrays["truth"], [[2 - 9, 0]] * 5)


def test_a_run_says_when_its_probes_ignore_a_cut_or_have_nothing_to_meet():
    [warning] = simulate(faults=[CUT], consensus__protocol="tree").summary["warnings"]
    assert "probes ignore the cut" in warning and "probing.meets_faults" in warning
    [warning] = simulate(slots=1, **MEETS).summary["warnings"]
    assert warning.startswith("probing.meets_faults has no effect")


def test_rows_that_are_no_paths_have_no_probes_to_lose():
    model = distkkf.Model(
        trend_noise=np.eye(2),
        spatial_noise=np.eye(2),
        probe_noise_ms2=0.1,
        initial_covariance=np.eye(2),
        owners=["a", "b"],
    )
    with pytest.raises(distkkf.InputError, match="meets_faults: only a probe of a path"):
        distkkf.run(distkkf.load_scenario(None, MEETS), model=model, graph=line(1))


@pytest.mark.slow
def test_mpi_loses_the_same_probes(tmp_path):
    settings = MEETS | {"links.loss": 0.05}
    on_mpi = run_in(tmp_path, ranks=2, **settings | {"probing.meets_faults": "true"})
    measured = simulate(**settings).arrays["measured"]
    np.testing.assert_array_equal(on_mpi.arrays["measured"], measured)
    assert measured.sum() < 5 * 30


def test_stepping_through_a_run_shows_the_same_detours_and_lost_probes():
    faults = [{"kind": "cut", "link": ["Chicago", "Indianapolis"], "from_slot": 1}]
    settings = MEETS | {"slots": 3, "faults": faults, "links.loss": 0.05}
    arrays = simulate(**settings).arrays
    assert arrays["measured"].sum() < 3 * 30
    for slot in distkkf.simulate(distkkf.load_scenario(None, settings)):
        np.testing.assert_array_equal(slot.truth_ms, arrays["truth"][slot.number])
        np.testing.assert_array_equal(slot.measured, arrays["measured"][slot.number])


def test_a_path_that_leaves_the_agents_network_is_refused(tmp_path):
    routes = tmp_path / "routes.csv"
    routes.write_text("source,target,links\na,b,one\nb,a,two\na,x,one three\n")
    with pytest.raises(distkkf.InputError, match="meets_faults: paths lead to 'x', where"):
        simulate(**MEETS, network__routes=routes, links__loss=0.1)
