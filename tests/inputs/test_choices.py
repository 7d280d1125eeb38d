"""Which column, unit, host and time a table is taken to mean, and when that is refused."""

from datetime import datetime

import pytest
from delay_samples import IN_SECONDS, ROWS, T0, assert_same, input_of, read_rows, table

from distkkf.inputs.load import load_network
from distkkf.inputs.read import read_records
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError


def wide(*headings):
    """Each heading with the delays of a->b or b->a, or with a constant."""
    names, kinds = zip(*headings, strict=True)
    rows = [
        [T0 + 60 * t, *({"ab": 10 + 3 * t, "ba": 11 + 3 * t}.get(kind, kind) for kind in kinds)]
        for t in range(3)
    ]
    return "\n".join(";".join(map(str, row)) for row in [["Time", *names], *rows])


READ = {
    "latitude with longitude": table("ts,src,dst,lat,lon,avg", "{t},{s},{d},52.{n},4.9,{v}"),
    "lat as latency": table("ts,src,dst,lat", "{t},{s},{d},{v}"),
    "mean among extremes": table("ts,src,dst,min,median,avg,max", "{t},{s},{d},1,2,{v},99"),
    "described": table("ts,src,dst,icmp_rtt,rtt_max,jitter_ms", "{t},{s},{d},{v},99,1"),
    "unit within": table("ts,src,dst,rtt_us_mean,loss", "{t},{s},{d},{us},0"),
    "bounds of a query": table(
        "_start,_stop,_time,host,target,rtt",
        "2024-03-01T09:00:00Z,2024-03-02T09:00:00Z,{t},{s},{d},{v}",
    ),
    "bounds as from and to": table(
        "from,to,time,src,dst,rtt", "2024-03-01 09:00,2024-03-01 11:00,{t},{s},{d},{v}"
    ),
    "step as a length": table("step,timestamp,from,to,rtt", "60,{t},{s},{d},{v}"),
    "time as something else": table("time,ts,src,dst,avg", "2004,{t},{s},{d},{v}"),
    "host as target": table("time,probe,host,rtt", "{t},{s},{d},{v}"),
    "host as source": table("time,host,url,rtt", "{t},{s},{d},{v}"),
    "names beside addresses": table("time,source,dst_ip,dst_name,rtt", "{t},{s},ip-{d},{d},{v}"),
    "a label of one's own": table("time,vantage,target,rtt", "{t},{s},{d},{v}"),
    "stacked quantities": table(
        "time,src,dst,metric,value", "{t},{s},{d},loss,0\n{t},{s},{d},rtt,{v}"
    ),
    "stacked under a unit": table(
        "time,src,dst,metric,ms", "{t},{s},{d},drops,0\n{t},{s},{d},rtt,{v}"
    ),
    "stacked statistics": table("time,src,dst,stat,rtt", "{t},{s},{d},max,99\n{t},{s},{d},avg,{v}"),
    "an outcome is no quantity": table(
        "time,src,dst,status,rtt", "{t},{s},{d},success,{v}\n{t},{s},{d},timeout,"
    ),
    "ping's time": table("date,src,dst,ttl,Time (ms)", "{t},{s},{d},57,{v}"),
    "stacked legends": table("Series,Time,Value", "{s} -> {d} loss,{t},0\n{s} -> {d} rtt,{t},{v}"),
    "port of the source": table("time,src,dst,rtt", "{t},{s}:9374,{d},{v}"),
    "ports of both": table("time,src,dst,rtt", "{t},{s}:9374,{d}:9115,{v}"),
    "unit in a title": table("time,src,dst,rtt", "{t},{s},{d},{us}", "Round-trip time (µs)"),
    "unit in words": table("time,src,dst,rtt", "{t},{s},{d},{us}", "# every 60 s, in microseconds"),
    "unit as a setting": table("time,src,dst,rtt", "{t},{s},{d},{us}", "Unit,us"),
    "title about time": table(
        "time,src,dst,rtt", "{t},{s},{d},{v}", "Time in seconds; sites in us-east"
    ),
    "heading over title": table("time,src,dst,rtt_ms", "{t},{s},{d},{v}", "Export (s)"),
    "quantity after": wide(("a -> b loss", 5), ("a -> b rtt", "ab"), ("b -> a rtt", "ba")),
    "an unknown word after each": wide(("a -> b ICMP", "ab"), ("b -> a ICMP", "ba")),
    "quantity before": wide(("RTT: a -> b", "ab"), ("RTT: b -> a", "ba"), ("Jitter: a -> b", 1)),
    "quantity joined": wide(("a->b_avg", "ab"), ("b->a_avg", "ba"), ("a->b_max", 99)),
    "quantity in brackets": wide(("a->b", "ab"), ("b->a", "ba"), ("a->b (loss %)", 0)),
    "quantity and unit": wide(("a->b rtt (ms)", "ab"), ("b->a rtt (ms)", "ba"), ("a->b drops", 0)),
    "quantity in a tuple": wide(
        ("('loss', 'a', 'b')", 0), ("('rtt', 'a', 'b')", "ab"), ("('rtt', 'b', 'a')", "ba")
    ),
}


