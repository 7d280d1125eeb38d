"""A penalty for each link, and the sweep, each against ADMM's own equations."""

import networkx as nx
import numpy as np
import pytest
from running import line, simulate
from scipy.optimize import approx_fprime
from wiring import converse, neighbour_graph

import distkkf
from distkkf import Task
from distkkf.consensus.admm import link_penalties
from distkkf.consensus.admm import protocol as admm_protocol
from distkkf.consensus.registry import PROTOCOLS
from distkkf.scenario.schema import ConsensusSettings

PER_LINK = {"consensus.penalties": "per-link"}
CODED = {"consensus.encoding": "coded"}
SWEEP = {"consensus.protocol": "admm-sweep"}


def agreements(protocol, vectors, sent=None):
    def run(mailbox):
        if sent is not None:
            send = mailbox.send
            mailbox.send = lambda peers, body: (sent.append((mailbox.me, body)), send(peers, body))
        return protocol.run(Task(mailbox, vectors[mailbox.me], None, vectors[mailbox.me], 1.0))

    return converse(protocol.graph, run)


def test_penalties_for_each_link_give_the_textbooks_iterates():
    """Over-relaxed ADMM, with a variable and two multipliers for each link."""
    graph = neighbour_graph(nx.lollipop_graph(4, 3))
    u = np.random.default_rng(1).normal(size=(7, 2))
    admm = PROTOCOLS.find("admm")(graph, ConsensusSettings(penalties="per-link", rounds=9))
    arcs = [(v, j) for v in graph.members for j in graph.neighbours[v]]
    rho = {(v, j): admm.rho * admm.link_weights(v)[graph.neighbours[v].index(j)] for v, j in arcs}
    assert max(rho.values()) > 1.5 * min(rho.values())
    # One z for each link, such that each agent's weighted sum of them is its own u.
    weights = np.array([[rho[e] * (v in e) for e in graph.edges] for v in graph.members])
    start = np.linalg.lstsq(weights, weights.sum(axis=1, keepdims=True) * u)[0]
    z = {arc: start[graph.edges.index(tuple(sorted(arc)))] for arc in arcs}
    x, y, a = u, dict.fromkeys(arcs, 0.0), 2 * admm.relaxation
    for _ in range(9):
        relaxed = {(v, j): a * x[v] + (1 - a) * z[v, j] for v, j in arcs}
        z = {(v, j): (relaxed[v, j] + relaxed[j, v]) / 2 for v, j in arcs}
        y = {arc: y[arc] + rho[arc] * (relaxed[arc] - z[arc]) for arc in arcs}
        x = [
            (u[v] + sum(rho[v, j] * z[v, j] - y[v, j] for j in peers))
            / (1 + sum(rho[v, j] for j in peers))
            for v, peers in graph.neighbours.items()
        ]
    np.testing.assert_allclose([each.total for each in agreements(admm, u)], x, atol=1e-12)


@pytest.mark.parametrize("is_fixed", [False, True])
def test_the_fits_gradient_is_that_of_finite_differences(is_fixed):
    ends = np.array(nx.lollipop_graph(4, 3).edges)
    error = link_penalties._ErrorAfter(7, ends, 6, is_fixed)
    point = np.append(np.random.default_rng(1).uniform(0.3, 2, len(ends)), 0.8)
    _, by_rhos, by_alpha = error(point[:-1], point[-1])
    expected = approx_fprime(point, lambda at: error(at[:-1], at[-1])[0], 1e-7)
    np.testing.assert_allclose([*by_rhos, by_alpha], expected, atol=1e-4)


@pytest.mark.slow
def test_the_fit_does_not_magnify_the_last_digits_in_which_hosts_differ(monkeypatch):
    edges = tuple(nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=1).edges)
    fit = link_penalties.link_penalties.__wrapped__
    ours = fit(12, edges, None, None)
    call, random = link_penalties._ErrorAfter.__call__, np.random.default_rng(1)

    def elsewhere(*arguments):
        return [
            part * (1 + 4e-16 * random.normal(size=np.shape(part))) for part in call(*arguments)
        ]

    monkeypatch.setattr(link_penalties._ErrorAfter, "__call__", elsewhere)
    np.testing.assert_equal(fit(12, edges, None, None), ours)


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["topozoo/Abilene", "sndlib/geant", "sndlib/germany50"])
def test_they_cut_the_rounds_by_a_quarter(topology):
    uniform, fitted = (simulate(network__topology=topology, **more) for more in ({}, PER_LINK))
    assert fitted.ok
    assert fitted.summary["rounds_mean"] <= 0.75 * uniform.summary["rounds_mean"]


SMALL_GRAPHS = [graph for graph in nx.graph_atlas_g()[3:19] if nx.is_connected(graph)]


@pytest.mark.parametrize("encoding", ["delta8", "coded"])
@pytest.mark.parametrize("graph", SMALL_GRAPHS, ids=lambda graph: graph.name)
@pytest.mark.slow
def test_fitted_penalties_mend_rounded_messages_on_every_graph_of_up_to_four(graph, encoding):
    graph = nx.relabel_nodes(graph, lambda node: f"n{node}")
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    result = simulate(graph, slots=4, probing__paths=2, consensus__encoding=encoding, **PER_LINK)
    assert result.ok


