"""Each rival filter against its equations, written out for the whole network at once."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
from oracles import SIGMA2, conditioned, filterpy_predictions, gram_of, kriged, owners_of
from running import distances_ms, line, mesh_delays, run_in, simulate
from scipy.linalg import block_diag

import distkkf
from distkkf.inputs.load import load_network
from distkkf.schemes.registry import scheme_of
from distkkf.schemes.rivals import information_consensus
from distkkf.schemes.scheme import Sizes

GRAM = gram_of()
ROUTING = load_network(None, None, None).network.routing.toarray()
WITH_NOISE = {"covariances": "derived", "state": "trend-and-noise"}
DERIVING = [
    {"name": "diffusion-ci"},
    {"name": "information-weighted", "options": {"rounds": 2}},
    {"name": "information-consensus", "options": {"covariances": "derived"}},
]
TREND_SENDING = [{"name": "diffusion"}, {"name": "kalman-consensus"}, *DERIVING]
RIVALS = ["neighbours", *(scheme["name"] for scheme in TREND_SENDING)]
CRASH = {"kind": "crash", "node": "Denver", "from_slot": 2, "until_slot": 4}


def each(schemes):
    return pytest.mark.parametrize("scheme", schemes, ids=lambda scheme: scheme["name"])


def rival(name, **options):
    """Return a run's arrays, its neighbour graph, and for each slot each agent's own probes."""
    result = simulate(scheme={"name": name, "options": options}, slots=6, delays__gaps=0.2)
    arrays, graph = result.arrays, nx.Graph(result.arrays["neighbours"].tolist())
    own = arrays["measured"][:, None] & (owners_of(result) == np.arange(11)[:, None])
    assert result.summary["within_tolerance"] is None
    return arrays, graph, own


def within(graph, hops):
    return nx.floyd_warshall_numpy(graph, range(11)) <= hops


def metropolis(graph, mixing, rounds):
    adjacency = nx.to_numpy_array(graph, range(11))
    degrees = adjacency.sum(axis=1)
    weights = mixing * adjacency / (1 + np.maximum.outer(degrees, degrees))
    return np.linalg.matrix_power(weights + np.diag(1 - weights.sum(axis=1)), rounds)


def assert_predicts(arrays, slot, expected, tolerance_ms=1e-6):
    assert np.abs(arrays["predicted"][slot] - np.array(expected)).max() <= tolerance_ms


@pytest.mark.parametrize("hops", [1, 2, 9])
def test_neighbours(hops):
    arrays, graph, own = rival("neighbours", hops=hops)
    for agent in graph:
        near = list(nx.single_source_shortest_path_length(graph, agent, hops))
        expected = filterpy_predictions(arrays["truth"], own[:, near].any(axis=1))
        assert np.abs(arrays["predicted"][:, agent] - expected).max() <= 1e-6


def test_a_value_reaches_each_agent_within_the_hops_once():
    result = simulate(scheme={"name": "neighbours", "options": {"hops": 2}})
    graph = nx.Graph(result.arrays["neighbours"].tolist())
    reached = np.array([len(nx.ego_graph(graph, agent, 2)) - 1 for agent in owners_of(result)])
    np.testing.assert_array_equal(
        result.slots["payload_bytes"], 8 * result.arrays["measured"] @ reached
    )


@pytest.mark.parametrize(("rounds", "hops"), [(1, 1), (3, 2)])
def test_diffusion(rounds, hops):
    arrays, graph, own = rival("diffusion", mixing=0.7, rounds=rounds, hops=hops)
    closed = nx.to_numpy_array(graph, range(11)) + np.eye(11)
    weights = closed * closed.sum(axis=0)
    weights = 0.3 * np.eye(11) + 0.7 * weights / weights.sum(axis=1, keepdims=True)
    weights = np.linalg.matrix_power(weights, rounds)
    trends, covariances = np.zeros((11, 110)), [100 * GRAM] * 11
    for slot, values in enumerate(arrays["truth"]):
        masks = within(graph, hops) @ own[slot]
        agents = zip(trends, covariances, masks, strict=True)
        steps = [conditioned(x, m + 0.01 * GRAM, GRAM, mask, values) for x, m, mask in agents]
        trends, covariances = weights @ [step[0] for step in steps], [step[1] for step in steps]
        assert_predicts(
            arrays, slot, [kriged(trends[v], GRAM, masks[v], values) for v in range(11)]
        )


@pytest.mark.parametrize("hops", [1, 3])
def test_kalman_consensus(hops):
    arrays, graph, own = rival("kalman-consensus", gain=0.8, hops=hops)
    adjacency = nx.to_numpy_array(graph, range(11))
    # The norm is that of M on the 28 links, where this filter runs.
    to_links = np.linalg.pinv(ROUTING)
    trends, covariances = np.zeros((11, 110)), [100 * GRAM] * 11
    for slot, values in enumerate(arrays["truth"]):
        masks = within(graph, hops) @ own[slot]
        pulls = (adjacency / adjacency.sum(axis=1, keepdims=True) @ trends - trends) @ to_links.T
        for v in range(11):
            trends[v], covariances[v], _ = conditioned(
                trends[v], covariances[v] + 0.01 * GRAM, GRAM, masks[v], values
            )
            on_links = to_links @ covariances[v] @ to_links.T
            trends[v] += 0.8 * ROUTING @ on_links @ pulls[v] / np.sqrt((on_links**2).sum())
        assert_predicts(
            arrays, slot, [kriged(trends[v], GRAM, masks[v], values) for v in range(11)]
        )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("information-consensus", {}),
        ("information-consensus", {"covariances": "derived"}),
        ("diffusion-ci", {"hops": 1}),
        ("diffusion-ci", {"hops": 2}),
    ],
)
@pytest.mark.slow
def test_covariance_intersection(name, options):
    arrays, graph, own = rival(name, rounds=2, mixing=0.9, **options)
    weights, own = metropolis(graph, 0.9, 2), within(graph, options.get("hops", 0)) @ own
    trends, covariances = np.zeros((11, 110)), [100 * GRAM] * 11
    for slot, values in enumerate(arrays["truth"]):
        agents = zip(trends, covariances, own[slot], strict=True)
        steps = [conditioned(x, m + 0.01 * GRAM, GRAM, mask, values) for x, m, mask in agents]
        matrices = np.array([np.linalg.pinv(step[1], 1e-9, hermitian=True) for step in steps])
        vectors = np.array([matrix @ step[0] for matrix, step in zip(matrices, steps, strict=True)])
        covariances = np.linalg.pinv(np.tensordot(weights, matrices, 1), 1e-9, hermitian=True)
        trends = np.einsum("vij,vj->vi", covariances, weights @ vectors)
        assert_predicts(
            arrays, slot, [kriged(trends[v], GRAM, own[slot, v], values) for v in range(11)]
        )


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize(
    ("name", "options", "share_of_prior"),
    [("information-weighted", {}, 1 / 11), ("information-consensus", WITH_NOISE, 1)],
)
def test_consensus_on_the_trend_and_the_noise(name, options, share_of_prior, rounds):
    """Consensus on the whole information matrix and vector, of the links' trend and noise."""
    arrays, graph, own = rival(name, rounds=rounds, mixing=0.9, **options)
    weights, rows, eye = metropolis(graph, 0.9, rounds), np.hstack([ROUTING, ROUTING]), np.eye(28)
    states, covariances = np.zeros((11, 56)), [100 * eye] * 11
    for slot, values in enumerate(arrays["truth"]):
        matrices, vectors = [], []
        for state, covariance, mask in zip(states, covariances, own[slot], strict=True):
            prior = np.linalg.inv(block_diag(covariance + 0.01 * eye, eye)) * share_of_prior
            matrices.append(prior + rows[mask].T @ rows[mask] / SIGMA2)
            vectors.append(prior[:, :28] @ state[:28] + rows[mask].T @ values[mask] / SIGMA2)
        inverses = np.linalg.inv(np.tensordot(weights, matrices, 1))
        states = np.einsum("vij,vj->vi", inverses, weights @ vectors)
        covariances = inverses[:, :28, :28] * share_of_prior
        assert_predicts(arrays, slot, states @ rows.T)


