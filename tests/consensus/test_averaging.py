"""Averaging protocols, with agents wired together in memory."""

import networkx as nx
import numpy as np
import pytest
from wiring import converse, neighbour_graph

from distkkf import RunError, Task
from distkkf.consensus.admm.rounds import AdmmState, admm_round
from distkkf.consensus.registry import PROTOCOLS
from distkkf.inputs.topology import load_topology
from distkkf.scenario.schema import ConsensusSettings


def average(name, graph, vectors, spread=1.0, subjects=None, **settings):
    """Return each agent's agreement, and the estimates as rounds × agents × values."""
    protocol = PROTOCOLS.find(name)(graph, ConsensusSettings(**settings))
    histories = [[] for _ in vectors]

    def run(mailbox):
        me = mailbox.me
        mailbox.set_subject(subjects[me] if subjects else b"")
        return protocol.run(
            Task(mailbox, vectors[me], None, vectors[me], spread, on_round=histories[me].append)
        )

    return converse(graph, run), np.array(histories).swapaxes(0, 1)


def textbook_admm(graph, vectors, rho, relaxation):
    """Relaxed ADMM with a dual variable at each end of each link. Yields the estimates."""
    tails, heads = np.array([*graph.edges, *(edge[::-1] for edge in graph.edges)]).T
    reverse = np.roll(np.arange(len(tails)), len(graph.edges))
    incidence = np.eye(len(graph))[tails].T
    # Start from duals that are equal at both ends of a link and that give x = u.
    ends = incidence + incidence[:, reverse]
    pulls = rho * incidence.sum(axis=1, keepdims=True) * vectors
    duals, estimates = 2 * ends.T @ np.linalg.solve(ends @ ends.T, pulls), vectors
    while True:
        duals = (1 - relaxation) * duals + relaxation * (
            2 * rho * estimates[heads] - duals[reverse]
        )
        estimates = (vectors + incidence @ duals) / (1 + rho * incidence.sum(axis=1, keepdims=True))
        yield estimates


def rounds_to_accuracy(estimates, vectors, most):
    mean = vectors.mean(axis=0)
    allowed = 1e-9 * np.abs(vectors - mean).max()
    for rounds, estimate in zip(range(1, most), estimates, strict=False):
        if np.abs(estimate - mean).max() <= allowed:
            return rounds
    return most


@pytest.mark.parametrize("seed", range(4))
def test_the_matrix_on_byte_views_is_the_plain_round(seed):
    random = np.random.default_rng(seed)
    graph = neighbour_graph(nx.connected_watts_strogatz_graph(8, 3, 0.5, seed=seed))
    u = random.normal(size=(8, 3))
    rho, alpha = random.uniform(0.1, 3), random.uniform(0.3, 0.99)
    _, estimates = average("admm", graph, u, rounds=20, rho=rho, relaxation=alpha)
    neighbours = graph.neighbours
    states = [AdmmState(u[v], np.zeros(3), rho * len(neighbours[v]) * u[v]) for v in range(8)]
    for ours in estimates:
        states = [
            admm_round(u[v], states[v], [states[j].d_v for j in neighbours[v]], rho, alpha)
            for v in range(8)
        ]
        np.testing.assert_allclose(ours, [state.d_v for state in states], atol=1e-12)
    assert len(estimates) == 20


