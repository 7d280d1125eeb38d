"""Local times across the night in which the clocks are put back."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from delay_samples import read_rows

from distkkf.support.errors import InputError

CHANGE_S = 1_729_990_800  # 2024-10-27T01:00Z, when Berlin's clocks went from 03:00 to 02:00
ORDERS = {
    "by time": lambda rows: rows,
    "newest first": lambda rows: rows[::-1],
    "by path": lambda rows: sorted(rows, key=lambda row: row[2]),
    "slightly late": lambda rows: sorted(rows, key=lambda row: row[0] + 400 * (row[2] == "c")),
    "sparse": lambda rows: rows[::3],
}


def probes(step_s=300, first_s=-7200, last_s=10_800):
    times = range(CHANGE_S + first_s, CHANGE_S + last_s + 1, step_s)
    return [(t, "a", to, 5.0 + k) for k, t in enumerate(times) for to in "bc"]


def text(rows, heading="time (Europe/Berlin)", zone="Europe/Berlin"):
    lines = [
        f"{datetime.fromtimestamp(t, ZoneInfo(zone)):%Y-%m-%d %H:%M:%S},{s},{d},{v}\n"
        for t, s, d, v in rows
    ]
    return f"{heading},src,dst,rtt\n{''.join(lines)}"


@pytest.mark.parametrize("step_s", [300, 1800, 3600])
@pytest.mark.parametrize("order", ORDERS)
def test_the_order_of_the_rows_settles_the_repeated_hour(write, order, step_s):
    rows = ORDERS[order](probes(300 if order == "sparse" else step_s))
    assert read_rows(write(text(rows)), warnings := []) == sorted(rows)
    assert warnings == []
    in_summer_time = [(t + 7200, *rest) for t, *rest in sorted(rows)]
    assert read_rows(write(text(rows, "time")), warnings) == in_summer_time
    assert ["the clock is put back an hour" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("first_s", "last_s"), [(-7200, -1200), (-7200, 600), (-1200, 600), (600, 7200)]
)
def test_a_log_may_begin_or_end_within_that_hour(write, first_s, last_s):
    rows = probes(300, first_s, last_s)
    assert read_rows(write(text(rows))) == rows


def test_the_zone_may_stand_in_each_cell(write):
    rows = [(t + 7 * 86_400 + 5 * 3600, *rest) for t, *rest in probes()]
    content = text(rows, "time", "America/New_York").replace(",a,", " America/New_York,a,")
    assert read_rows(write(content)) == rows


@pytest.mark.parametrize("mix", [sorted, lambda lines: random.Random(0).sample(lines, len(lines))])
def test_rows_whose_order_is_lost_are_refused(write, mix):
    header, *lines = text(probes()).splitlines()
    with pytest.raises(InputError, match="the order of the rows does not tell"):
        read_rows(write("\n".join([header, *mix(lines), ""])))


def test_exports_that_overlap_on_another_day_are_no_clock_change(write):
    rows = [(t + 86_400, *rest) for t, *rest in probes(300, 0, 3300)]
    rows_read = read_rows(write(text(rows * 2, "time")), warnings := [])
    assert (len(set(rows_read)), warnings) == (len(rows), [])


def test_among_other_files_no_time_is_moved(write):
    write(text(probes(300, 11_100, 12_000), "time"), "2.csv")
    rows = read_rows(write(text(probes(), "time"), "1.csv").parent, warnings := [])
    assert [row[0] for row in rows].count(CHANGE_S + 3600 + 11_100) == 2
    assert "1.csv, line 50: the clock is put back an hour here, so two hours fall" in warnings[0]
