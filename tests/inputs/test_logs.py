"""Logs of ping and fping as they come: dialects, restarts, date lines and several targets."""

import pytest
from delay_samples import read_rows

from distkkf.support.errors import InputError

T0 = 1_709_287_200
ADDRESSES = {"b": "192.0.2.2", "c": "192.0.2.3"}


def head(target="b"):
    return f"PING {target} ({ADDRESSES[target]}) 56(84) bytes of data.\n"


def reply(number, rtt_ms, target="b", stamp=""):
    return f"{stamp}64 bytes from {ADDRESSES[target]}: icmp_seq={number} ttl=57 time={rtt_ms} ms\n"


def end(sent, target="b"):
    return (
        f"\n--- {target} ping statistics ---\n{sent} packets transmitted, 1 received, 0% packet "
        "loss, time 0ms\nrtt min/avg/max/mdev = 1.000/1.000/1.000/0.000 ms\n"
    )


def fping(number, rtt_ms, target="b", stamp=""):
    return f"{stamp}{target} : [{number}], 64 bytes, {rtt_ms} ms (5.00 avg, 0% loss)\n"


@pytest.fixture
def read(write):
    """Return (time, target, delay) of each measurement, and the warnings on lines."""

    def read_log(text, name="a.log", **settings):
        rows = read_rows(write(text, name), warnings := [], **settings)
        said = [text.partition(".log")[2] for text in warnings if "for the source" not in text]
        return [(time, target, delay) for time, _, target, delay in rows], said

    return read_log