@pytest.mark.parametrize("content", READ.values(), ids=READ)
def test_the_right_columns_are_taken(write, content):
    assert_same(read_rows(write(content)), ROWS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("ts,src,dst,lat,lon", "{t},{s},{d},5{n},4"), "a delay column.*delays.columns.delay"),
        (table("ts,src,dst,lat,foo", "{t},{s},{d},52.4,{v}"), "'lat' looks like the latitude"),
        (table("ts,src,dst,lat,avg", "{t},{s},{d},5{n},{v}"), "'lat', 'avg' could each be"),
        (table("ts,src,dst,ping,avg", "{t},{s},{d},{n},{v}"), "'ping', 'avg' could each be"),
        (table("ts,src,dst,min,max", "{t},{s},{d},1,{v}"), "'min', 'max' could each be"),
        (table("ts,src,dst,jitter_ms", "{t},{s},{d},{v}"), "a delay column"),
        (table("ts,src,rtt", "{t},{s},{v}"), "with a target column, but found 'ts', 'src', 'rtt'"),
        (table("ts,rtt", "{t},{v}"), "a source and a target column.*delays.file_pattern"),
        (table("src,dst,rtt", "{s},{d},{v}"), "with a time column"),
        (table("step,src,dst,rtt", "60,{s},{d},{v}"), "'step' never changes"),
        (table("ts,host,instance,rtt", "{t},{s},{d},{v}"), "could each be the source"),
        (table("ts,host,ip,rtt", "{t},{s},ip-{s},{v}"), "with a source and a target column"),
        (table("ts,probe,host,target,rtt", "{t},icmp,{s},{d},{v}"), "'probe', 'host' could each"),
        (table("ts,src,dst,metric,value", "{t},{s},{d},loss,{v}"), "none of 'loss' is known"),
        (table("ts,src,dst,tos,value", "{t},{s},{d},0,{v}\n{t},{s},{d},8,1"), "differ in 'tos'"),
        (table("ts,src,dst,hop,rtt", "{t},{s},{d},1,1\n{t},{s},{d},2,{v}"), "differ in 'hop'"),
        (table("ts,src,dst,ttl,rtt", "{t},{s},{d},1,1\n{t},{s},{d},2,{v}"), "differ in 'ttl'"),
        (table("ts,src,dst,af,rtt", "{t},{s},{d},v4,1\n{t},{s},{d},v6,{v}"), "differ in 'af'"),
        (table("ts,src,dst,metric,ms", "{t},{s},{d},jitter,{v}"), "none of 'jitter' is known"),
        (table("ts,src,dst,time_ms", "{t},{s},{d},{n}00000"), "a delay column"),
        (table("ts,src,dst,rtt", "{t},{s},{d},{v}", "In seconds\nRTT (us)"), "different units"),
        (table("ts,src,dst,rtt", "1.70929E+09,{s},{d},{v}"), "a spreadsheet has rounded"),
        (wide(("a -> b loss", 5), ("b -> a loss", 0)), "none of 'loss' is known as a delay"),
        (wide(("a->b 1", 5), ("a->b 2", 0), ("b->a 1", 5)), "none of '1', '2' is known"),
        (wide(("a -> b rtt", 5), ("a -> b latency", 6)), "'rtt', 'latency' could each be"),
        ("time,a->b\n2024-03-01 10:00 CST,1\n", "line 2: .*CST is the name of several"),
        ("time,a->b\n2024-10-27 02:30 Europe/Berlin,1\n", "show this hour twice"),
        ("time,a->b\n2024-03-31 02:30 Europe/Berlin,1\n", "Europe/Berlin skip this hour"),
    ],
)
def test_a_doubt_is_refused(write, content, cause):
    with pytest.raises(InputError, match=rf"input\.csv, .*{cause}"):
        read_rows(write(content))


