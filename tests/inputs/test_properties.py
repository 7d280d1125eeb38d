"""Whatever a file holds, a reader gives the right values or an InputError."""

import csv
import io

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from distkkf.inputs.load import load_network
from distkkf.support.errors import InputError

quick = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
PAIRS = [("h2", "h10"), ("h10", "Zürich, CH"), ("h10", "h2")]
SAMPLES = {
    "wide.csv": "time,a->b (ms),b->a\n2024-03-01T10:00,1.5,2\n2024-03-01T10:01,,3\n",
    "long.csv": "time;src;dst;rtt\n10;a;b;1,5\n20;b;a;2\n31;a;b;*\n",
    "routes.csv": "source,target,links\na,b,a>b\nb,c,b>a a>c\n",
    "net.csv": "source,target,km,bandwidth_mbps\na,b,10,100\nb,c,0,\n",
    "net.gml": 'graph [ node [ id 0 label "a" ] node [ id 1 ] edge [ source 0 target 1 km 2 ] ]',
    "net.json": '{"nodes":[{"id":0,"pos":[1,2]},{"id":1}],"edges":[{"source":0,"target":1}]}',
    "net.graphml": "\n".join(nx.generate_graphml(nx.Graph([("a", "b", {"km": 2.0})]))),
}
SNIPPETS = [*(bytes([byte]) for byte in b'\x00\x1b\n\t ",;.->0:[]{}\xff\xc3'), b"9e300", b""]


@quick
@given(
    delays=arrays(float, (4, 3), elements=st.floats(-1e4, 1e4) | st.just(np.nan)),
    is_long=st.booleans(),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    shuffler=st.randoms(use_true_random=False),
)
@pytest.mark.slow
def test_a_trace_survives_any_way_of_saving_it(
    write, delays, is_long, separator, decimal, encoding, line_end, shuffler
):
    delays[0, 0] = 0.5  # something is measured, and it shows the decimal mark
    cells = [[repr(delay).replace(".", decimal) for delay in row] for row in delays.tolist()]
    if is_long:
        header = ["time", "source", "target", "delay"]
        rows = [[60 * t, *PAIRS[p], cells[t][p]] for t, p in np.ndindex(delays.shape)]
    else:
        header = ["slot", *map("->".join, PAIRS)]
        rows = [[slot, *row] for slot, row in enumerate(cells)]
    shuffler.shuffle(rows)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows([header, *rows])
    inputs = load_network(None, None, write(text.getvalue().encode(encoding)))
    columns = [inputs.network.path_names.index("->".join(pair)) for pair in PAIRS]
    assert_array_equal(inputs.delays_ms[:, columns], delays)


@settings(quick, max_examples=600)
@given(name=st.sampled_from(list(SAMPLES)), data=st.data())
@pytest.mark.slow
def test_a_damaged_file_loads_soundly_or_is_refused(write, name, data):
    content = bytearray(SAMPLES[name].encode())
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 4))] = data.draw(st.sampled_from(SNIPPETS))
    path = write(bytes(content), name)
    try:
        inputs = load_network(
            str(path) if name.startswith("net") else None,
            path if name.startswith("routes") else None,
            path if name.startswith(("wide", "long")) else None,
        )
    except InputError as error:
        assert str(error).isprintable()
    else:
        assert nx.is_connected(inputs.network.graph)
        assert np.isfinite(inputs.network.propagation_ms).all()
        assert inputs.network.routing.sum(axis=1).min() >= 1
        assert all(map(str.isprintable, inputs.notes + inputs.warnings))
