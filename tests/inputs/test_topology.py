import json

import networkx as nx
import pytest

from distkkf.inputs.topology import load_topology, read_neighbour_pairs, topohub_keys
from distkkf.support.errors import InputError

GML = """graph [
  node [ id 0 label "Zürich" Longitude 0 Latitude 0 ]
  node [ id 1 label "B" Longitude 90 Latitude 0 ]
  node [ id 2 label "B" ]
  node [ id 3 label "alone" ]
  node [ id 4 ]
  edge [ source 0 target 1 LinkSpeed "10" LinkSpeedRaw 1e10 ]
  edge [ source 1 target 2 latency_ms 5e-1 ]
  edge [ source 2 target 1 latency_ms 3 ]
  edge [ source 2 target 2 ]
  edge [ source 2 target 4 ]
]"""


def test_an_awkward_gml_file_is_mended_aloud(write):
    graph, warnings = load_topology(str(write(GML, "net.GML")))
    assert list(graph) == ["Zürich", "B#1", "B#2", "4"]
    quarter_equator_ms = pytest.approx(10_007.5 / 200, rel=1e-4)
    assert graph["Zürich"]["B#1"] == {"latency_ms": quarter_equator_ms, "bandwidth_mbps": 10_000}
    assert graph["B#1"]["B#2"] == {"latency_ms": 0.5}
    for mended in ("labels that repeat", "self-loop", "parallel", "dropped 'alone'", "median"):
        assert any(mended in warning for warning in warnings)


@pytest.mark.parametrize("ending", ["gml", "graphml", "json", "csv"])
def test_every_format_gives_the_same_links(write, ending):
    source = nx.Graph([("a", "b", {"km": 300.0}), ("b", "c", {"delay_us": 250.0})])
    text = {
        "gml": "\n".join(nx.generate_gml(source)),
        "graphml": "\n".join(nx.generate_graphml(source)),
        "json": json.dumps(nx.node_link_data(source, edges="links")),
        "csv": "From;To;Distance (km);Latency [ms]\na;b;300;\nb;c;;0,25\n",
    }[ending]
    graph, warnings = load_topology(str(write(text.encode("utf-16"), f"net.{ending}")))
    assert list(graph.edges(data="latency_ms")) == [("a", "b", 1.5), ("b", "c", 0.25)]
    assert warnings == []


def test_other_columns_settle_a_thousands_point(write):
    path = write("source;target;latency_ms;bandwidth_mbps\na;b;1,5;10.000\n")
    assert load_topology(str(path))[0]["a"]["b"]["bandwidth_mbps"] == 10_000


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.csv", "source,target,km\na,b,1\nb,c,-2\n", "line 3: -2 under 'km' is negative"),
        ("net.csv", "source,target\na,\n", "line 2: no name under 'target'"),
        ("net.gml", "graph [ node [ id 0 ] edge [ source 0 target 7 ] ]", "undefined target"),
        ("net.gml", "graph [ " + "a [ " * 5000, "not a graph"),
        ("net.json", '{"nodes": [],\n oops', "line 2: not JSON"),
        ("net.json", '{"nodes": [{"id": 1}], "edges": [{"source": 1}]}', "no node's id"),
        ("net.graphml", '<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "entity"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_file_is_refused(write, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_topology(str(write(content, name)))


def test_a_callers_graph_is_left_unchanged():
    source = nx.path_graph(3)
    graph, _ = load_topology(source)
    assert list(graph.edges(data="latency_ms")) == [("0", "1", 1.0), ("1", "2", 1.0)]
    assert nx.utils.graphs_equal(source, nx.path_graph(3))


def test_an_unknown_key_suggests_a_known_one():
    with pytest.raises(InputError, match="did you mean 'topozoo/Abilene'"):
        load_topology("topozoo/Abiline")


@pytest.mark.slow
def test_topohub_topologies_load():
    keys = [key for key in topohub_keys() if not key.startswith("gabriel") or key.endswith("0/0")]
    assert len(keys) > 300
    for key in keys:
        graph, _ = load_topology(key)
        assert nx.is_connected(graph), key
        assert min(latency for _, _, latency in graph.edges(data="latency_ms")) >= 0, key


@pytest.mark.parametrize(("name", "nodes"), [("Marwan", 16), ("Eunetworks", 14), ("Nordu2010", 15)])
def test_zoo_files_agree_across_formats(data_folder, name, nodes):
    if not (data_folder / "zoo").is_dir():
        pytest.skip("DISTKKF_DATA has no zoo folder")
    gml, _ = load_topology(str(data_folder / "zoo" / f"{name}.gml"))
    graphml, _ = load_topology(str(data_folder / "zoo" / f"{name}.graphml"))
    assert len(gml) == nodes
    assert nx.utils.graphs_equal(gml, graphml)


def test_neighbour_pairs_keep_every_component(write):
    path = write("source,target\na,b\nb,a\nc,d\nd,d\n")
    assert read_neighbour_pairs(path) == [("a", "b"), ("c", "d")]