@pytest.mark.parametrize(
    "scheme",
    [
        {"name": "diffusion", "options": {"hops": 5}},
        {"name": "diffusion-ci", "options": {"hops": 5}},
        {"name": "kalman-consensus", "options": {"hops": 5}},
        {"name": "information-weighted", "options": {"rounds": 150}},
    ],
)
def test_a_curve_ends_at_the_centralized_filter(scheme):
    assert distances_ms(simulate(scheme=scheme, slots=2, delays__gaps=0.2)).max() < 1e-4


def test_all_neighbours_of_an_agent_decode_its_covariance_once(monkeypatch):
    decode, bodies = information_consensus._decode, []
    monkeypatch.setattr(
        information_consensus, "_decode", lambda *given: bodies.append(given[0]) or decode(*given)
    )
    simulate(line(1, 2, 3), scheme__name="information-consensus", model__form="links", slots=2)
    assert len(bodies) == len(set(bodies)) == 4 * 2


@pytest.mark.slow
def test_deriving_costs_a_trend_a_neighbour_and_a_lost_probe_is_told_once_on_each_tree_link():
    def payloads(name, gaps):
        result = simulate(scheme__name=name, delays__gaps=gaps, probing__policy="all", slots=2)
        return result.slots["payload_bytes"]

    np.testing.assert_array_equal(payloads("diffusion-ci", 0), payloads("diffusion", 0))
    news_bytes = payloads("diffusion-ci", 0.05) - payloads("diffusion", 0.05)
    assert (news_bytes >= 10).all() and (news_bytes <= 20 * 14).all()
    assert (simulate(scheme=DERIVING[2]).slots["payload_bytes"] == 2 * 14 * 28 * 8).all()