@pytest.mark.parametrize(
    "text",
    [
        "PING b (192.0.2.2) 56(84) octets de données.\n"
        "64 octets de b (192.0.2.2)\u00a0: icmp_seq=1 ttl=57 temps=12,5 ms\n"
        "--- statistiques ping b ---\n1 paquets transmis, 1 reçus, 0% packet loss, time 0ms\n",
        "PING b (192.0.2.2) 56(84) Bytes an Daten.\n"
        "64 Bytes von 192.0.2.2: icmp_seq=1 ttl=57 Zeit=12.5 ms\n",
        "PING b (192.0.2.2) 56(84) 字节的数据。\n"
        "64 字节\uff0c来自 192.0.2.2: icmp_seq=1 ttl=57 时间=12.5 毫秒\n",
        "PING b (192.0.2.2): 56 data bytes\n64 bytes from 192.0.2.2: seq=1 ttl=57 time=12.5 ms\n",
        "PING b(2001:db8::2) from :: eth0: 56 data bytes\n"
        "64 bytes from 2001:db8::2: icmp_seq=1 ident=7 ttl=57 time=12.5 ms\n",
    ],
)
def test_a_dialect_of_ping_is_read(write, text):
    assert read_rows(write(text, "a.log"), warnings := []) == [(1, "a", "b", 12.5)]
    assert ["for the source" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("name", ["PING6", "PING"])
def test_bsd_names_both_ends_over_ipv6(write, name):
    text = f"{name}(56=40+8+8 bytes) 2001:db8::1 --> 2001:db8::2\n"
    text += "16 bytes from 2001:db8::2, icmp_seq=0 hlim=57 time=12.125 ms\n"
    assert read_rows(write(text)) == [(0, "2001:db8::1", "2001:db8::2", 12.125)]


def test_the_slots_of_a_restart_follow_on_after_the_lost_probes(read):
    runs = [reply(2, 5) + end(3), end(3), reply(1, 6), reply(1, 7)]
    rows, [warning] = read("".join(head() + run for run in runs))
    assert rows == [(2, "b", 5), (7, "b", 6), (8, "b", 7)]
    assert "line 13: ping was started again" in warning


def test_the_numbers_count_on_through_a_wrap(read):
    numbers = [1, 40_000, 65_534, 65_537, 65_535, 100_000, 131_070, 131_075]
    rows, warnings = read(head() + "".join(reply(n % 65_536, n) for n in numbers))
    assert rows == [(n, "b", n) for n in sorted(numbers)]
    assert not any("skipped" in warning for warning in warnings)


def test_an_outage_may_last_through_a_wrap(read):
    losses = [f"no answer yet for icmp_seq={n % 65_536}\n" for n in range(100, 70_000, 100)]
    rows, _ = read(head() + reply(1, 5) + "".join(losses) + reply(70_000 - 65_536, 6))
    assert rows == [(1, "b", 5), (70_000, "b", 6)]


def test_a_routers_errors_are_no_damage(read):
    error = "92 bytes from 10.0.0.1: Destination Net Unreachable\nVr HL TOS  Len   ID Flg\n"
    error += " 4  5  00 5400 8a4b   0 0000  3f  01 1234 10.0.0.2  192.0.2.2\n"
    assert read(head() + reply(0, 5) + error * 3) == ([(0, "b", 5)], [])


def test_dates_below_the_runs_are_refused(read):
    with pytest.raises(InputError, match="the date lines follow the runs"):
        read("".join(f"{head()}{reply(1, 5)}{T0 + k}\n" for k in range(4)))


def test_with_no_header_only_a_slow_reply_may_come_late(read):
    assert read(fping(1, 5) + fping(0, 1005))[0] == [(0, "b", 1005), (1, "b", 5)]
    with pytest.raises(InputError, match="line 2: the probes' numbers start again"):
        read(fping(3, 5) + fping(0, 6))


@pytest.mark.parametrize(
    "date",
    [
        "2024-03-01T10:0{}:00Z\n",
        "Fri Mar  1 11:0{}:00 CET 2024\n",
        "Fri 01 Mar 2024 10:0{}:00 AM UTC\n",
        "=== 2024-03-01 10:0{}:00 ===\n",
        "Date: 2024-03-01 10:0{}:00\n",
    ],
)
@pytest.mark.parametrize(
    "run",
    [
        lambda to, ms: head(to) + reply(1, ms, to) + reply(2, ms + 1, to) + end(2, to),
        lambda to, ms: fping(0, ms, to) + fping(1, ms + 1, to),
        lambda to, ms: f"{to} : {ms}.0 {ms + 1}.0\n",
    ],
)
def test_a_date_line_gives_the_time_of_the_runs_below_it(read, date, run):
    text = "".join(date.format(k) + run("b", 10 + k) + run("c", 30 + k) for k in (0, 5))
    rows = [
        (T0 + 60 * k, target, ms + k + probe)
        for k in (0, 5)
        for target, ms in (("b", 10), ("c", 30))
        for probe in (0, 1)
    ]
    assert read(text) == (rows, [])


def test_a_long_run_is_not_one_moment(read):
    rows, [warning] = read(f"{T0}\n" + head() + "".join(reply(n, 5) for n in range(1, 31)))
    assert [row[0] for row in rows] == list(range(1, 31))
    assert "ignored the date lines" in warning


def test_a_run_whose_date_is_torn_does_not_take_the_one_before(read):
    dates = [f"{T0}\n", "17", f"{T0 + 120}\n"]
    rows, [warning] = read("".join(d + head() + reply(1, k + 5) for k, d in enumerate(dates)))
    assert rows == [(T0, "b", 5), (T0 + 120, "b", 7)]
    assert "line 5: skipped 1 damaged line" in warning


def test_a_reply_goes_to_the_run_that_probes_its_sender(read):
    text = head() + head("c") + reply(1, 5) + reply(1, 30, "c") + end(1) + reply(2, 9)
    rows, [warning] = read(text)
    assert rows == [(1, "b", 5), (1, "c", 30)]
    assert "line 9: skipped 1 line with another host's reply" in warning
    assert read(fping(0, 5) + fping(1, 1)[:-1] + " [<- 192.0.2.9]\n")[0] == [(0, "b", 5)]


def test_replies_with_no_header_take_another_runs_or_the_files_name(read):
    first, second = reply(9, 5, stamp=f"[{T0}.0] "), reply(1, 6, stamp=f"[{T0 + 1}.0] ")
    both = [(T0, "b", 5), (T0 + 1, "b", 6)]
    assert read(first + head() + second) == (both, [])
    assert read(head() + first + end(9) + "PING b (19\n" + second)[0] == both
    assert read(first + second, "a_b.log", file_pattern="{source}_{target}.log") == (both, [])


def test_fpings_statistics_are_no_damage(read):
    statistics = "\n  2 targets\n  2 alive\n  0 unreachable\n  4 ICMP Echos sent\n"
    statistics += " 5.00 ms (min round trip time)\n  1.002 sec (elapsed real time)\n"
    assert read(f"b : 5.00\n{statistics}" * 2) == ([(0, "b", 5), (1, "b", 5)], [])
