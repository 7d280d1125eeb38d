"""What a topology can state of a link, and of each of its directions."""

import json

import networkx as nx
import pytest

import distkkf
from distkkf.cli import main
from distkkf.inputs.topology import load_topology
from distkkf.network.network import one_way

ALL = {
    "latency_ms": 5,
    "bandwidth_mbps": 10,
    "burst_messages": 4,
    "jitter_ms": 0.5,
    "load": 0.6,
    "loss": 0.02,
    "packet_loss": 0.001,
    "queue_bytes": 64000,
}
UNEVEN = nx.DiGraph([("x", "y", {"latency_ms": 5, "loss": 0.1}), ("y", "x", {"latency_ms": 8})])
TABLE = "source,target,latency_ms,loss\nx,y,5,0.1\ny,x,8,\n"


def test_every_property_is_read_from_a_graph_and_survives_convert(write, tmp_path):
    gml = write("\n".join(nx.generate_gml(nx.Graph([("x", "y", ALL)]))), "net.gml")
    assert main(["convert", "--topology", str(gml), "--out", str(tmp_path / "net.csv")]) == 0
    assert (tmp_path / "net.csv").read_text().splitlines()[0] == ",".join(["source,target", *ALL])
    for file in gml, tmp_path / "net.csv":
        graph, warnings = load_topology(str(file))
        assert graph.edges["x", "y"] == ALL and not warnings


@pytest.mark.parametrize(
    ("heading", "cell", "key", "value"),
    [
        ("Loss", "0.02", "loss", 0.02),
        ("loss", "2%", "loss", 0.02),
        ("loss (%)", "2", "loss", 0.02),
        ("Packet Loss [%]", "0.5 %", "packet_loss", 0.005),
        ("packetLoss", "1e-3", "packet_loss", 0.001),
        ("load_percent", "60", "load", 0.6),
        ("Jitter (µs)", "500", "jitter_ms", 0.5),
        ("jitter", "2ms", "jitter_ms", 2),
        ("Queue bytes", "64000", "queue_bytes", 64000),
    ],
)
def test_spellings(write, heading, cell, key, value):
    table = write(f"source,target,latency_ms,{heading}\nx,y,1,{cell}\n", "net.csv")
    for source in str(table), nx.Graph([("x", "y", {"latency_ms": 1, heading: cell})]):
        graph, warnings = load_topology(source)
        assert graph.edges["x", "y"][key] == pytest.approx(value) and not warnings


@pytest.mark.parametrize(
    ("heading", "cell", "error"),
    [
        ("loss", "2", "net.csv: link 'x - y': 'loss' is .*less than or equal to 1; it is a share"),
        ("load", "1", "load should be less than or equal to 0.99"),
        ("burst_messages", "0.5", "greater than or equal to 1"),
        ("queue_bytes", "0", "greater than 0"),
        ("packet_loss", "-0.1", "line 2.* is negative"),
        ("loss", "0.1 dB", "line 2"),
    ],
)
def test_an_impossible_value_is_refused(write, heading, cell, error):
    table = write(f"source,target,latency_ms,{heading}\nx,y,1,{cell}\n", "net.csv")
    with pytest.raises(distkkf.InputError, match=error):
        load_topology(str(table))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("net.csv", TABLE),
        ("net.gml", "\n".join(nx.generate_gml(UNEVEN))),
        ("net.graphml", "\n".join(nx.generate_graphml(UNEVEN))),
        ("net.json", json.dumps(nx.node_link_data(UNEVEN, edges="edges") | {"directed": False})),
        ("net.edges", "\n".join(nx.generate_edgelist(UNEVEN))),
    ],
    ids=["csv", "gml", "graphml", "json", "edges"],
)
def test_each_direction_keeps_its_values(write, name, text):
    graph, warnings = load_topology(str(write(text, name)), per_direction=True)
    link = graph.edges["x", "y"]
    assert [one_way(link, tail) for tail in "xy"] == [UNEVEN["x"]["y"], UNEVEN["y"]["x"]]
    assert [warning for warning in warnings if "no header" not in warning] == []


def test_a_matrix_has_a_direction_in_each_row(write):
    graph, _ = load_topology(str(write(",x,y,z\nx,0,5,0\ny,8,0,2\nz,0,2,0\n", "net.csv")), True)
    assert [one_way(graph["x"]["y"], tail)["latency_ms"] for tail in "xy"] == [5, 8]


def test_convert_writes_both_directions_where_they_differ(write, tmp_path):
    file, out = write(TABLE + "y,z,2,\nz,y,2,\n", "net.csv"), tmp_path / "out.csv"
    flags = ["--set", "network.per_direction=true", "--out", str(out)]
    assert main(["convert", "--topology", str(file), *flags]) == 0
    assert out.read_text() == TABLE + "y,z,2,\n"


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("latency=5 latency_unit=ms jitter=200 jitter_unit=us", {"jitter_ms": 0.2}),
        ("latency_ms=5 jitter=200 unit=ms jitter_unit=us", {"jitter_ms": 0.2}),
        ("latency=5 jitter=200 jitterUnit=us", {"jitter_ms": 0.2}),
        ("latency=5000 jitter=200 unit=us", {"jitter_ms": 0.2}),
        ("latency_ms=5 loss=0.5 loss_unit=% load=0.5", {"loss": 0.005, "load": 0.5}),
    ],
)
def test_a_unit_in_another_column_serves_the_one_that_it_names(write, stated, expected):
    link = dict(word.split("=") for word in stated.split())
    table = write(f"source,target,{','.join(link)}\nx,y,{','.join(link.values())}\n", "net.csv")
    for source in str(table), nx.Graph([("x", "y", link)]):
        graph, _ = load_topology(source)
        assert graph.edges["x", "y"] == pytest.approx({"latency_ms": 5} | expected)


@pytest.mark.parametrize("heading", ["load_mbps", "load (Mbit/s)", "loss (‰)"])
def test_a_column_in_a_unit_that_is_not_the_propertys_is_ignored_by_name(write, heading):
    table = write(f"source,target,latency_ms,{heading}\nx,y,1,0.5\n", "net.csv")
    graph, [warning] = load_topology(str(table))
    assert graph.edges["x", "y"] == {"latency_ms": 1}
    assert f"ignored 1 column: '{heading}'" in warning


def test_a_run_says_which_properties_its_topology_set():
    scenario = distkkf.load_scenario(None, {"slots": 1, "network.per_direction": True})
    notes = distkkf.run(scenario, graph=UNEVEN).summary["notes"]
    assert "the graph: 2 nodes, 1 link, with their own loss" in notes
