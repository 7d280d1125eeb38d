import pickle

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from distkkf.inputs import table
from distkkf.inputs.load import load_network
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError

WIDE = "slot,a->b,b->a\n0,1.5,2\n1,,-0.25\n2,1200.5,4\n"
EXPECTED = [[1.5, 2], [nan, -0.25], [1200.5, 4]]


def long(*times, header="time,source,target,delay"):
    t0, t1, t2 = times
    return f"{header}\n{t2},b,a,4\n{t0},a,b,1.5\n{t1},b,a,-0.25\n{t2},a,b,1200.5\n{t0},b,a,2\n"


@pytest.fixture
def read(write):
    return lambda content, **settings: load_network(
        None, None, write(content), DelaySettings(**settings)
    )


ORDINARY = {
    "clean": WIDE,
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": WIDE.encode("utf-16-be"),
    "crlf and blank rows": WIDE.replace("\n", "\r\n\r\n"),
    "cr": WIDE.replace("\n", "\r"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands commas": WIDE.replace("1200.5", '"1,200.5"'),
    "separator line": "sep=;\n" + WIDE.replace(",", ";"),
    "trailing separators": WIDE.replace("\n", ",\n") + ",,,\n",
    "spaces and arrows": WIDE.replace("a->b", " a → b ").replace("slot", "SLOT"),
    "aligned with spaces": WIDE.replace(",,", ",*,").replace(",", "   "),
    "columns reversed": "b->a,a->b,slot\n2,1.5,0\n-0.25,*,1\n4,1200.5,2\n",
    "no time column": "a->b,b->a\n1.5,2\nNaN,-0.25\n1200.5,4\n",
    "index column": WIDE.replace("slot", ""),
    "seconds in header": "t,a->b (s),b->a [ms]\n0,.0015,2\n1,NA,-0.25\n2,1.2005,4\n",
    "units in cells": "t,a->b,b->a\n0,1500 µs,2ms\n1,Inf,−0.25 ms\n2,1.2005 s,4 ms\n",
    "long": long(0, 1, 2),
    "synonyms": long(10, 20, 30, header="Timestamp, Src Host, DST, RTT (ms)"),
    "epoch ms": long(1709287200000, 1709287260000, 1709287320000),
    "zones": long("2024-03-01T10:00Z", "2024-03-01T11:01+01:00", "2024-03-01 05:02-05:00"),
    "day first": long("31/01/2024 23:59", "01/02/2024 00:00", "01/02/2024 00:01"),
    "month first": long("1/31/2024 11:59 PM", "2/1/2024 12:00 AM", "2/1/2024 12:01 AM"),
    "dotted dates": long("01.02.2024", "02.02.2024", "03.02.2024"),
    "month names": long("28 Feb 2024", "29 Feb 2024", "1 Mar 2024"),
    "compact dates": long(20240131235900, 20240201000000, 20240201000100),
    "date and time apart": long(
        "2024-03-01,23:59", "2024-03-02,00:00", "2024-03-02,00:01", header="date,time,src,dst,owd"
    ),
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(read, content):
    inputs = read(content)
    assert inputs.network.path_names == ["a->b", "b->a"]
    assert_allclose(inputs.delays_ms, EXPECTED, rtol=1e-15)
    assert inputs.warnings == []
    assert "2 paths, 3 slots, 16.7 % missing" in inputs.notes[-1]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Delays a->b\n\n" + WIDE, "skipped above the header: 'Delays a->b'"),
        (WIDE + "Total,1202,5.75\n", "line 5: skipped 1 summary row"),
        (WIDE.replace("\n1,", "\nslot,a->b,b->a\n1,"), "line 3: skipped 1 row"),
        (WIDE.replace("\n0,", "\n,ms,ms\n0,"), "line 2: read this row as the columns' units"),
        (WIDE.replace(",,", ",#DIV/0!,"), "line 3: took '#DIV/0!' as missing"),
        (WIDE.replace("0,1.5,2", "0,1,2\n0,2,"), "line 2: averaged 2 measurements"),
        (long(0, 1, 2).replace("1,b,a", "1,B,a"), "took 'B' for 'b'"),
        (long(0, 1, 2) + "0,a,a,0.1\n", "dropped 1 path from a host to itself"),
        (long(0.2, 59.1, 120.9), "irregular times were binned"),
        (long(45352.5, 45352.500694, 45352.501389), "spreadsheet dates"),
    ],
)
def test_what_is_mended_is_said(read, content, warning):
    inputs = read(content)
    assert_array_equal(inputs.delays_ms, EXPECTED)
    assert any(warning in text for text in inputs.warnings), inputs.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("slot,a->b\n", "line 1: no rows below the header"),
        ("time,source,delay\n0,a,1\n", "line 1: expected a header"),
        ("slot,a->b\n0,1\n1,1,5\n", "line 3: 3 cells, but the header has 2"),
        ("slot,a->b\n0,1\n1,fast\n", "line 3: 'fast' under 'a->b' is not a number"),
        ("slot,a->b\n0,1_0\n", "line 2: '1_0' under 'a->b' is not a number"),
        ('slot,a->b\n0,"1,234"\n', "line 2: .* decimal comma or a thousands mark"),
        ("slot;a->b\n0;1,5\n1;2,5\n2;1.5\n", "line 4: .* another decimal mark"),
        ('slot,a->b\n0,"1\n1,2\n2,3\n', "line 2: a quotation mark is not closed"),
        ("slot,a->b,a->b\n0,1,2\n", "more than one column for 'a->b'"),
        ("time,src,dst,rtt,latency\n0,a,b,1,2\n", "could each be the delay column"),
        ("t,a->b (s),b->a\n0,1,2\n", "a delay has no unit while others have one"),
        ("slot,a->b\n0,1\n1,1e308\n", "line 3: 1e.308 is no delay"),
        ("slot,a->b\n0,\n", "every delay is missing"),
        (long("01/02/2024", "02/02/2024", "03/02/2024"), "line 3: .* day or the month first"),
        (long("2024-03-01T10:00", "2024-03-01T10:01Z", "2024-03-01T10:02"), "line 4: .* zone"),
        ("time,a->b\n23:59,1\n00:00,2\n", "line 3: the clock seems to pass midnight"),
        ("slot,a->b\n0,1\n1,1\n99999999999,1\n", "line 4: .* exceed the limit"),
        (pickle.dumps([1.0]), "a pickle, not text"),
    ],
)
def test_an_ambiguous_or_broken_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=rf"input\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Zürich", "cp1252"), ("Москва", "cp1251"), ("深圳", "gbk"), ("서울", "cp949")],
)
def test_a_code_page_is_guessed_aloud(read, name, encoding):
    inputs = read(f"slot,{name}->b\n0,1\n".encode(encoding))
    assert inputs.network.agents == (name,)
    assert "line 1: not UTF-8" in inputs.warnings[0]


