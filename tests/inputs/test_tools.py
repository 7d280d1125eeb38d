"""The tools' formats beyond their samples: other versions and options, and what is refused."""

import json

import pytest
from delay_samples import assert_same, expected_rows, input_of, read_rows

from distkkf.inputs.load import load_network
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError

T0 = 1_709_287_200


def lines(*objects):
    return "\n".join(map(json.dumps, objects))


def atlas(**fields):
    ends = {"from": "192.0.2.1", "dst_addr": "192.0.2.2", "prb_id": 7, "msm_id": 1}
    return ends | {"type": "ping", "timestamp": T0, "avg": 5.0, "min": 4.0} | fields


def prometheus(*series, kind="matrix"):
    key = "values" if kind == "matrix" else "value"
    result = [
        {"metric": labels, key: [[T0, value]] if kind == "matrix" else [T0, value]}
        for labels, value in series
    ]
    return json.dumps(
        {"status": "success", "data": {"resultType": kind, "result": result}}, indent=1
    )


def run(kind="rtt", result=None, **spec):
    return {
        "test": {"type": kind, "spec": {"dest": "b"} | spec},
        "schedule": {"start": "2024-03-01T11:00:00+01:00"},
        "participants": ["a"],
        "result": result or {"succeeded": True, "mean": "PT0.005S"},
    }


def telegraf(name="ping", fields=None, **tags):
    fields = fields or {"average_response_ms": 5, "maximum_response_ms": 9}
    return {"fields": fields, "name": name, "tags": {"host": "a"} | tags, "timestamp": T0}


ICMP = {"__name__": "probe_icmp_duration_seconds", "phase": "rtt", "instance": "b"}
FLUX = ",result,table,_time,_value,_field,host,url\n"
PING = "PING b (192.0.2.2) 56(84) bytes of data.\n"
REPLY = "64 bytes from b (192.0.2.2): icmp_seq=1 ttl=60 time=5.00 ms\n"
MTR = "Mtr_Version,Start_Time,Status,Host,Hop,Ip,Asn,Loss%,Snt, ,Last,Avg,\n"


def hop(number, ip, avg, host="b", time=T0):
    return f"MTR.0.95,{time},OK,{host},{number},{ip},AS1,0.00,10,0,9.00,{avg}\n"