def test_a_large_graph_gets_the_cheap_rule_and_is_told_so(monkeypatch):
    for module in link_penalties, admm_protocol:
        monkeypatch.setattr(module, "MOST_AGENTS_FITTED", 4)
    monkeypatch.setattr("scipy.optimize.minimize", None)
    link_penalties.link_penalties.cache_clear()
    result = simulate(line(1, 1, 1, 1, 1), slots=1, **PER_LINK)
    link_penalties.link_penalties.cache_clear()
    assert result.ok
    assert "followed their betweenness" in result.summary["warnings"][0]


@pytest.mark.parametrize("seed", range(5))
def test_the_sweep_is_admm_with_the_agents_in_turn(seed):
    graph = neighbour_graph(nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed))
    u, sent = np.random.default_rng(seed).normal(size=(9, 3)), []
    ours = agreements(PROTOCOLS.find("admm-sweep")(graph, ConsensusSettings()), u, sent)

    tree = nx.DiGraph((parent, child) for child, parent in graph.parent.items())
    rho = {frozenset(edge): 1 + len(nx.descendants(tree, edge[1])) for edge in tree.edges}
    z, updates = {}, {agent: [] for agent in tree}
    down = list(nx.topological_sort(tree))
    for i in [*down[::-1], *down[1:]]:
        links = {j: rho[frozenset((i, j))] for j in nx.all_neighbors(tree, i)}
        x = (u[i] + sum(z.get((i, j), 0) for j in links)) / (1 + sum(links.values()))
        z |= {(j, i): 2 * links[j] * x - z.get((i, j), 0) for j in links}
        updates[i].append(x)
    for agent, expected in updates.items():
        said = [np.frombuffer(body) for sender, body in sent if sender == agent]
        np.testing.assert_allclose(said, expected, atol=1e-13)
        np.testing.assert_allclose(ours[agent].total, u.mean(axis=0), atol=1e-13)


@pytest.mark.parametrize("payload", ["d", "coordinates", "measurements"])
@pytest.mark.parametrize("encoding", ["float64", "delta8", "coded"])
def test_the_sweep_meets_the_tolerance_in_two_messages_a_link(payload, encoding):
    result = simulate(consensus__payload=payload, consensus__encoding=encoding, **SWEEP)
    assert (result.ok, result.summary["promise"], result.summary["warnings"]) == (True, "exact", [])
    assert (result.slots["messages"] - result.slots["control_messages"] == 20).all()


def test_a_sweep_with_a_step_of_the_users_is_not_judged():
    result = simulate(consensus__precision_ms=0.01, **SWEEP | CODED)
    assert result.summary["promise"] == "near"
    assert 1e-4 < result.summary["max_deviation_ms"] < 0.1


@pytest.mark.parametrize(
    "settings",
    [{"consensus.protocol": name} for name in ("admm", "gossip", "chebyshev", "tree", "flood")]
    + [{"consensus.asynchronous": True}, {"consensus.warm_start": False}],
    ids=str,
)
@pytest.mark.slow
def test_coded_messages_meet_the_tolerance_in_fewer_bytes(settings):
    graph = line(1, 2, 1, 3)
    plain, coded = (simulate(graph, delays__gaps=0.2, **settings | more) for more in ({}, CODED))
    assert (coded.ok, coded.summary["warnings"]) == (True, [])
    assert coded.slots["payload_bytes"].sum() < 0.8 * plain.slots["payload_bytes"].sum()


@pytest.mark.slow
def test_agents_do_not_vouch_for_a_tolerance_that_their_step_cannot_give():
    result = simulate(consensus__precision_ms=1e-3, slots=2, **CODED)
    assert result.summary["availability"] == 0
    assert "lower consensus.precision_ms" in result.summary["failure"]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (PER_LINK | {"consensus.rho": 1}, "leave one of the two out"),
        (PER_LINK | {"consensus.asynchronous": True}, "fitted to rounds"),
        (PER_LINK | {"consensus.delivery": "datagram", "consensus.payload": "measurements"}, "fit"),
        ({"consensus.delivery": "datagram", "consensus.payload": "coordinates"}, "covariance"),
        (SWEEP | {"consensus.payload": "innovations"}, "cannot be averaged"),
    ],
)
def test_a_mix_that_cannot_work_is_refused(settings, reason):
    with pytest.raises(distkkf.InputError, match=reason):
        simulate(**settings)


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        ("precision_ms", {"consensus.precision_ms": 1}),
        ("precision_ms", CODED | {"consensus.precision_ms": 1, "consensus.protocol": "tree"}),
        ("penalties", PER_LINK | {"consensus.protocol": "gossip"}),
        ("rounds", SWEEP | {"consensus.rounds": 3}),
    ],
)
def test_a_key_with_no_effect_gets_a_warning(key, settings):
    [warning] = simulate(line(1), slots=1, **settings).summary["warnings"]
    assert warning.startswith(f"consensus.{key} has no effect")
