"""Each link, and each direction, has its own properties, which the scenario only fills in."""

import networkx as nx
import numpy as np
import pytest
from own_models import general_arrays, sensor_graph
from running import distances_ms, line, run_in, simulate
from scripted_links import line_with, scripted, transit_ms

import distkkf
from distkkf.experiment.faults import has_faults, will_have_faults
from distkkf.experiment.prepare import prepare
from distkkf.experiment.run import OwnData, Run
from distkkf.results.quantities import BUSIEST_LINK_BYTES_PER_SLOT
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import LinkSettings

PER_DIRECTION = {"network.per_direction": True}
TREE = {"consensus.protocol": "tree"}


def one_way(there, back):
    """The link a - b, with the values of each direction."""
    graph = nx.DiGraph()
    graph.add_edge("a", "b", **{"latency_ms": 1} | there)
    graph.add_edge("b", "a", **{"latency_ms": 1} | back)
    return graph


def with_far_link(**values):
    """The line a - b - c - d, and a slow link a - d."""
    graph = line(1, 1, 1)
    graph.add_edge("a", "d", latency_ms=50, **values)
    return graph


def delivery_of(graph, **settings):
    job = Run(distkkf.load_scenario(None, settings | {"slots": 1}), own=OwnData(graph))
    job.execute()
    return job._deployment.knowledge.delivery


def test_an_edges_value_wins_over_the_scenarios_in_both_directions():
    graph = line(1, 2)
    graph.edges["b", "c"]["bandwidth_mbps"] = 8
    links = Links(graph, "abc", LinkSettings(bandwidth_mbps=80, jitter_ms=3))
    assert [lane.transit_ms(1000) for lane in links.lanes] == pytest.approx([1.1, 1.1, 3, 3])
    assert [lane.jitter_ms for lane in links.lanes] == [3] * 4


@pytest.mark.parametrize(
    "key", ["loss", "packet_loss", "reordering", "queue_bytes", "duplication", "churn"]
)
def test_the_network_says_whether_it_is_reliable(key):
    sound = distkkf.load_scenario(None, {"links.jitter_ms": 5, "links.load": 0.5})
    assert not has_faults(sound, Links(line(1), "ab", sound.links))
    scenario = distkkf.load_scenario(None, {f"links.{key}": 1 if key == "queue_bytes" else 0.5})
    links = Links(line(1), "ab", scenario.links)
    assert has_faults(scenario, links)
    assert all(lane.is_reliable for lane in links.made_reliable().lanes)


def test_one_lossy_link_brings_acknowledgements_and_only_it_loses(tmp_path):
    file = tmp_path / "line.csv"
    file.write_text("source,target,latency_ms,loss\na,b,1,\nb,c,1,0.3\n")
    settings = {"network.topology": str(file), "slots": 1, "output.message_slots": [0]}
    result = simulate(**settings, consensus__rounds=100)
    assert result.summary["has_faults"] and will_have_faults(result.scenario)
    assert distances_ms(result).max() < 1e-6 and not result.summary["warnings"]
    messages = result.arrays["messages"]
    is_lost = np.isnan(messages["arrived_ms"])
    on_lossy_link = (messages["source"] == 2) | (messages["target"] == 2)
    assert is_lost[on_lossy_link].mean() == pytest.approx(0.3, abs=0.06)
    assert not is_lost[~on_lossy_link].any()


@pytest.mark.slow
def test_a_lossy_link_that_no_message_crosses_brings_none():
    fusion = {"consensus.protocol": "fusion", "consensus.centre": "b"}
    sound, lossy = (simulate(with_far_link(loss=loss), **fusion) for loss in (0, 0.5))
    assert lossy.summary["traffic"] == sound.summary["traffic"]
    assert simulate(with_far_link(loss=0.5)).summary["traffic"]["wire_bytes_acknowledgement"]


