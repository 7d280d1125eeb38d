"""A line may be cut anywhere. That costs the line, and never gives a wrong measurement."""

import json
from datetime import UTC, datetime

import pytest
from delay_samples import read_rows
from probe_logs import arguments, rows_of, truth_ms
from probe_logs import read_rows as read_estimates

import distkkf
from distkkf.cli import main
from distkkf.inputs.read import read_records
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError

T0 = 1_709_287_200
HOSTS = {"seat": "192.0.2.2", "chic": "192.0.2.3"}
ROWS = [
    (T0 + 60 * k, "newy", target, 12.25 + k + at)
    for k in range(15)
    for at, target in enumerate(sorted(HOSTS))
]
PINGS = "".join(f"PING {name} ({ip}) 56(84) bytes of data.\n" for name, ip in HOSTS.items())
PING = "64 bytes from {ip}: icmp_seq={n} ttl=57 time={v} ms"
FPING = "{d} : [{n}], 64 bytes, {v} ms (5.00 avg, 0% loss)"
FORMS = {  # the head of a log, and a line
    "table": ("time,source,target,delay\n", "{t},{s},{d},{v}"),
    "table with dates": ("time,source,target,delay\n", "{iso},{s},{d},{v}"),
    "target last": ("time;rtt;source;target\n", "{t};{v};{s};{d}"),
    "time last": ("source,target,rtt,time\n", "{s},{d},{v},{iso}"),
    "quoted": ("time,path,rtt\n", '{t},"{s}->{d}","{v}"'),
    "ping": (PINGS, f"[{{t}}.0] {PING}"),
    "numbered ping": (PINGS, PING),
    "ping through ts": (PINGS, f"{{iso}} {PING}"),
    "fping": ("", f"[{{t}}.0] {FPING}"),
    "numbered fping": ("", FPING),
    "fping's rounds": ("", "{d} : {v}"),
    "line protocol": ("", "ping,host={s},url={d} average_response_ms={v} {t}"),
    "JSON": ("", "{json}"),
}


def log(name):
    """Return the head, the lines and their measurements."""
    head, form = FORMS[name]
    lines, rows = [], []
    for t, s, d, v in ROWS:
        n, iso = (t - T0) // 60, f"{datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H:%M:%SZ}"
        text = json.dumps({"ts": t, "src": s, "dst": d, "rtt": {"avg": v}})
        lines.append(form.format(t=t, s=s, d=d, v=v, n=n, iso=iso, ip=HOSTS[d], json=text))
        rows.append((n if "numbered" in name or "rounds" in name else t, s, d, v))
    return head, lines, rows


@pytest.mark.parametrize("name", FORMS)
def test_a_half_written_last_line_is_skipped_and_a_whole_one_is_read(write, name):
    head, (*lines, last), rows = log(name)
    above = head + "".join(f"{line}\n" for line in lines)
    assert read_rows(write(above + last, "newy.log")) == rows
    for length in range(1, len(last), 2):
        found = read_rows(write(above + last[:length], "newy.log"), warnings := [])
        if found != rows:  # some lines end in what does not matter
            assert found == rows[:-1], last[:length]
            assert f"newy.log, line {above.count(chr(10)) + 1}: skipped" in "".join(warnings)


@pytest.mark.parametrize(
    "name", [name for name in FORMS if name not in ("quoted", "fping's rounds")]
)
def test_a_line_that_the_next_one_runs_into_costs_only_those_two(write, name):
    head, lines, rows = log(name)
    for length in range(1, len(lines[10]), 3):
        torn = [*lines[:10], lines[10][:length] + lines[11], *lines[12:], ""]
        found = read_rows(write(head + "\n".join(torn), "newy.log"), warnings := [])
        assert [row for row in found if row != rows[11]] == rows[:10] + rows[12:], torn[10]
        line = head.count("\n") + 11
        assert rows[11] in found or f"line {line}: skipped 1 damaged" in "".join(warnings)


def test_a_row_that_stops_short_makes_no_path(write):
    head, lines, rows = log("table")
    lines[4], lines[9] = f"{T0},newy,se", "17092"
    assert read_rows(write(head + "\n".join(lines)), warnings := []) == [
        row for at, row in enumerate(rows) if at not in (4, 9)
    ]
    assert "line 6: skipped 2 damaged lines" in warnings[-1]


def test_a_known_path_with_no_delay_is_a_lost_probe(write):
    content = "slot,src,dst,rtt\n0,a,bb,5\n1,a,bb\n2,a,bb\n3,a,bb\n4,a,b\n"
    records = read_records(write(content), DelaySettings(), [])
    assert (records.pairs, records.time.tolist()) == ([("a", "bb")], [0, 1, 2, 3])


def test_a_last_row_may_lack_what_the_others_lack(write):
    assert len(read_rows(write("slot,src,dst,rtt,note\n0,a,b,5.25\n1,a,b,6"))) == 2
    assert len(read_rows(write("slot,rtt,src,dst\n0,5,h1,h10\n0,6,h10,h1"))) == 2


def test_fpings_rounds_stay_in_step_after_a_torn_line(write):
    text = "b : 1 2\nc : 1 2\nb : 3 x\nc : 3 4\nb : 5 6\nc : 5\nb : 7 8\nc : 7 8\n"
    rows = read_rows(write(text, "a.log"), warnings := [])
    assert [delay - slot for slot, _, _, delay in rows] == [1] * 12
    assert "line 3: skipped 2 damaged lines" in warnings[0]


@pytest.mark.parametrize("name", ["table", "ping", "fping", "line protocol", "JSON"])
def test_a_file_that_is_mostly_damaged_is_refused(write, name):
    head, lines, _ = log(name)
    lines[8:] = [line[:-25] + line[:5] + "," + line for line in lines[8:]]
    if name == "line protocol":
        lines[8:] = [line[:-11] for line in lines[8:]]
    with pytest.raises(InputError, match=rf"newy\.log, line {head.count(chr(10)) + 9}: "):
        read_rows(write(head + "\n".join(lines) + "\n", "newy.log"))


def test_a_topology_spares_no_row(write):
    links = "".join(f"n{k},n{k + 1},5\n" for k in range(30))
    file = write(f"source,target,latency_ms\n{links}n0,n9,1,5\n")
    assert main(["convert", str(file), "--topology", "--out", str(file.with_name("o.csv"))]) == 2


def test_predict_reads_a_line_once_it_is_finished(tmp_path):
    words = arguments(tmp_path, rows_of(truth_ms(3)))
    whole = (log := tmp_path / "probes.csv").read_text().replace(",d,", ",dd,")
    log.write_text(whole[: whole.rindex(",c,dd,") + 4])
    assert main(words) == 0
    assert "d" not in {row["target"] for row in read_estimates(tmp_path / "out/estimates.csv")}
    log.write_text(whole)
    assert main(words) == 0
    rows = read_estimates(tmp_path / "out/estimates.csv")
    [row] = [row for row in rows if (row["source"], row["target"]) == ("c", "dd")]
    assert float(row["measured_ms"]) == truth_ms(3)[-1, 8]


def test_an_empty_scenario_file_gets_a_warning(write):
    with pytest.warns(UserWarning, match="scenario file is empty"):
        distkkf.load_scenario(write("# nothing yet\n", "empty.toml"))