def test_a_marker_is_kept_with_a_warning_until_it_is_named(read):
    content = "slot,a->b\n0,2\n1,-1\n2,n.a.\n"
    kept = read(content, missing=("N.A.",))
    assert_array_equal(kept.delays_ms[:, 0], [2, -1, nan])
    assert "line 3: -1 occurs 1 time" in kept.warnings[0]
    named = read(content, missing=(-1, "n.a."), unit="s")
    assert_array_equal(named.delays_ms[:, 0], [2000, nan, nan])
    assert named.warnings == []


def test_the_unit_setting_may_not_contradict_the_file(read):
    with pytest.raises(InputError, match=r"the unit here is us, but delays\.unit says ms"):
        read("time,src,dst,latency_us\n0,a,b,5\n", unit="ms")


def test_a_unit_column_scales_each_row(read):
    inputs = read("time,path,delay,unit\n0,a->b,5,ms\n1,a->b,0.5,s\n")
    assert_array_equal(inputs.delays_ms[:, 0], [5, 500])


def test_the_end_of_a_host_name_is_not_a_unit(read):
    inputs = read("slot,eu->aws_us,eu->Boston (US),aws_us->eu\n0,1,2,3\n")
    assert_array_equal(inputs.delays_ms, [[3, 2, 1]])


def test_a_gap_in_time_stays_a_gap(read):
    inputs = read("time,a->b\n0,1\n60,2\n120,3\n300,4\n")
    assert_array_equal(inputs.delays_ms[:, 0], [1, 2, 3, nan, nan, 4])
    assert "line 5: 2 slots without a row" in inputs.warnings[0]


def test_bins_lie_on_multiples_of_their_length(read):
    inputs = read("time,a->b\n63,1\n119,3\n121,5\n", bin_s=60)
    assert_array_equal(inputs.delays_ms[:, 0], [2, 5])


@pytest.mark.parametrize("interval_s", [60, 10.37])
def test_jittered_rounds_of_probes_keep_their_slots(read, interval_s):
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, (1000, 4))
    rows = [
        f"{1.7e9 + interval_s * (slot + jitter[slot, path] + path / 20)},a,h{path},{slot + 1}"
        for slot, path in np.ndindex(jitter.shape)
    ]
    inputs = read("\n".join(["time,src,dst,delay", *rows]))
    assert_array_equal(inputs.delays_ms, np.arange(1, 1001)[:, None] * np.ones(4))


def test_control_characters_reach_neither_names_nor_messages(read):
    inputs = read("slot,\x1b[31ma\x07->b,\x1b]0;x\n0,1,2\n")
    assert inputs.network.path_names == ["a->b"]
    assert inputs.warnings
    assert all(map(str.isprintable, inputs.warnings))


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_TABLE_MB * 10**6 + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load_network(None, None, tmp_path / "huge.csv")


@pytest.mark.parametrize("slots", [100, 3000])
def test_sparse_probes_with_late_replies_keep_their_round_interval(read, slots):
    random = np.random.default_rng(1)
    probed = random.random((slots, 2)) < 0.3
    probed[[0, -1]] = True
    rows = [
        f"{1709287200 + 60 * slot + random.uniform(0, 0.002):.6f},a,{'bc'[path]},{slot + 1}"
        for slot, path in np.argwhere(probed)
    ]
    inputs = read("\n".join(["time,source,target,delay", *rows, ""]))
    assert inputs.notes[-1].endswith("a slot every 60 s)")
    assert_array_equal(inputs.delays_ms, np.where(probed, np.arange(slots)[:, None] + 1, nan))
