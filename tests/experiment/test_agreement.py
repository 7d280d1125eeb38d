"""Agents against the reference, with no faults."""

import networkx as nx
import numpy as np
import pytest
from running import PROTOCOLS, distances_ms, line, simulate

import distkkf
from distkkf.runtime.host import Host
from distkkf.schemes.context import NodeContext


@pytest.mark.parametrize("encoding", ["float64", "float32", "delta8"])
@pytest.mark.parametrize("payload", ["d", "measurements"])
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_every_protocol_meets_the_tolerance_with_lost_probes(protocol, payload, encoding):
    result = simulate(
        consensus__protocol=protocol,
        consensus__payload=payload,
        consensus__encoding=encoding,
        delays__gaps=0.2,
    )
    assert result.ok
    assert distances_ms(result).max() <= 1e-6
    np.testing.assert_allclose(result.arrays["deviation"], distances_ms(result), atol=1e-12)


@pytest.mark.parametrize("policy", ["fixed", "greedy", "greedy-nodes", "greedy-per-node"])
@pytest.mark.parametrize("model", [{}, {"model.damping": 0.9, "model.eta_path": 0.1}])
@pytest.mark.slow
def test_every_policy_meets_the_tolerance(policy, model):
    result = simulate(probing__policy=policy, probing__nodes=2, **model)
    assert distances_ms(result).max() <= 1e-6
    probes = {"greedy-nodes": 20, "greedy-per-node": 11}.get(policy, 30)
    assert result.arrays["measured"].sum(axis=1).tolist() == [probes] * 5


@pytest.mark.parametrize("payload", ["d", "measurements"])
def test_more_rounds_bring_agents_closer(payload):
    results = [simulate(consensus__rounds=k, consensus__payload=payload) for k in (2, 10, 40)]
    few, some, many = (distances_ms(result).max() for result in results)
    assert few > 10 * some > 100 * many > 0
    assert [result.summary["rounds_mean"] for result in results] == [2, 10, 40]
    assert all(result.ok and result.summary["within_tolerance"] is None for result in results)


def test_a_looser_tolerance_takes_fewer_rounds():
    loose, tight = (simulate(consensus__tolerance_ms=tolerance) for tolerance in (1e-2, 1e-9))
    assert distances_ms(tight).max() <= 1e-9 < distances_ms(loose).max() <= 1e-2
    assert loose.summary["rounds_mean"] < tight.summary["rounds_mean"]


@pytest.mark.parametrize("payload", ["d", "measurements"])
@pytest.mark.slow
def test_a_warm_start_saves_rounds(payload):
    settings = {"slots": 20, "consensus.payload": payload, "model.gamma": 0.01}
    cold, warm = (simulate(consensus__warm_start=warm, **settings) for warm in (False, True))
    assert warm.ok
    assert warm.summary["rounds_mean"] < cold.summary["rounds_mean"] - 3


def test_agents_are_checked_even_if_every_path_is_measured():
    assert simulate(probing__paths=110).ok
    assert simulate(probing__paths=110, consensus__rounds=1).summary["max_deviation_ms"] > 1


@pytest.mark.slow
def test_a_warm_start_that_diverges_says_so():
    with pytest.raises(distkkf.RunError, match="warm start needs more rounds"):
        simulate(slots=2000, consensus__rounds=1, consensus__warm_start=True)


def test_a_missed_tolerance_fails_the_run():
    result = simulate(consensus__max_rounds=3)
    assert not result.ok
    assert result.summary["availability"] == 0


@pytest.mark.slow
def test_the_observer_catches_an_agent_that_is_wrong(monkeypatch):
    begin = Host.begin
    monkeypatch.setattr(Host, "begin", lambda self, slot, ms: begin(self, slot, ms + 1e-4))
    assert not simulate().ok
    assert not simulate(links__loss=0.1).ok


