import networkx as nx
import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from distkkf.inputs.link_covariance import read_link_covariance
from distkkf.inputs.load import load_network
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError

TRIANGLE = "source,target,latency_ms\na,b,1\nb,c,2\na,c,9\n"
ROUTES = "source,target,links\n"


def links_of(network, path):
    row = network.routing[[network.path_names.index(path)]]
    return {network.link_names[link] for link in row.indices}


def test_nothing_at_all_is_abilene():
    inputs = load_network(None, None, None)
    assert (len(inputs.network.agents), inputs.network.routing.shape) == (11, (110, 28))
    assert (inputs.delays_ms, inputs.warnings) == (None, [])


@pytest.mark.parametrize("key", ["sndlib/polska", "topozoo/Garr199901", "topozoo/Uninett2010"])
def test_each_route_is_a_shortest_chain_of_links(key):
    network = load_network(key, None, None).network
    distances = dict(nx.all_pairs_dijkstra_path_length(network.graph, weight="latency_ms"))
    ends = [name.split("->") for name in network.path_names]
    assert_allclose(network.propagation_ms, [distances[a][b] for a, b in ends], atol=1e-9)
    index_of = {node: at for at, node in enumerate(network.graph)}
    unit = np.eye(len(index_of))
    hops = [name.split(">") for name in network.link_names]
    incidence = np.array([unit[index_of[head]] - unit[index_of[tail]] for tail, head in hops])
    expected = [unit[index_of[target]] - unit[index_of[source]] for source, target in ends]
    assert_array_equal(network.routing @ incidence, expected)


@pytest.mark.parametrize("order", [1, -1])
def test_ties_go_to_fewer_links_and_then_by_name(order):
    links = [("a", "b", 0.1), ("b", "d", 0.2), ("a", "c", 0.3), ("c", "d", 0.0), ("c", "e", 0.0)]
    graph = nx.Graph()
    graph.add_weighted_edges_from([*links, ("d", "e", 0.0)][::order], weight="latency_ms")
    network = load_network(graph, None, None).network
    assert links_of(network, "a->d") == {"a>b", "b>d"}
    assert links_of(network, "d->e") == {"d>e"}


def test_too_many_pairs_are_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"1,001,000 paths.*network\.routes"):
        load_network(nx.star_graph(1000), None, None)


def test_a_delay_file_picks_paths_from_a_topology(write):
    delays = write("slot,A->c,a2->c\n0,3.5,7\n")
    inputs = load_network(str(write(TRIANGLE, "net.csv")), None, delays)
    assert inputs.network.path_names == ["a->c"]
    assert inputs.network.link_names == ("a>b", "b>c")
    assert "took 'A' for 'a'" in inputs.warnings[0]
    assert "dropped 1 path, as the topology lacks 'a2'" in inputs.warnings[1]


def test_routes_set_the_order_and_the_links(write):
    routes = write(ROUTES + "c,a,c>a\na,c,a > b > c\nb,a,lan\n", "routes.csv")
    delays = write("slot,a->c,c->a,b->c\n0,3,9,2\n")
    inputs = load_network(str(write(TRIANGLE, "net.csv")), routes, delays)
    network = inputs.network
    assert network.path_names == ["c->a", "a->c", "b->a"]
    assert links_of(network, "a->c") == {"a>b", "b>c"}
    assert_array_equal(network.propagation_ms, [9, 3, 1])
    assert_array_equal(inputs.delays_ms, [[9, 3, nan]])
    assert "dropped 1 path with no route" in inputs.warnings[0]
    assert "no delays for 1 path" in inputs.warnings[1]


def test_link_names_with_spaces_need_a_list_mark(write):
    marked = load_network(None, write(ROUTES + "x,y,x>New York | New York>y\n"), None)
    assert marked.network.link_names == ("x>New York", "New York>y")
    unmarked = load_network(None, write(ROUTES + "x,y,x>New York New York>y\n"), None)
    assert any("put | between the links" in warning for warning in unmarked.warnings)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,b,\n", "line 2: 'a->b' lists no links"), ("a,b,x\na,b,y\n", "another route on line 2")],
)
def test_bad_routes_are_refused(write, rows, message):
    with pytest.raises(InputError, match=message):
        load_network(None, write(ROUTES + rows), None)


def test_without_a_topology_paths_join_the_agents(write):
    routes = write(ROUTES + "a,b,1\nb,a,2\na,x,3\nb,x,4\nb,y,5\nc,y,6\nd,z,7\n")
    inputs = load_network(None, routes, np.array([[2.0, 4, 5, 5, 6, 7, 8]]))
    assert {ms for *_, ms in inputs.network.graph.edges(data="latency_ms")} == {1}
    graph = inputs.with_latencies(inputs.delays_ms[0]).graph
    latencies_ms = {a + b: ms for a, b, ms in graph.edges(data="latency_ms")}
    assert latencies_ms == {"ab": 3, "by": 6, "cy": 7, "ad": 5}
    assert "talk through 'y'" in inputs.warnings[0]
    assert "made up to join them: 'a - d'" in inputs.warnings[1]


def test_a_delay_file_alone_goes_through_a_core(write):
    inputs = load_network(None, None, write("slot,a->core,a->b\n0,4,8\n"))
    network = inputs.with_latencies(inputs.delays_ms[0])
    assert network.agents == ("a",)
    assert links_of(network, "a->b") == {"a>core'", "core'>b"}
    assert network.graph["a"]["core'"]["latency_ms"] == 3


def test_an_array_has_a_column_for_each_pair_in_node_order():
    array = np.array([[1.0, 2, 3, 4, 5, np.inf]])
    inputs = load_network(nx.path_graph("cab"), None, array, DelaySettings(unit="s"))
    assert inputs.network.path_names == ["c->a", "c->b", "a->c", "a->b", "b->c", "b->a"]
    assert_array_equal(inputs.delays_ms, [[1e3, 2e3, 3e3, 4e3, 5e3, nan]])
    assert array[0, -1] == np.inf
    with pytest.raises(InputError, match="6 columns for 1 path"):
        load_network(None, None, array, path_names=["a->b"])


def test_link_covariance_starts_from_the_identity(write):
    path = write("link_a,link_b,covariance\na>b,a>b,4\nb>c,a>b,-0.5\n")
    expected = [[4, 0, -0.5], [0, 1, 0], [-0.5, 0, 1]]
    assert_array_equal(read_link_covariance(path, ["a>b", "b>a", "b>c"]), expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("up,down,2\n", "not positive semidefinite"),
        ("up,down,0.1\ndown,up,0.2\n", "line 3: .* symmetric"),
        ("up,dwn,0.1\n", "line 2: .* did you mean 'down'"),
        ("up,down,\n", "line 2: the covariance is missing"),
    ],
)
def test_a_bad_link_covariance_is_refused(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_link_covariance(write("link_a,link_b,covariance\n" + rows), ["up", "down"])


@pytest.mark.parametrize(("name", "shape"), [("internet2", (4595, 72)), ("nz-amp", (4561, 186))])
@pytest.mark.slow
def test_real_traces_read_as_numpy_reads_them(data_folder, name, shape):
    folder = data_folder / name
    inputs = load_network(None, folder / "routes.csv", folder / "delays.csv")
    assert (inputs.delays_ms.shape, inputs.warnings) == (shape, [])
    expected = np.genfromtxt(folder / "delays.csv", delimiter=",", skip_header=1)[:, 1:]
    assert_array_equal(inputs.delays_ms, expected)