# Each holds one measurement: 5 ms from a to b, at T0.
READ = {
    "plain JSON": json.dumps({"data": [{"ts": T0, "src": "a", "dst": "b", "rtt": {"avg": 5}}]}),
    "fenced JSON": f"```json\n{lines(run())}\n```\n",
    "instant query": prometheus((ICMP | {"source": "a"}, "0.005"), kind="vector"),
    "ping_exporter": prometheus(
        *(
            ({"__name__": name, "instance": "a:9427", "target": "b", "ip": "192.0.2.2"}, value)
            for name, value in [
                ("ping_rtt_best_seconds", "0.004"),
                ("ping_rtt_mean_seconds", "0.005"),
                ("ping_rtt_std_deviation_seconds", "0.001"),
                ("ping_loss_ratio", "0"),
            ]
        )
    ),
    "blackbox with host": prometheus(
        (ICMP | {"host": "a"}, "0.005"), ({"__name__": "probe_success", "instance": "b"}, "1")
    ),
    "formatted series": 'Time,"x_seconds{source=""a"", target=""b""}"\n2024-03-01 10:00:00,5 ms',
    "Influx series in Grafana": f'Time,"ping.mean {{host: a, url: b}}"\n{T0}000,5',
    "labelled rows": f'Series;Time;Value\n"rtt_ms{{src=""a"",dst=""b""}}";{T0};5',
    "labels as fields": f"Time,instance,phase,source,Value\n{T0},b,setup,a,1\n{T0},b,rtt,a,5",
    "Flux with no annotations": f"{FLUX},_result,0,2024-03-01T10:00:00Z,5,average_response_ms,a,b",
    "Flux with defaults": f"#default,_result,,,,,a,\n{FLUX},,0,2024-03-01T10:00:00Z,5,rtt,,b",
    "Telegraf's other inputs": (
        f"cpu,host=a,cpu=0 usage_idle=99 {T0}\n"
        f'http_response,host=a,server=c response_time=0.2,text="x, y=\\"z\\"" {T0}\n'
        f"ping,host=a,url=b average_response_ms=5i,maximum_response_ms=9i {T0}\n"
    ),
    "pScheduler with no source": lines(run("throughput"), run()),
    "pScheduler in an envelope": lines({"attempts": 0, "result": run()}),
    "ping with -D": f"{PING}[{T0}.000000] {REPLY}",
    "ping through ts": f"2024-03-01 09:59:59 {PING}2024-03-01 10:00:00 {REPLY}",
    "ping6": (
        "PING b(b.example (2001:db8::2)) 56 data bytes\n"
        f"[{T0}.0] 64 bytes from b.example (2001:db8::2): icmp_seq=1 ttl=60 time=5 ms\n"
        f"[{T0}.1] 64 bytes from 2001:db8::9: icmp_seq=1 ttl=60 time=9 ms\n"
    ),
    "fping with ISO times": (
        "[2024-03-01T11:00:00+0100] b    : [0], 84 bytes, 5.00 ms (5.00 avg, 0% loss)\n"
        "b : duplicate for [0], 84 bytes, 9.00 ms\n\nb : 5.00\n"
    ),
    "mtr answered twice": MTR + hop(1, "r", 1) + hop(2, "b", 5) + hop(3, "b", 90),
    "mtr answered twice, with -n": MTR + hop(1, "192.0.2.2", 5) + hop(2, "192.0.2.2", 90),
    "a gateway's instance": prometheus(
        ({"__name__": "rtt_ms", "instance": "gw:9091", "exported_instance": "a", "dst": "b"}, "5")
    ),
    "federated blackbox": prometheus(
        (ICMP | {"source": "a", "instance": "gw:9090", "exported_instance": "b"}, "0.005")
    ),
    "Telegraf through a relay": prometheus(
        (
            {"__name__": "ping_average_response_ms", "instance": "r:9273", "host": "a", "url": "b"},
            "5",
        )
    ),
    "statistics in a label": prometheus(
        *(
            ({"__name__": "ping_rtt_seconds", "src": "a", "dst": "b", "type": kind}, value)
            for kind, value in [("best", "0.004"), ("mean", "0.005"), ("std_dev", "0.001")]
        ),
        ({"__name__": "ping_loss_ratio", "src": "a", "dst": "b"}, "0"),
    ),
    "Grafana's spaces": f'Time,"ping.mean {{ host: a, url: b }}"\n{T0}000,5',
    "InfluxQL": f'name,tags,time,mean\nping,"dc=x\\,y,host=a,url=b",{T0}000000000,5\n',
    "Telegraf's JSON": lines(telegraf("cpu", {"usage_idle": 9}), telegraf(url="b")),
    "Telegraf's batch": json.dumps({"metrics": [telegraf(url="b")]}, indent=1),
    "halfping": lines(
        run("latency", {"histogram-latency": {"4.5": 2, "5.5": 2}}, **{"bucket-width": 0.5})
        | {"tool": {"name": "halfping"}}
    ),
    "mtr with -b": MTR + hop(1, "r", 1) + hop(2, "b (192.0.2.2)", 5),
    "mtr with -n": MTR + hop(1, "192.0.2.9", 1) + hop(2, "192.0.2.2", 5),
    "mtr stopped by a router": MTR + hop(1, "b", 5) + MTR + hop(1, "r", 3000, time=T0 + 60),
}


