"""The ordinary ways to write a topology down, which must all give the same links."""

import bz2
import gzip
import io
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from distkkf.cli import main
from distkkf.inputs.topology import load_topology, read_neighbour_pairs
from distkkf.support.errors import InputError

NAMES = {
    "letters": "a b c d e",
    "capitals": "A B C D E",
    "nodes": "node1 node2 node3 node4 node5",
    "sites": "site_a site_b site_c site_d site_e",
    "words": "x start end sink origin",
    "numbers": "0 1 2 3 4",
}


def ring(names, size, weighted):
    graph = nx.cycle_graph(names.split()[:size])
    for at, (_, _, link) in enumerate(graph.edges(data=True)):
        link["latency_ms"] = 2.5 + at if weighted else 1
    return graph


def lines(graph, separator, weighted, above=""):
    rows = ([*ends, str(ms)][: 2 + weighted] for *ends, ms in graph.edges(data="latency_ms"))
    return above + "".join(separator.join(row) + "\n" for row in rows)


def matrix(graph):
    return nx.to_pandas_adjacency(graph, weight="latency_ms")


def triangle(graph):
    return matrix(graph).where(np.tril(np.ones((len(graph),) * 2, bool)))


FORMS = {
    "commas": lambda g, weighted: lines(g, ",", weighted),
    "spaces": lambda g, weighted: lines(g, " ", weighted),
    "tabs": lambda g, weighted: lines(g, "\t", weighted, "# a comment\n"),
    "count of nodes": lambda g, weighted: lines(g, " ", weighted, f"{len(g)}\n"),
    "both counts": lambda g, weighted: lines(g, " ", weighted, f"{len(g)} {len(g)}\n"),
    "both ways": lambda g, weighted: lines(g.to_directed(), ",", weighted),
    "header": lambda g, _: lines(g, ",", True, "a,b,latency_ms\n"),
    "networkx": lambda g, _: "\n".join(nx.generate_edgelist(g)),
    "matrix": lambda g, _: matrix(g).to_csv(),
    "matrix with a corner": lambda g, _: matrix(g).rename_axis("from/to").to_csv(),
    "matrix with no corner": lambda g, _: matrix(g).to_csv(index_label=False),
    "matrix with no row names": lambda g, _: matrix(g).to_csv(index=False),
    "matrix as printed": lambda g, _: matrix(g).to_string(),
    "matrix with a title": lambda g, _: "Our net\n" + matrix(g).to_csv(sep=";", decimal=","),
    "matrix with blanks": lambda g, _: matrix(g).replace(0, np.nan).to_csv(),
    "matrix with inf": lambda g, _: matrix(g).replace(0, np.inf).to_csv(),
    "matrix in another order": lambda g, _: matrix(g).iloc[::-1].to_csv(),
    "triangle": lambda g, _: triangle(g).to_csv(),
    "GML": lambda g, _: 'Creator "me"\n' + "\n".join(nx.generate_gml(g)),
    "GraphML": lambda g, _: "\n".join(nx.generate_graphml(g)),
    "JSON": lambda g, _: json.dumps(nx.node_link_data(g, edges="links")),
}


def links_of(graph):
    return {frozenset(ends): ms for *ends, ms in graph.edges(data="latency_ms")}


def read(write, content, name="net.txt"):
    return load_topology(str(write(content, name)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", NAMES)
def test_each_form_gives_the_links(write, form, names):
    for size in 3, 4, 5:
        for weighted in False, True:
            graph = ring(NAMES[names], size, weighted)
            found, warnings = read(write, FORMS[form](graph, weighted))
            assert links_of(found) == links_of(graph), (size, weighted)
            assert not any("parallel" in warning for warning in warnings)


@pytest.mark.parametrize("size", [3, 4, 300])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_matrix_may_be_bare_or_large(write, size, weighted):
    graph = ring(" ".join(map(str, range(size))), size, weighted)
    np.savetxt(bare := io.StringIO(), matrix(graph), fmt="%.18e" if size < 9 else "%g")
    for text in bare.getvalue(), matrix(graph).to_csv():
        assert links_of(read(write, text)[0]) == links_of(graph)


@pytest.mark.parametrize(("corner", "latency_ms"), [("km", 2), ("latency (us)", 0.4), ("", 400)])
def test_a_matrixs_corner_may_say_what_it_holds(write, corner, latency_ms):
    graph, _ = read(write, f"{corner},A,B\nA,0,400\nB,400,0\n")
    assert links_of(graph) == {frozenset("AB"): latency_ms}


def test_a_matrix_keeps_its_directions_for_one_way_neighbours(write):
    text = pd.DataFrame(np.roll(np.eye(3), 1, axis=1), list("abc"), list("abc")).to_csv()
    assert read_neighbour_pairs(write(text), one_way=True) == [("a", "b"), ("b", "c"), ("c", "a")]


@pytest.mark.parametrize("header", ["a,b", "node1,node2", "source,target", "From,To"])
def test_a_header_is_no_link(write, header):
    graph, warnings = read(write, f"{header}\nx,y\ny,z\n")
    assert set(graph) == set("xyz")
    assert len(warnings) == 1  # on the latencies


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
@pytest.mark.parametrize("form", ["GML", "GraphML", "header", "matrix"])
def test_a_topology_may_be_compressed(write, pack, form):
    graph = ring(NAMES["letters"], 4, True)
    found, _ = read(write, pack(FORMS[form](graph, True).encode()), "net.gz")
    assert links_of(found) == links_of(graph)


@pytest.mark.parametrize(
    ("units", "mbps"),
    [
        ("Mbit/s Mb/s Mbps MBPS mbps MBit/s Mbit Mb Mbits/sec megabits/s", 1),
        ("MB/s MBps MByte/s Mbytes/sec MB/sec megabytes_per_second", 8),
        ("kB/s KB/s", 0.008),
        ("GB/s", 8000),
        ("Gbit Gb/s", 1000),
        ("B/s Bps bytes/s", 8e-6),
        ("bps bit/s b/s bits_per_second", 1e-6),
        ("MiB/s", 8.388608),
    ],
)
def test_bytes_are_not_bits(write, units, mbps):
    for unit in units.split():
        for source in (
            f"source,target,bandwidth ({unit})\nx,y,2\n",
            f"source,target,bw_{unit}\nx,y,2\n",
            f"source,target,bandwidth\nx,y,2{unit}\n",
            f"source,target,bandwidth\n,,{unit}\nx,y,2\n",
            f"source,target,bandwidth,unit\nx,y,2,{unit}\n",
            nx.Graph([("x", "y", {"capacity": f"2 {unit}"})]),
        ):
            graph, _ = read(write, source) if isinstance(source, str) else load_topology(source)
            assert graph["x"]["y"]["bandwidth_mbps"] == pytest.approx(2 * mbps), source


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("x,y,2\ny,x,2\ny,z,3", []),
        ("x,y,2\ny,x,4\ny,z,3", ["the two directions of 'x - y' differ"]),
        ("x,y,2\nx,y,2\ny,z,3", ["parallel links 'x - y'"]),
    ],
)
def test_two_directions_are_no_parallel_links(write, rows, said):
    graph, warnings = read(write, f"source,target,latency_ms\n{rows}\n")
    assert graph["x"]["y"]["latency_ms"] == 2
    assert all(words in warning for words, warning in zip(said, warnings, strict=True))