def test_the_tries_follow_from_the_worst_route_and_not_from_the_worst_link():
    settings = {"consensus.protocol": "fusion", "consensus.centre": "a"}
    graph = line_with(loss=[0.2, 0, 0.1])
    graph.add_edge("b", "d", latency_ms=50, loss=0.9)
    answered = (0.8 * 0.9) ** 2
    tries = np.log(1e-12) / np.log(1 - answered)
    assert delivery_of(graph, **settings).retries == np.ceil(4 + tries)


@pytest.mark.slow
def test_a_links_bursts_are_its_own():
    graph = line_with(loss=[0.2, 0.2], burst_messages=[8, None])
    is_lost = np.isnan(transit_ms(graph, [(k, 1, [0, 2], 9) for k in range(3000)])).reshape(-1, 2)
    lost_again = (is_lost[1:] & is_lost[:-1]).sum(axis=0) / is_lost[:-1].sum(axis=0)
    assert lost_again == pytest.approx([1 - 1 / 8, 0.2], abs=0.05)
    with pytest.raises(distkkf.InputError, match=r"from 'a' to 'b': a loss of 0\.9 is too high"):
        simulate(line_with(loss=[0.9]), links__burst_messages=2)


def test_each_direction_has_its_own_time_and_queue():
    graph = one_way({"latency_ms": 7, "bandwidth_mbps": 0.8, "queue_bytes": 250}, {"jitter_ms": 3})
    sends = [(0, 0, [1], 72)] * 3 + [(10 * k, 1, [0], 72) for k in range(1, 200)]
    times_ms = transit_ms(graph, sends, **PER_DIRECTION)
    np.testing.assert_allclose(times_ms[:3], [8, 9, np.nan])
    assert times_ms[3:].mean() == pytest.approx(1 + 1.5, abs=0.2)


def test_the_results_have_each_directions_bytes_and_drops():
    sends = [(k, k % 2, [1 - k % 2], 72 + 100 * (k % 2)) for k in range(1000)]
    result = scripted(one_way({}, {"loss": 0.4}), sends, **PER_DIRECTION)
    assert result.arrays["links"].tolist() == [[0, 1]]
    assert result.arrays["direction_traffic_total"].tolist() == [[500 * 100, 500 * 200]]
    dropped = result.summary["traffic"]["dropped"]
    assert result.arrays["direction_drops_total"].tolist() == [[0, dropped]]
    assert dropped == pytest.approx(200, abs=35)


def test_the_key_reaches_a_model_with_rows_of_its_own():
    graph = sensor_graph().to_directed()
    graph.edges["s1", "s0"].update(latency_ms=3, loss=0.3)
    model = distkkf.Model(**general_arrays())
    for per_direction in False, True:
        keys = {"slots": 1, "consensus.rounds": 20, "network.per_direction": per_direction}
        scenario = distkkf.load_scenario(None, keys)
        result = distkkf.run(scenario, model=model, graph=graph)
        assert result.arrays["direction_drops_total"].any() == per_direction
        assert will_have_faults(scenario, graph) == per_direction


@pytest.mark.parametrize(("medium", "copies"), [("wired", 2), ("broadcast", 1)])
def test_the_busiest_link_has_its_bytes_a_slot_in_the_summary_and_in_a_sweeps_row(medium, copies):
    sends = [(0, 0, [1, 2], 72), (0, 1, [0], 22)]
    summary = scripted(line(1, 1), sends, slots=3, links__medium=medium).summary
    assert summary["busiest_link_bytes_per_slot"] == 100 * copies + 50
    assert BUSIEST_LINK_BYTES_PER_SLOT.columns(summary) == {
        "busiest_link_bytes_per_slot": 100 * copies + 50
    }


def test_without_the_key_both_directions_are_the_quicker():
    graph = one_way({"latency_ms": 7, "loss": 1}, {})
    result = scripted(graph, [(0, 0, [1], 0)])
    assert result.arrays["messages"]["arrived_ms"] == pytest.approx([1], abs=0.01)
    assert "network.per_direction" in str(result.summary["warnings"])
    assert not scripted(graph, [], **PER_DIRECTION).summary["warnings"]