@pytest.mark.parametrize("protocol", ["admm", "tree"])
def test_agents_detect_that_they_chose_different_probes(protocol, monkeypatch):
    picks = NodeContext.picks

    def perhaps_different(self, *arguments):
        return (theirs := picks(self, *arguments))._replace(paths=theirs.paths[self.me == 0 :])

    monkeypatch.setattr(NodeContext, "picks", perhaps_different)
    with pytest.raises(distkkf.RunError, match="disagree on the probes"):
        simulate(consensus__share_steps=False, consensus__protocol=protocol)


@pytest.mark.slow
def test_agents_see_only_the_measured_values():
    settings = {"network.topology": "topozoo/Abilene"}
    first = simulate(**settings).arrays
    second = simulate(delays=np.where(first["measured"], first["truth"], 999.0), **settings).arrays
    np.testing.assert_array_equal(first["predicted"], second["predicted"])


@pytest.mark.parametrize(
    "faults", [[], [{"kind": "partition", "nodes": ["Seattle"], "until_slot": 2}]]
)
@pytest.mark.slow
def test_sharing_steps_changes_nothing(faults):
    settings = {"delays.gaps": 0.2, "probing.policy": "greedy", "faults": faults}
    shared, apart = (simulate(consensus__share_steps=share, **settings) for share in (True, False))
    np.testing.assert_array_equal(shared.arrays["predicted"], apart.arrays["predicted"])
    assert shared.summary["traffic"] == apart.summary["traffic"]


@pytest.mark.slow
def test_the_filter_on_links_equals_the_filter_on_paths():
    on_links, on_paths = simulate(), simulate(model__form="paths")
    assert (on_links.summary["filter_size"], on_paths.summary["filter_size"]) == (28, 110)
    for name in "reference", "std":
        np.testing.assert_allclose(on_links.arrays[name], on_paths.arrays[name], atol=1e-8)


@pytest.mark.slow
def test_the_protocol_and_faults_change_neither_delays_nor_probes():
    first, second = simulate(), simulate(consensus__protocol="flood", links__loss=0.2)
    for name in "truth", "measured", "reference":
        np.testing.assert_array_equal(first.arrays[name], second.arrays[name])


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("payload", ["d", "measurements"])
def test_slots_with_no_measurement(protocol, payload):
    delays = np.random.default_rng(1).uniform(1, 9, (5, 6))
    delays[[0, 3]] = np.nan
    result = simulate(line(1, 2), delays, consensus__protocol=protocol, consensus__payload=payload)
    assert result.slots["measured"].tolist() == [0, 3, 3, 0, 3]
    assert distances_ms(result).max() <= 1e-6


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_one_agent_alone_sends_nothing(protocol):
    delays = np.random.default_rng(1).uniform(1, 9, (5, 2))
    result = simulate(line(1, 2), delays, ["a->b", "a->c"], consensus__protocol=protocol)
    assert (result.summary["agents"], result.summary["traffic"]["messages"]) == (1, 0)
    assert distances_ms(result).max() <= 1e-12


def test_agents_talk_across_routers():
    delays = np.random.default_rng(1).uniform(1, 9, (5, 3))
    result = simulate(line(1, 1, 1, 1), delays, ["a->e", "c->a", "e->b"], probing__paths=2)
    assert result.arrays["neighbours"].tolist() == [[0, 1], [1, 2]]
    traffic = result.summary["traffic"]
    assert traffic["link_bytes"] == 2 * traffic["wire_bytes"]
    assert distances_ms(result).max() <= 1e-6


@pytest.mark.parametrize("neighbours", ["ring", "complete", "nearest", "file"])
def test_neighbour_graphs(neighbours, tmp_path):
    file = tmp_path / "star.csv"
    file.write_text("source,target\n" + "".join(f"a,{leaf}\n" for leaf in "bcde"))
    choice = str(file) if neighbours == "file" else neighbours
    result = simulate(line(1, 2, 4, 8), consensus__neighbours=choice, consensus__nearest=2)
    expected = {
        "ring": nx.cycle_graph(5),
        "complete": nx.complete_graph(5),
        "nearest": nx.Graph([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4)]),
        "file": nx.star_graph(4),
    }[neighbours]
    assert result.arrays["neighbours"].tolist() == sorted(map(sorted, expected.edges))
    assert distances_ms(result).max() <= 1e-6