@pytest.mark.parametrize("rival", ["delay", "delay_us", "lat", "latency"])
def test_the_documented_name_wins_over_a_synonym(write, rival):
    own = nx.Graph([("x", "y", {rival: 9, "latency_ms": 2})])
    table = f"source,source_ip,target,{rival},latency_ms\nx,192.0.2.1,y,9,2\n"
    for graph, [warning] in load_topology(own), read(write, table):
        assert graph["x"]["y"] == {"latency_ms": 2}
        assert "ignored" in warning and repr(rival) in warning


def test_an_unused_edge_attribute_is_named(write):
    own = nx.Graph([("x", "y", {"latency_ms": 2, "weight": 7, "cost": 0.1})])
    for _, [warning] in load_topology(own), read(write, "\n".join(nx.generate_gml(own))):
        assert warning.endswith("ignored 2 edge attributes: 'cost', 'weight'")
    assert load_topology("topozoo/Abilene")[1] == load_topology("sndlib/geant")[1] == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("u,v\n0,1\n1,2\n", "line 1: expected a header"),
        ("u,v,w\n0,1,5\n1,2,5\n", "line 1: expected a header"),
        ("a,b\nb,c,d\n", "line 2: expected a link like the one on line 1"),
        ("a,b,fibre\nb,c,copper\nc,a,fibre\n", "line 1: expected a header"),
        ("0 1 2 3\n1 2 3 4\n", "line 1: expected a header"),
        ("graph G {\na -- b;\n}\n", "line 1: expected a header"),
        (",A,B\nA,0,-4\nB,4,0\n", "line 2: -4 .* is negative"),
        (",A,B,C\nA,0,4,0\nB,4,0,1,1\nC,0,1,0\n", "line 3: 4 values in a matrix of 3"),
        (",A,B,C\nA,0,about 4,0\nB,4,0,1\nC,0,1,0\n", "line 2: 'about 4' .* not a number"),
        (",A,B,C\nA,0,4,0\nB,4,0,1\nC,0,1,0\nTotal,4,5,1\n", "line 5: .*'Total', but no column"),
        (",A,B,Total\nA,0,4,4\nB,4,0,4\n", "a column for 'Total', but no row"),
        ("A,B,C\n0,4,?\n4,0,1\n0,1,0\n", "line 1: expected a header"),
        ("loss,A,B\nA,0,4\nB,4,0\n", "not of the links' latencies"),
        ("source,target,bandwidth\nx,y,10MB\n", "line 2: '10MB' under 'bandwidth'"),
    ],
)
def test_what_is_in_doubt_is_refused(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read(write, content)


@pytest.mark.parametrize(
    "content",
    [
        "[nodes]\na: _\nb: _\n[links]\na:b delay=10ms\n",
        "[links]\na:b delay=10ms\nb:c delay=10ms\n",
        "hosts = 2\nlink = a b\n",
    ],
)
def test_another_tools_topology_is_not_taken_for_a_scenario(write, capsys, tmp_path, content):
    file = write(content, "net.conf")
    assert main(["convert", str(file), "--topology", "--out", str(tmp_path / "out.csv")]) == 2
    assert "line 1: expected a header such as 'source,target,latency_ms'" in capsys.readouterr().err


def test_convert_writes_the_bandwidths_too(write, tmp_path):
    file, out = write("src,dst,delay,bw\nx,y,5ms,10Mbit\ny,z,3ms,\n"), tmp_path / "out.csv"
    assert main(["convert", str(file), "--topology", "--out", str(out)]) == 0
    assert out.read_text() == "source,target,latency_ms,bandwidth_mbps\nx,y,5,10\ny,z,3,\n"