@pytest.mark.parametrize("content", READ.values(), ids=READ)
def test_a_variety_is_read(write, content):
    assert_same(read_rows(write(content, "a.log")), [(T0, "a", "b", 5)])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1}\n{"a": ', "line 2: not valid JSON: it is cut short"),
        ('[{"a": 1}, {"a": 2}', "not valid JSON: it is cut short"),
        ("[[1, 2]]", "something else than objects"),
        ('{"name": "x", "size": 3}', "expected a header with a delay column"),
        (lines(atlas(), atlas(type="dns")), "line 2: the type 'dns' has no delay"),
        (lines(atlas(result=[3])), "line 1: this is not shaped like a RIPE Atlas result"),
        ('{"status": "error", "errorType": "x", "error": "bad"}', "the query failed: 'bad'"),
        (prometheus(), "it holds no measurement"),
        (prometheus((ICMP, "1")), "with a source column.*delays.file_pattern"),
        (prometheus((ICMP | {"phase": "tls"}, "1")), "none of the phases 'tls'"),
        (prometheus(({"__name__": "rtt_seconds_sum", "src": "a", "dst": "b"}, "1")), "counters"),
        (prometheus(({"le": "0.1", "src": "a", "dst": "b"}, "1")), "buckets of a histogram"),
        (prometheus(({"instance": "a", "host": "b"}, "1")), "could each be the source"),
        (
            prometheus(*((ICMP | {"source": "a", "size": size}, size) for size in "12")),
            "series 2: 'a->b' has two values at one time, which differ in 'size'",
        ),
        (f"{FLUX},,0,{T0},5,rtt,a,b\n\n,error,reference\n,out of memory,1", "query failed: 'out"),
        (f"{FLUX},,0,{T0},5,rtt,a", "line 2: 7 cells, but the header has 8"),
        ("ping,host=a,url=b rtt=5", "line 1: this point has no time"),
        (lines(run(), run("latency")), "line 2: one-way and round-trip tests are mixed"),
        (lines(run("latency", reverse=True)), "direction"),
        ('[{"ts": 1, "val": {"5.0": 3}}]', "esmond's points name no hosts"),
        (PING + REPLY + REPLY, "line 3: the probes' numbers start again.*ping -D"),
        (PING + "rtt min/avg/max/mdev = 4.0/5.0/6.0/0.3 ms", "run ping without -q"),
        ("Pinging b [192.0.2.2] with 32 bytes of data:\nRequest timed out.", "Windows' ping"),
        ("Antwort von 192.0.2.2: Bytes=32 Zeit<1ms TTL=57\n", "Windows' ping"),
        ("HOST: a  Loss% Snt Last Avg\n  1.|-- b  0.0% 10 1.0 1.0\n", "text report.*mtr --csv"),
        ('{"report": {"mtr": {"src": "a"}, "hubs": [{"Avg": 5}]}}', "JSON or XML.*mtr --csv"),
        ("b is alive (5.0 ms)\nc is unreachable\n", "use fping -D -l"),
        (f"name: ping\ntags: host=a, url=b\ntime mean\n---- ----\n{T0} 5\n", "ask for CSV"),
        (REPLY, "line 1: a reply comes before"),
        ("b : xmt/rcv/%loss = 3/3/0%, min/avg/max = 1/2/3", "hold no single delays"),
        (MTR + hop(1, "192.0.2.9", 1, "192.0.2.2"), "no hop is named like '192.0.2.2'"),
        ("to\\from,a,b\na,,1\nb,2,", "may say that the rows are the targets"),
        (hop(1, "b", 5) + MTR + hop(1, "b", 6), "line 2: a report comes before"),
        ("loss,a,b\na,,1\nb,2,", "not of delays"),
        ("0 1 2\n1 0 2", "a square matrix, but found rows of 3 numbers"),
        ("11,12\n13,14", "diagonal"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(write, content, cause):
    with pytest.raises(InputError, match=rf"a\.log.*{cause}"):
        read_rows(write(content, "a.log"))


def test_probes_with_no_times_are_numbered(write):
    bsd = "PING b (192.0.2.2): 56 data bytes\nRequest timeout for icmp_seq 0\n" + REPLY
    assert read_rows(write(bsd, "a_to_b.txt")) == [(1, "a", "b", 5)]
    runs = "b : 1 -\nc : 2 3\nc : 4 5\nb : - 6\n"
    assert [row[::3] for row in read_rows(write(runs, "a.txt"))] == [
        *((0, 1), (0, 2), (1, 3)),
        *((2, 4), (3, 6), (3, 5)),
    ]


@pytest.mark.parametrize(
    ("series", "sources"),
    [
        ([("r:1", "a", "b"), ("r:1", "b", "a")], ["a", "b"]),  # through a relay
        ([("r:1", "a", "x"), ("r:1", "b", "x")], ["a", "b"]),
        ([("p:1", "a", "b"), ("q:1", "b", "a")], ["a", "b"]),  # in pods
        ([("a:1", "x", "x"), ("a:1", "y", "y")], ["a:1", "a:1"]),  # the target again
        ([("a:1", "x", "1"), ("a:1", "y", "2"), ("b:1", "x", "1")], ["a:1", "a:1", "b:1"]),
        ([("r:1", "x", "1"), ("r:1", "y", "2")], None),
    ],
)
def test_the_instance_is_the_source_unless_another_label_is(write, series, sources):
    labels = [dict(zip(("instance", "host", "target"), each, strict=True)) for each in series]
    file = write(prometheus(*((each, "5") for each in labels)))
    if sources:
        assert [row[1] for row in read_rows(file)] == sources
    else:
        with pytest.raises(InputError, match="source"):
            read_rows(file)
        assert [row[1] for row in read_rows(file, columns={"source": "host"})] == ["x", "y"]


def test_atlas_results_that_lack_an_end(write):
    results = [atlas(), atlas(timestamp=T0 + 1, **{"from": ""}), atlas(dst_addr=None, avg=-1)]
    rows = read_rows(write(lines(*results)), warnings := [])
    assert rows == [(T0 + k, "192.0.2.1", "192.0.2.2", 5) for k in (0, 1)]
    assert "line 3: skipped 1 result" in warnings[0]


def test_atlas_probes_behind_one_address_can_be_told_apart(write):
    file = write(lines(atlas(), atlas(prb_id=8)))
    read_rows(file, warnings := [])
    assert "prb_id" in warnings[0]
    rows = read_rows(file, columns={"source": "prb_id", "delay": "min"})
    assert [row[1::2] for row in rows] == [("7", 4), ("8", 4)]


@pytest.mark.parametrize(
    ("name", "columns", "first"),
    [
        ("influx-annotated", {"delay": "maximum_response_ms"}, ("a.example", "b.example", 14.342)),
        (
            "influx-line-protocol",
            {"delay": "minimum_response_ms"},
            ("a.example", "b.example", 13.048),
        ),
        ("pscheduler-rtt", {"delay": "result.min"}, ("a.example", "b.example", 12.455)),
        ("mtr-csv", {"delay": "Best"}, ("a.example", "b.example", 12.92)),
        (
            "esmond-histograms",
            {"source": "source", "target": "destination"},
            ("192.0.2.1", "192.0.2.2", 12.377718),
        ),
        ("prometheus-smokeping", {"target": "ip"}, ("a.example", "192.0.2.2", 0.012934)),
    ],
)
def test_columns_name_labels_tags_and_fields(name, columns, first):
    rows = read_rows(input_of(name), columns=columns)
    assert len(rows) == len(expected_rows(name))
    assert rows[0][1:] == pytest.approx(first)


def test_a_matrix_may_have_a_title_a_unit_and_totals(write):
    content = "Report\nfrom/to (us);x;y;z;Mean\nx;-;5000;0;1\ny;6000;-;;1\nz;;;;\nTotal;1;1;1;1"
    rows = read_rows(write(content, "rtt_20240301_1000.csv"))
    assert rows == [(T0, "x", "y", 5), (T0, "y", "x", 6)]


def test_a_target_that_never_answers_stays_a_path(write):
    log = f"[{T0}.0] b : [0], 64 bytes, 5.0 ms\n[{T0}.5] c : [0], timed out (NaN avg, 100% loss)\n"
    inputs = load_network(None, None, write(log, "a.log"), DelaySettings(bin_s=60))
    assert inputs.network.path_names == ["a->b", "a->c"]
