import networkx as nx
import numpy as np
import pytest
from running import simulate

import distkkf
from distkkf.network.generated import generate

RANDOM = ["geometric", "erdos-renyi", "small-world"]


@pytest.mark.parametrize("degree", [None, 1, 500])
@pytest.mark.parametrize("nodes", [2, 3, 7, 60])
@pytest.mark.parametrize("kind", [*RANDOM, "grid", "ring"])
def test_a_graph_is_connected_and_has_its_size(kind, nodes, degree):
    for seed in range(3):
        graph = generate(f"generated/{kind}/{nodes}", seed, degree)
        assert (len(graph), nx.is_connected(graph), nx.number_of_selfloops(graph)) == (
            nodes,
            True,
            0,
        )


@pytest.mark.parametrize("kind", RANDOM)
def test_the_seed_decides_the_graph_and_the_degree_its_density(kind):
    first, again, other = (generate(f"generated/{kind}/100", seed, 8) for seed in (1, 1, 2))
    assert list(first.edges(data=True)) == list(again.edges(data=True))
    assert set(first.edges) != set(other.edges)
    assert 400 <= first.number_of_edges() <= 410


def test_grids_and_rings():
    assert nx.is_isomorphic(generate("generated/grid/12", 1, None), nx.grid_2d_graph(3, 4))
    assert nx.is_isomorphic(generate("generated/ring/9", 1, None), nx.cycle_graph(9))


def test_a_run_takes_the_distances_as_latencies():
    settings = {"consensus.protocol": "flood", "consensus.payload": "measurements"}
    summary = simulate(
        network__topology="generated/grid/4", probing__policy="all", **settings
    ).summary
    assert (summary["agents"], summary["warnings"]) == (4, [])
    assert "generated/grid/4: 4 nodes, 4 links" in summary["notes"]
    np.testing.assert_allclose(summary["agree_ms_max"], 2 * 2000 / 200, atol=0.01)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("geometrik/9", "did you mean 'geometric'"),
        ("ring", "is not like"),
        ("ring/1", "2 to 3,000"),
    ],
)
def test_a_wrong_name_is_refused(name, cause):
    with pytest.raises(distkkf.InputError, match=cause):
        simulate(network__topology=f"generated/{name}")


def neighbours(name, **settings):
    return simulate(slots=1, consensus__neighbours=name, consensus__protocol="tree", **settings)


@pytest.mark.parametrize("name", ["generated/ring/11", "generated/ring"])
def test_generated_neighbours_are_laid_over_the_agents(name, tmp_path):
    result = neighbours(name)
    assert nx.utils.edges_equal(result.arrays["neighbours"].tolist(), nx.cycle_graph(11).edges)
    connectivity = 2 - 2 * np.cos(2 * np.pi / 11)
    assert result.summary["algebraic_connectivity"] == pytest.approx(connectivity)
    result.save(tmp_path)
    stored = distkkf.load_scenario(tmp_path / "scenario.toml")
    assert (stored.consensus.neighbours, dict(stored.inputs)) == (name, {})


def test_the_degree_applies_to_generated_neighbours():
    result = neighbours("generated/small-world", network__degree=6)
    assert (result.summary["neighbour_pairs"], result.summary["warnings"]) == (33, [])
    [warning] = neighbours("generated/grid", network__degree=6).summary["warnings"]
    assert warning.startswith("network.degree has no effect")


@pytest.mark.parametrize("kind", RANDOM)
def test_neighbours_named_like_the_topology_are_its_links(kind):
    name = f"generated/{kind}/14"
    laid, physical = (neighbours(each, network__topology=name) for each in (name, "physical"))
    np.testing.assert_array_equal(laid.arrays["neighbours"], physical.arrays["neighbours"])


@pytest.mark.parametrize(
    ("name", "settings", "reason"),
    [
        ("generated/ring/12", {}, "has 12 nodes, but it is laid over 11 agents"),
        ("generated/ring/0", {}, "has 0 nodes"),
        ("generated/rng", {}, "consensus.neighbours: .* the kinds are .*ring"),
        (
            "generated/ring",
            {"consensus__directed": True, "consensus__delivery": "datagram"}
            | {"consensus__protocol": "push-sum", "consensus__payload": "measurements"},
            "generated neighbours are two-way",
        ),
    ],
)
def test_generated_neighbours_that_cannot_be_are_refused(name, settings, reason):
    with pytest.raises(distkkf.InputError, match=reason):
        simulate(consensus__neighbours=name, **settings)