def test_admm_matches_the_form_with_a_dual_for_each_link():
    graph = neighbour_graph(nx.lollipop_graph(4, 3))
    vectors = np.random.default_rng(1).normal(size=(7, 3))
    _, estimates = average("admm", graph, vectors, rounds=15, rho=0.7, relaxation=0.8)
    for ours, theirs in zip(estimates, textbook_admm(graph, vectors, 0.7, 0.8), strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


def test_gossip_is_a_power_of_the_metropolis_matrix():
    vectors = np.random.default_rng(1).normal(size=(3, 2))
    metropolis = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    _, estimates = average("gossip", neighbour_graph(nx.path_graph(3)), vectors, rounds=6)
    np.testing.assert_allclose(estimates[-1], np.linalg.matrix_power(metropolis, 6) @ vectors)


def test_chebyshev_shrinks_the_slowest_mode_by_the_chebyshev_polynomial():
    # On a ring of 8 the Metropolis Laplacian has the eigenvalues (2 - 2 cos(2πk / 8)) / 3.
    slowest, fastest = (2 - np.sqrt(2)) / 3, 4 / 3
    vectors = np.cos(2 * np.pi * np.arange(8) / 8)[:, None]
    _, estimates = average("chebyshev", neighbour_graph(nx.cycle_graph(8)), vectors, rounds=7)
    factor = np.cosh(7 * np.arccosh((fastest + slowest) / (fastest - slowest)))
    np.testing.assert_allclose(estimates[-1], vectors / factor, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    "topology", ["topozoo/Abilene", "sndlib/geant", "sndlib/germany50", "topozoo/TataNld"]
)
@pytest.mark.slow
def test_default_admm_is_within_a_quarter_of_a_grid_search(topology):
    graph = neighbour_graph(load_topology(topology)[0])
    vectors = np.random.default_rng(7).normal(size=(len(graph), 8))
    ours = rounds_to_accuracy(average("admm", graph, vectors, rounds=300)[1], vectors, 300)
    best = 300
    for rho in np.geomspace(0.5, 6, 60):
        for relaxation in 0.99, 0.96, 0.93, 0.9, 0.85, 0.7:
            best = rounds_to_accuracy(textbook_admm(graph, vectors, rho, relaxation), vectors, best)
    print(f"{topology}: {ours} rounds by default, {best} at best")
    assert ours <= 1.25 * best < 300


@pytest.mark.parametrize("encoding", ["float64", "float32", "delta8"])
@pytest.mark.parametrize("name", ["admm", "gossip", "chebyshev"])
@pytest.mark.parametrize("seed", range(4))
def test_agents_stop_within_the_tolerance_even_if_the_first_guess_is_wrong(name, encoding, seed):
    graph = neighbour_graph(nx.connected_watts_strogatz_graph(5 + 4 * seed, 3, 0.3, seed=seed))
    vectors = 100 * np.random.default_rng(seed).standard_cauchy((len(graph), 5))
    agreements, _ = average(name, graph, vectors, 1e-9, encoding=encoding, tolerance_ms=1e-5)
    assert all(agreement.reached for agreement in agreements)
    assert len({agreement.rounds for agreement in agreements}) == 1
    for agreement in agreements:
        np.testing.assert_allclose(agreement.total, vectors.mean(axis=0), atol=0.2e-5, rtol=0)


@pytest.mark.parametrize("limit", [{"tolerance_ms": 1e-30}, {"max_rounds": 5}])
def test_agents_say_so_when_they_cannot_reach_the_tolerance(limit):
    vectors = np.random.default_rng(1).normal(size=(6, 20))
    agreements, _ = average("admm", neighbour_graph(nx.path_graph(6)), vectors, **limit)
    assert not any(agreement.reached for agreement in agreements)


def test_neighbours_with_different_subjects_notice():
    graph = neighbour_graph(nx.path_graph(3))
    with pytest.raises(RunError, match="disagree on the probes"):
        average("admm", graph, np.ones((3, 2)), subjects=[b"x", b"x", b"y"])


def test_the_graph_stays_connected_whoever_is_absent():
    random = np.random.default_rng(3)
    for seed in range(30):
        graph = neighbour_graph(nx.random_labeled_tree(12, seed=seed))
        absent = frozenset(random.choice(12, random.integers(1, 12), replace=False).tolist())
        rest = graph.without(absent)
        assert set(rest.members) == set(range(12)) - absent
        assert nx.is_connected(nx.Graph(rest.neighbours))