def test_paths_and_messages_take_the_quickest_way_in_their_own_direction():
    graph = nx.DiGraph()
    for tail, head in "ab", "bc", "cd", "da":
        graph.add_edge(tail, head, latency_ms=1)
        graph.add_edge(head, tail, latency_ms=10)
    experiment, _ = prepare(distkkf.load_scenario(None, PER_DIRECTION), OwnData(graph))
    network = experiment.network
    delays_ms = dict(zip(network.path_names, network.propagation_ms, strict=True))
    assert (delays_ms["a->b"], delays_ms["b->a"], delays_ms["c->a"]) == (1, 3, 2)
    result = scripted(graph, [(0, 0, [2], 72), (0, 2, [0], 72)], **PER_DIRECTION)
    assert result.arrays["direction_traffic_total"].max(axis=1).tolist() == [100] * 4
    assert result.arrays["direction_traffic_total"].min(axis=1).tolist() == [0] * 4


@pytest.mark.parametrize("slow", [0, 1])
def test_timers_allow_for_the_slower_direction(slow):
    graph = one_way(*[{"latency_ms": 300 if way == slow else 1} for way in (0, 1)])
    traffic = simulate(graph, **PER_DIRECTION | TREE, consensus__acknowledge=True).summary[
        "traffic"
    ]
    assert traffic["wire_bytes_repeated"] == 0
    datagrams = PER_DIRECTION | {"scheme.name": "epidemic"}
    assert delivery_of(graph, **datagrams).interval_ms > 300


@pytest.mark.parametrize(
    ("graph", "settings", "warning"),
    [
        (line(1), PER_DIRECTION, "network.per_direction has no effect"),
        (line_with(load=[0.1]), {"links.load": 0.5}, "links.load has no effect where the topology"),
        (line_with(burst_messages=[3]), {}, "the topology's burst_messages has no effect"),
    ],
)
def test_a_setting_without_effect_is_named(graph, settings, warning):
    [said] = simulate(graph, slots=1, **settings).summary["warnings"]
    assert said.startswith(warning)


@pytest.mark.parametrize(
    ("backend", "graph", "settings", "error"),
    [
        ("mpi", line_with(load=[0.1]), {}, "topology's load: it needs simulated links"),
        ("udp", line(1), {"links.load": 0.1}, "links.load: it needs simulated links"),
        ("udp", line_with(queue_bytes=[900]), {}, "topology's queue_bytes: it needs"),
        ("udp", line(1), {"links.medium": "broadcast"}, "each receiver gets a datagram of its own"),
    ],
)
def test_mpi_and_udp_refuse_what_they_cannot_do(backend, graph, settings, error):
    with pytest.raises(distkkf.InputError, match=error):
        prepare(distkkf.load_scenario(None, settings), OwnData(graph), backend)


@pytest.mark.slow
def test_mpi_broadcasts_and_loses_in_one_direction(tmp_path):
    radio = {"links.medium": "broadcast", "consensus.rounds": 5}
    on_mpi = run_in(tmp_path / "radio", ranks=2, **radio)
    assert on_mpi.summary["traffic"] == simulate(**radio).summary["traffic"]

    file = tmp_path / "line.csv"
    file.write_text("source,target,latency_ms,packet_loss,jitter_ms\na,b,1,,2\nb,a,1,0.2\nb,c,1\n")
    settings = radio | {"network.topology": file, "network.per_direction": "true"}
    result = run_in(tmp_path / "lossy", ranks=2, **settings)
    assert (result.arrays["direction_drops_total"] > 0).tolist() == [[False, True], [False] * 2]
    assert "the topology's jitter_ms has no effect on MPI" in str(result.summary["warnings"])
