"""Topologies from Rocketfuel, REPETITA and SNDlib."""

import csv
from random import Random

import pytest
from running import ROOT

from distkkf.inputs.topology import load_topology
from distkkf.support.errors import InputError

SAMPLES = {
    "rocketfuel": ROOT / "tests/samples/topology-rocketfuel/latencies.intra",
    "repetita": ROOT / "tests/samples/topology-repetita/example.graph",
    "sndlib": ROOT / "tests/samples/topology-sndlib/example.txt",
}


def latencies_ms(path):
    graph, _ = load_topology(str(path))
    return {frozenset(ends): ms for *ends, ms in graph.edges(data="latency_ms")}


def edited(write, name, *changes):
    text = SAMPLES[name].read_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return write(text, SAMPLES[name].name)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("saving", ["clean", "windows", "tabs"])
def test_samples_give_their_expected_links(write, name, saving):
    text = SAMPLES[name].read_text()
    data = {
        "clean": text.encode(),
        "windows": f"\n# a note\n{text}".replace("\n", " \r\n").encode("utf-16"),
        "tabs": text.replace(" ", "\t").replace("SNDlib\tnative\tf", "SNDlib native f").encode(),
    }[saving]
    _, *rows = csv.reader(SAMPLES[name].with_name("expected.csv").read_text().splitlines())
    expected = {frozenset(row[:2]): float(row[2]) for row in rows}
    assert latencies_ms(write(data, "network.dat")) == pytest.approx(expected, abs=1e-6)


def test_links_listed_both_ways_need_no_warning_and_a_guessed_unit_does():
    assert load_topology(str(SAMPLES["rocketfuel"]))[1] == []
    graph, [warning] = load_topology(str(SAMPLES["repetita"]))
    assert "read as us" in warning
    assert graph["0_North_Town"]["1_Midfield"]["bandwidth_mbps"] == 10_000


@pytest.mark.parametrize(
    ("labels", "heading", "delay", "latency_ms"),
    [
        ("0_a 1_b", "delay", 10, 0.01),
        ("a b", "delay", 10, 10),
        ("a b", "delay", 900, 0.9),
        ("0_a 1_b", "delay_ms", 10, 10),
    ],
)
def test_repetitas_unit_follows_its_set_or_its_heading(write, labels, heading, delay, latency_ms):
    nodes = "".join(f"{label} 0.0 0.0\n" for label in labels.split())
    edges = f"label src dest weight bw {heading}\nup 0 1 1 5 {delay}\ndown 1 0 1 5 {delay}\n"
    path = write(f"NODES 2\nlabel x y\n{nodes}\nEDGES 2\n{edges}")
    assert list(latencies_ms(path).values()) == pytest.approx([latency_ms])
    assert not any(dict(load_topology(str(path))[0].nodes(data="pos")).values())


def test_sndlibs_pixels_give_no_distance(write):
    graph, warnings = load_topology(str(edited(write, "sndlib", "13.40 52.50", "283 248")))
    assert {ms for *_, ms in graph.edges(data="latency_ms")} == {1.0}
    assert "not degrees" in warnings[0]


def test_sndlibs_paths_may_span_lines(write):
    paths = "ADMISSIBLE_PATHS (\n North_South (\n  P_0 ( L1 L2 )\n )\n"
    path = edited(write, "sndlib", "ADMISSIBLE_PATHS (\n", paths)
    assert latencies_ms(path) == latencies_ms(SAMPLES["sndlib"])


@pytest.mark.parametrize("text", ["source target latency_ms\na b 3\nb c 4\n", "Links in 2025\n"])
def test_a_table_is_not_taken_for_rocketfuel(write, text):
    path = write(text + "source\ttarget\tlatency_ms\na\tb\t3\nb\tc\t4\n" * text.startswith("L"))
    assert latencies_ms(path) == {frozenset("ab"): 3, frozenset("bc"): 4}


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("rocketfuel", "CC304 1\n", "CC304\n", "line 6: expected two routers"),
        ("repetita", "EDGES 8", "EDGES 9", "line 8: it announces 9 rows, but 8 follow"),
        ("repetita", "edge_2 1 2", "edge_2 1 4", "line 12: '4' is no position among 4 nodes"),
        ("repetita", "bw delay", "bw dely", "line 9: expected a header with delay"),
        ("repetita", " 310", " soon", "line 14: 'soon' is not a number"),
        ("repetita", " 310", " -310", "not a number of ms from 0 up"),
        ("sndlib", "( Mid South )", "( Mid West )", "line 13: the link ends at 'West'"),
        ("sndlib", "  Mid (", "  North (", "line 6: two nodes have the name 'North'"),
        ("sndlib", "PATHS (\n)", "PATHS (", "the file ends before this section does"),
        ("sndlib", "LINKS (", "OTHER (", "it has no LINKS"),
    ],
)
def test_a_mistake_is_named_with_its_line(write, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_topology(str(edited(write, name, old, new)))


def test_rocketfuels_weights_do_not_pass_for_latencies(write):
    with pytest.raises(InputError, match="routing weights"):
        load_topology(str(write(SAMPLES["rocketfuel"].read_text(), "weights.intra")))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.slow
def test_a_mutated_sample_is_read_or_refused(write, name):
    random, outcomes = Random(1), set()
    pieces = ["", "\n", " ", "(", ")", "#", "-", "nan", "inf", "1e999", "9" * 5000, "EDGES 0", "²"]
    for _ in range(150):
        text = SAMPLES[name].read_text()
        for _ in range(random.randint(1, 3)):
            at = random.randrange(len(text) + 1)
            text = text[:at] + random.choice(pieces) + text[at + random.choice([0, 1, 5, 200]) :]
        try:
            assert all(0 <= ms < 1e15 for ms in latencies_ms(write(text)).values())
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