@each(DERIVING)
@pytest.mark.slow
def test_a_change_of_members_costs_one_state_on_each_tree_link_and_no_accuracy(scheme):
    sound, crashed = (simulate(scheme=scheme, faults=f, slots=7) for f in ([], [CRASH]))
    state_bytes = 8 * (28 + 28 * 29 // 2)
    assert (crashed.slots["control_bytes"] > 18 * state_bytes).nonzero()[0].tolist() == [2, 4]
    assert np.isfinite(distances_ms(crashed)[4:]).all()
    assert distances_ms(crashed)[4:].max() < 1.5 * distances_ms(sound)[2:].max()


@pytest.mark.slow
def test_all_go_on_from_the_state_that_most_agents_took_part_in():
    """With hops to spare the others hold the centralized state, so the restarted agent gets it."""
    result = simulate(
        scheme={"name": "diffusion-ci", "options": {"hops": 9}},
        faults=[CRASH],
        slots=6,
        delays__gaps=0.2,
    )
    arrays = result.arrays
    expected = filterpy_predictions(arrays["truth"], arrays["measured"])
    assert np.nanmax(np.abs(arrays["predicted"] - expected[:, None])) < 1e-6


FAULTS = {
    "none": {},
    "crash": {"faults": [CRASH | {"after_messages": 3}]},
    "partition": {
        "faults": [
            {"kind": "partition", "nodes": ["Denver", "Seattle"], "from_slot": 2, "until_slot": 4}
        ]
    },
    "deadlines": {
        "faults": [CRASH | {"kind": "slow", "delay_ms": 400, "until_slot": 3}],
        "scheme.deadline_ms": 300,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@each(TREND_SENDING)
def test_delta8_stays_near_float64_for_a_fraction_of_the_bytes(scheme, fault):
    exact, coded = (
        simulate(scheme=scheme, consensus__encoding=e, slots=12, delays__gaps=0.1, **FAULTS[fault])
        for e in ("float64", "delta8")
    )
    assert np.isfinite(coded.arrays["predicted"][-1]).all()
    assert np.abs(coded.arrays["predicted"] - exact.arrays["predicted"])[-1].max() < 0.1
    assert coded.summary["degraded"] or fault != "deadlines"
    assert not coded.slots["agents_degraded"][-1]
    if fault == "none":
        assert coded.slots["payload_bytes"].sum() < 0.25 * exact.slots["payload_bytes"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@each([{"name": "neighbours", "options": {"hops": 3}}, *TREND_SENDING])
def test_coded_stays_near_float64_for_fewer_bytes(scheme, fault):
    common = {"scheme": scheme, "slots": 12, "delays__gaps": 0.1, **FAULTS[fault]}
    exact = simulate(**common)
    coded = simulate(**common, consensus__encoding="coded", consensus__precision_ms=1e-4)
    gaps_ms = np.abs(coded.arrays["predicted"] - exact.arrays["predicted"])
    assert 0 < gaps_ms[-1].max() < 0.01
    assert not coded.slots["agents_degraded"][-1]
    if fault == "none":
        assert coded.slots["payload_bytes"].sum() < 0.5 * exact.slots["payload_bytes"].sum()


def test_coded_measurements_are_rounded_once_and_count_for_less():
    scheme = {"name": "neighbours", "options": {"hops": 9}}
    coded = {"consensus__encoding": "coded", "consensus__precision_ms": 0.5}
    result = simulate(scheme=scheme, slots=1, delays__gaps=0.2, **coded)
    values, measured = result.arrays["truth"][0], result.arrays["measured"][0]
    prior = 101.01 * GRAM
    noise = (SIGMA2 + 0.5**2 / 12) * np.eye(measured.sum())
    gain = prior[:, measured] @ np.linalg.inv(prior[np.ix_(measured, measured)] + noise)
    for agent in range(11):
        heard = np.where(owners_of(result) == agent, values, np.rint(values / 0.5) * 0.5)
        gaps_ms = result.arrays["predicted"][0, agent] - gain @ heard[measured]
        assert np.abs(gaps_ms).max() < 1e-6


@pytest.mark.parametrize(
    "settings",
    [{"consensus__encoding": "coded"}, {"scheme__options": {"state": "trend-and-noise"}}],
)
def test_sent_covariances_are_refused_with_what_needs_derived_ones(settings):
    with pytest.raises(distkkf.InputError, match='covariances = "derived"'):
        simulate(scheme__name="information-consensus", **settings)


def test_on_a_star_two_hops_bring_every_measurement_through_the_centre():
    scheme = {"name": "neighbours", "options": {"hops": 2}}
    result = simulate(scheme=scheme, consensus__neighbours="star", consensus__centre="Seattle")
    degrees = dict(nx.Graph(result.arrays["neighbours"].tolist()).degree)
    assert degrees.pop(result.arrays["agents"].tolist().index("Seattle")) == 10
    assert set(degrees.values()) == {1}
    assert distances_ms(result).max() < 1e-6
    assert not [warning for warning in result.summary["warnings"] if "centre" in warning]


@pytest.mark.parametrize("name", ["neighbours", "information-consensus"])
def test_delta8_is_refused_where_more_than_trends_would_need_it(name):
    with pytest.raises(distkkf.InputError, match="float64 or float32"):
        simulate(scheme__name=name, consensus__encoding="delta8")


@pytest.mark.parametrize(
    "model", [{"form": "paths"}, {"eta": 0, "damping": 0.5}, {"eta": 0, "m0": 0}]
)
@each([*DERIVING, {"name": "information-consensus"}])
def test_a_singular_covariance_is_refused_before_the_first_slot(scheme, model):
    with pytest.raises(distkkf.InputError, match=r"scheme\.name: .* singular.*model\.form"):
        simulate(scheme=scheme, model=model)


@pytest.mark.slow
@pytest.mark.parametrize("share_steps", [True, False])
def test_the_memory_estimate_covers_the_derived_covariances(share_steps):
    settings = {"scheme.name": "diffusion-ci", "consensus.share_steps": share_steps}
    settings |= {"model.eta_path": 0.01, "model.m0_path": 1, "slots": 3}

    def measured_and_estimated_bytes(more):
        scenario = distkkf.load_scenario(None, settings | more)
        tracemalloc.start()
        simulate(**settings | more)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = Sizes(11, 14, 110, 30, 110, 1, 110**2, 30)
        return np.array([peak_bytes, scheme_of(scenario).memory_bytes(sizes)])

    simulate(**settings)  # what a first run loads once must not count for the baseline
    alone = measured_and_estimated_bytes({"scheme.name": "local"})
    for rounds in 1, 12:
        measured, estimated = (
            measured_and_estimated_bytes({"scheme.options.rounds": rounds}) - alone
        )
        assert 0.4 * estimated < measured < 1.1 * estimated


@pytest.mark.parametrize("name", RIVALS)
def test_single_precision_halves_the_bytes_and_leaves_the_error(name):
    double, single = (
        simulate(scheme__name=name, consensus__encoding=e).summary for e in ("float64", "float32")
    )
    assert double["traffic"]["payload_bytes"] == 2 * single["traffic"]["payload_bytes"]
    assert single["nmspe"] == pytest.approx(double["nmspe"], rel=1e-4)


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.slow
def test_loss_changes_nothing_and_a_crash_is_survived(name):
    sound, lossy = (simulate(scheme__name=name, links__loss=loss, slots=3) for loss in (0, 0.2))
    np.testing.assert_array_equal(sound.arrays["predicted"], lossy.arrays["predicted"])
    crash = [{"kind": "crash", "node": "Denver", "from_slot": 1, "until_slot": 2}]
    assert simulate(scheme__name=name, faults=crash, slots=3).summary["availability"] == 32 / 33
    assert not simulate(scheme__name=name, links__loss=0.01, links__slot_ms=0.1, slots=1).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", [*RIVALS, "periodic"])
def test_mpi_gives_the_simulated_result(name, tmp_path):
    on_mpi, simulated = run_in(tmp_path, 2, scheme__name=name), simulate(scheme__name=name)
    np.testing.assert_allclose(on_mpi.arrays["predicted"], simulated.arrays["predicted"], atol=1e-9)
    assert on_mpi.summary["traffic"] == simulated.summary["traffic"]


@pytest.mark.slow
def test_open_options_are_chosen_on_the_training_slots_and_given_ones_are_kept():
    class Constant(distkkf.Scheme):
        candidates = {"delay_ms": (10, 20, 30)}  # noqa: RUF012

        class Options(distkkf.Options):
            delay_ms: int = 0

        class Node(distkkf.Node):
            def estimate(self, heard):
                return np.full(self.model.paths, self.options.delay_ms)

    distkkf.register_scheme("constant", Constant)
    delays = np.repeat([21.0, 30.0], 25)[:, None] + mesh_delays(50)[1] / 100
    settings = {"slots": 50, "scheme.name": "constant", "model.fit": "paper"}

    def chosen(**more):
        return simulate(line(1, 1, 1), delays, **settings | more).summary["parameters"]["delay_ms"]

    def at_edge(**more):
        notes = simulate(line(1, 1, 1), **settings | more).summary["notes"]
        return any("at the edge of its grid, 10 to 30" in note for note in notes)

    assert chosen() == 20
    assert [at_edge(delays=delays + shift_ms) for shift_ms in (-9, 0, 9)] == [True, False, True]
    assert chosen(**{"scheme.options.delay_ms": 7}) == 7
    assert chosen(**{"model.fit": "none"}) == 0


@pytest.mark.slow
def test_candidates_are_scored_on_what_they_did_not_probe_and_with_no_faults():
    class Echo(distkkf.Scheme):
        """Either repeats its own probes, or is right on all the other paths."""

        candidates = {"on_probes": (True, False)}  # noqa: RUF012

        class Options(distkkf.Options):
            on_probes: bool = True

        class Node(distkkf.Node):
            def estimate(self, heard):
                probed = np.isin(range(self.model.paths), self.probes)
                return np.where(probed == self.options.on_probes, 5.0, 0.0)

    distkkf.register_scheme("echo", Echo)
    settings = {"slots": 42, "model.fit": "paper", "probing.paths": 9}
    summary = simulate(
        line(1, 1, 1), np.full((42, 12), 5.0), scheme__name="echo", **settings
    ).summary
    assert "Chosen on training slots: on_probes = False" in summary["notes"]
    links = {"reordering": 0.3, "jitter_ms": 3}
    assert simulate(line(1, 1, 1), scheme__name="diffusion", links=links, **settings).ok
