"""What a user names wins over a guess, and a guess gives way to what the data say."""

import io
import json

import openpyxl
import pytest
from delay_samples import ROWS, assert_same, read_rows, table

from distkkf.inputs.routes import read_routes
from distkkf.support.errors import InputError

DELAY = {"delay": "Wert"}
ENDS = {"source": "von", "target": "nach"}
ALL = {"time": "wann", **ENDS, **DELAY}


def with_column(heading, *cells, header="time,src,dst,Wert"):
    """The rows, with a further column whose cells take turns."""
    lines = [",".join(map(str, [*row, cells[at % len(cells)]])) for at, row in enumerate(ROWS)]
    return "\n".join([f"{header},{heading}", *lines]) + "\n"


def prometheus(*label_sets, name="probe_rtt_ms"):
    """Each set of labels is a template, with {s} and {d} for the ends."""
    result = [
        {
            "metric": {"__name__": name} | {k: v.format(s=s, d=d) for k, v in labels.items()},
            "values": [[row[0], str(row[3])] for row in ROWS if row[1] == s],
        }
        for labels in label_sets
        for s, d in ("ab", "ba")
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


GERMAN = "wann,von,nach,Wert"
REPLY = "64 bytes from 192.0.2.3: icmp_seq=1 ttl=60 time=7.25 ms"
NAMED = {
    "words like quantities": (with_column("slowest_link", "up-ms", "down-ms"), DELAY),
    "words like two delays": (with_column("kind", "icmp_rtt", "tcp_rtt"), DELAY),
    "words like statistics": (with_column("plan", "max", "avg", "min"), DELAY),
    "a column called metric": (with_column("metric", "latency", "hops"), DELAY),
    "an unknown metric": (
        with_column("metric", "Laufzeit", header="time,src,dst,value"),
        {"delay": "value"},
    ),
    "a type beside a value": (
        with_column("type", "dns", "icmp", header="time,src,dst,value"),
        {"delay": "value"},
    ),
    "a heading like a path": (with_column("rtt > 100", "0"), DELAY),
    "a delay headed like a path": (
        table("time,src,dst,there->back", "{t},{s},{d},{v}"),
        {"delay": "there->back"},
    ),
    "a row of units": (table("time,src,dst,Wert\n,,,us", "{t},{s},{d},{us}"), DELAY),
    "a column of links": (with_column("slowest", "x>y", header="time,host,url,Wert"), DELAY),
    "a URL's path": (with_column("path", "/index", header="time,host,url,Wert"), DELAY),
    "cells like paths": (with_column("x,y", "p->q,q->r", header=GERMAN), ALL),
    "cells like labels": (with_column("tags", "{env: prod}", "none", header=GERMAN), ALL),
    "cells like ping's": (with_column("raw", REPLY, header=GERMAN), ALL),
    "a title like a header": (table(GERMAN, "{t},{s},{d},{v}", "a->b,b->a"), ALL),
    "an end headed unit": (table("time,unit,dst,rtt", "{t},{s},{d},{v}"), {"source": "unit"}),
    "the gateway's label": (
        prometheus({"instance": "gateway", "exported_instance": "{s}", "target": "{d}"}),
        {"source": "exported_instance"},
    ),
    "two labels like targets": (
        prometheus({"instance": "{s}:9374", "dst": "{d}", "dest": "far"}),
        {"target": "dst"},
    ),
    "a phase of another kind": (
        prometheus({"source": "{s}", "target": "{d}", "phase": "Running"}),
        {"delay": "probe_rtt_ms"},
    ),
    "buckets of another metric": (
        prometheus(
            {"source": "{s}", "target": "{d}"},
            {"__name__": "rtt_bucket", "source": "{s}", "target": "{d}", "le": "1"},
        ),
        {"delay": "probe_rtt_ms"},
    ),
    "a field beside Atlas' own": (
        json.dumps(
            [
                {"prb_id": 1, "msm_id": 2, "timestamp": t, "from": s, "dst_addr": d}
                | {"avg": 99, "rtt": delay}
                for t, s, d, delay in ROWS
            ]
        ),
        {"delay": "rtt"},
    ),
}


@pytest.mark.parametrize(("content", "columns"), NAMED.values(), ids=NAMED)
def test_named_columns_win(write, content, columns):
    assert_same(read_rows(write(content), columns=columns), ROWS)


def test_a_named_end_is_no_column_of_quantities(write):
    file = write("time,name,dst,value\n0,dns,b,5\n0,rtt,b,6\n")
    assert len(read_rows(file, columns={"source": "name"})) == 2


@pytest.mark.parametrize(("heading", "delay"), [("stat", "rtt"), ("metric", "value")])
def test_a_named_column_that_does_stack_quantities_gives_only_the_delays(write, heading, delay):
    content = table(f"time,src,dst,{heading},{delay}", "{t},{s},{d},max,99\n{t},{s},{d},avg,{v}")
    assert_same(read_rows(write(content), columns={"delay": delay}), ROWS)


def test_naming_every_column_lets_rows_be_averaged(write):
    file = write(table("time,von,nach,Wert,way", "{t},{s},{d},{v},x\n{t},{s},{d},1,y"))
    with pytest.raises(InputError, match="name all four"):
        read_rows(file, columns=ENDS | DELAY)
    assert len(read_rows(file, warnings := [], columns=ALL | {"time": "time"})) == 2 * len(ROWS)
    assert any("differ in 'way'; such values are averaged" in warning for warning in warnings)


def test_named_columns_choose_the_sheet(write):
    book = openpyxl.Workbook()
    other = table("time,src,dst,rtt", "{t},{s},{d},99\n{t},{s},c,99")
    for text in other, table(GERMAN, "{t},{s},{d},{v}"):
        sheet = book.create_sheet()
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(data := io.BytesIO())
    assert_same(read_rows(write(data.getvalue(), "book.xlsx"), columns=ALL), ROWS)


@pytest.mark.parametrize(
    "content",
    [
        table("time,src,dst,rtt_eu_us", "{t},{s},{d},{v}"),
        table("time,src,dst,latency_us_east", "{t},{s},{d},{v}"),
        table("time,src,dst,rtt,unit", "{t},{s},{d},{v},sales"),
        prometheus({"source": "{s}", "target": "{d}"}, name="latency_us_east"),
    ],
    ids=["last word", "word within", "a department", "a metric"],
)
def test_a_named_unit_wins_over_a_word_like_a_unit(write, content):
    assert_same(read_rows(write(content), unit="ms"), ROWS)


@pytest.mark.parametrize("heading", ["rtt_us", "rtt (us)", "icmp_rtt_seconds"])
def test_a_named_unit_must_agree_with_a_stated_one(write, heading):
    with pytest.raises(InputError, match=r"but delays\.unit says ms"):
        read_rows(write(table(f"time,src,dst,{heading}", "{t},{s},{d},{v}")), unit="ms")


@pytest.mark.parametrize(
    "labels",
    ["src_zone dst_zone", "source_rack target_rack", "fromSite toSite", "pop_src pop_dst",
     "src_pod dst_cluster", "source dst_zone", "src_zone target"],
)  # fmt: skip
@pytest.mark.parametrize("name", ["probe_rtt_ms", "mesh_rtt_ms"])
def test_two_labels_that_name_the_ends_win_over_instance(write, labels, name):
    source, target = labels.split()
    labels = {"instance": "collector:9115", source: "{s}", target: "{d}"}
    assert_same(read_rows(write(prometheus(labels, name=name))), ROWS)


def test_ports_are_no_ends(write):
    labels = {"instance": "{s}:9374", "host": "{d}", "src_port": "1", "dst_port": "2"}
    assert_same(read_rows(write(prometheus(labels, name="mesh_rtt_ms"))), ROWS)


@pytest.mark.parametrize("heading", ["avgrtt", "AvgRTT", "rttavg", "meanlatency", "avgrttms"])
def test_a_heading_may_run_its_words_together(write, heading):
    header = f"timestamp,from_region,to_region,minrtt,{heading},maxrtt"
    assert_same(read_rows(write(table(header, "{t},{s},{d},1,{v},99"))), ROWS)


@pytest.mark.parametrize("key", ["^Z", "^C", "^[[A^[[B", "\x1b[K", "^\\"])
@pytest.mark.parametrize(
    ("head", "reply"),
    [
        (
            "PING c (192.0.2.3) 56(84) bytes of data.\n",
            "64 bytes from 192.0.2.3: icmp_seq={0} ttl=60 time={0}.5 ms\n",
        ),
        ("", "c : [{0}], 64 bytes, {0}.5 ms (2.5 avg, 0% loss)\n"),
    ],
    ids=["ping", "fping"],
)
def test_a_key_that_the_terminal_echoed_costs_no_reply(write, key, head, reply):
    log = head + reply.format(1) + key + reply.format(2) + reply.format(3) + key + "\n"
    assert read_rows(write(log, "d.log")) == [(k, "d", "c", k + 0.5) for k in (1, 2, 3)]


@pytest.mark.parametrize(
    "content",
    [
        "source,target,path,hops\na,c,a>b>c,2\n",
        "source,source_ip,target,links\na,192.0.2.1,c,a>b>c\n",
    ],
)
def test_a_routes_own_column_wins(write, content):
    assert read_routes(write(content), []) == {("a", "c"): ["a>b", "b>c"]}