def test_columns_settle_what_cannot_be_recognised(write):
    file = write(table("wann;von;nach;rtt;Wert", "{t};{s};{d};1;{v}", "Bericht"))
    columns = {"time": "wann", "source": "von", "target": "NACH", "delay": "Wert"}
    assert_same(read_rows(file, columns=columns), ROWS)
    with pytest.raises(InputError, match=r"columns\.delay is 'Wrt'.*did you mean 'Wert'"):
        read_rows(file, columns=columns | {"delay": "Wrt"})
    two = write(wide(("a->b eins", "ab"), ("b->a eins", "ba"), ("a->b zwei", 1)))
    assert_same(read_rows(two, columns={"delay": "eins"}), ROWS)


def test_probes_that_differ_only_in_their_number_are_all_taken(write):
    content = table(
        "ts,src,dst,icmp_seq,ttl,jitter,rtt", "{t},{s},{d},1,57,0,1\n{t},{s},{d},2,57,1,{v}"
    )
    assert len(read_rows(write(content))) == 2 * len(ROWS)


def test_a_statistic_may_be_named(write):
    rows = read_rows(write(READ["stacked statistics"]), columns={"delay": "max"})
    assert [row[3] for row in rows] == [99] * len(ROWS)


@pytest.mark.parametrize(
    ("content", "hosts"),
    [
        ("slot,src,dst,rtt\n0,1,2.0,5\n0,2,1.0,5\n", {"1", "2"}),
        ("slot,1.0->2,2.0->1\n0,5,5\n", {"1", "2"}),
        ("slot,1.0->1,1.1->1\n0,5,5\n", {"1", "1.0", "1.1"}),
    ],
)
def test_a_hosts_number_may_be_written_as_a_float(write, content, hosts):
    assert {host for row in read_rows(write(content)) for host in row[1:3]} == hosts


@pytest.mark.parametrize(
    ("cells", "times_s"),
    [
        (("2024030123", "2024030200"), (13 * 3600, 14 * 3600)),
        (("2024030110.0", "2024030111.0"), (0, 3600)),
        (("20240301100000250", "20240301100100000"), (0.25, 60)),
        (("2024030123", "2024030183"), (2024030123 - T0, 2024030183 - T0)),  # no hour 83
    ],
)
def test_a_time_may_be_all_digits(write, cells, times_s):
    rows = read_rows(write("time,a->b\n" + "".join(f"{cell},5\n" for cell in cells)))
    assert tuple(row[0] - T0 for row in rows) == times_s


def test_a_run_says_which_columns_it_took(write):
    note = load_network(None, None, write(READ["bounds of a query"])).notes[-1]
    assert "time '_time', source 'host', target 'target', delay 'rtt'" in note


def test_a_round_that_counts_up_is_the_slot(write):
    file = write(table("round,ts,src,dst,rtt", "{n},{t},{s},{d},{v}\n{n},{t}.5,{s},{d},{v}"))
    assert read_records(file, DelaySettings(), []).time.tolist() == sorted([0, 1, 2] * 4)


@pytest.mark.parametrize(
    "hosts",
    [("Kansas", "Kansas City"), ("db", "db_max"), ("h:8080", "h:9090"), ("::1", "fe80::10")],
)
def test_real_hosts_stay_apart(write, hosts):
    one, other = hosts
    rows = read_rows(write(wide((f"{one}->{other}", "ab"), (f"{other}->{one}", "ba"))))
    assert {row[1:3] for row in rows} == {hosts, hosts[::-1]}


def test_ports_that_tell_paths_apart_stay(write):
    content = wide(("a:9115->b:80", "ab"), ("a:9115->b:443", "ab"), ("b:9115->a", "ba"))
    rows = read_rows(write(content), warnings := [])
    assert {row[1:3] for row in rows} == {("a", "b:80"), ("a", "b:443"), ("b", "a")}
    assert "took 'b:443', 'b:80' for other hosts" in warnings[-1]


def test_a_unit_after_a_host_of_two_words_is_no_quantity(write):
    rows = read_rows(write("slot,Kansas->Kansas City (s),Kansas City->Kansas (s)\n0,0.01,0.02\n"))
    assert rows == [(0, "Kansas", "Kansas City", 10), (0, "Kansas City", "Kansas", 20)]


def test_routes_may_name_a_host_with_its_port(write):
    routes = write("source,target,links\na:5000,b,x y\n", "routes.csv")
    inputs = load_network(None, routes, write("slot,a:5000->b\n0,5\n"))
    assert (inputs.network.path_names, inputs.delays_ms.tolist()) == (["a:5000->b"], [[5]])


@pytest.mark.parametrize("name", IN_SECONDS)
def test_seconds_do_not_pass_as_milliseconds(name):
    read_rows(input_of(name), unstated := [])
    read_rows(input_of(name), stated := [], unit="s")
    assert any('set delays.unit = "s"' in warning for warning in unstated)
    assert not any("unit" in warning for warning in stated)


@pytest.mark.parametrize(
    ("heading", "advice"), [("rtt", 'set delays.unit = "us"'), ("rtt_ms", "check the unit")]
)
def test_microseconds_do_not_pass_as_milliseconds(write, heading, advice):
    read_rows(write(table(f"ts,src,dst,{heading}", "{t},{s},{d},{us}")), warnings := [])
    assert ["very long" in warning and advice in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("heading", "cell", "iso"),
    [
        ("time", "2024-03-01 11:00:00 CET", "2024-03-01T10:00Z"),
        ("time", "Mon Jul  1 12:00:00 CEST 2024", "2024-07-01T10:00Z"),
        ("time", "3/13/2024 6:00 AM EDT", "2024-03-13T10:00Z"),
        ("time", "2024-03-01 11:00:00 +0100 CET", "2024-03-01T10:00Z"),
        ("time", "2024-03-01 11:00 UTC+1", "2024-03-01T10:00Z"),
        ("time", "2024-07-01 12:00 Europe/Berlin", "2024-07-01T10:00Z"),
        ("Time (JST)", "2024-03-01 19:00", "2024-03-01T10:00Z"),
    ],
)
def test_a_zone_may_be_named(write, heading, cell, iso):
    [row] = read_rows(write(f"{heading},src,dst,rtt\n{cell},a,b,5\n"))
    assert row[0] == datetime.fromisoformat(iso).timestamp()


def test_spreadsheet_dates_count_from_1900(write):
    rows = read_rows(write("time,a->b\n45352.5,5\n45352.500694,6\n"))
    assert [row[0] - T0 for row in rows] == [7200, 7260]


@pytest.mark.parametrize(
    ("cell", "delay_ms"),
    [("PT1M0.5S", 60_500), ("0:00:00.012", 12), ("-1 days +23:59:59.998", -2), ("NaT", None)],
)
def test_a_delay_may_be_a_duration(write, cell, delay_ms):
    rows = read_rows(write(f"slot,a->b\n0,{cell}\n"))
    assert [row[3] for row in rows] == [delay_ms] * (delay_ms is not None)


def test_a_round_that_starts_again_is_not_the_slot(write):
    rows = "".join(f"{k % 3},{T0 + 60 * k},a,b,5\n" for k in range(6))
    times = [row[0] for row in read_rows(write(f"round,ts,src,dst,rtt\n{rows}"))]
    assert times == [T0 + 60 * k for k in range(6)]
