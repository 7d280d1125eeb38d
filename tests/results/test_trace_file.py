"""trace.json against messages.csv, read by the rules of Chrome's trace-event format."""

import csv
import json
from collections import Counter, defaultdict
from itertools import pairwise

import pytest
from running import line, run_in, simulate

LOGGED = {"links.loss": 0.2, "consensus.rounds": 5}


def read(folder):
    events = json.loads((folder / "trace.json").read_text())["traceEvents"]
    rows = list(csv.DictReader((folder / "messages.csv").read_text().splitlines()))
    tracks = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    flows = defaultdict(dict)
    for event in events:
        if event["ph"] in "sf":
            flows[event["id"]][event["ph"]] = event
    return events, rows, tracks, list(flows.values())


def assert_is_sound(events, rows, tracks, flows):
    ends = Counter((tracks[f["s"]["tid"]], tracks[f["f"]["tid"]], f["s"]["name"]) for f in flows)
    arrived = [row for row in rows if row["dropped"] == "0"]
    assert ends == Counter((row["source"], row["target"], row["purpose"]) for row in arrived)
    assert all(flow["s"]["ts"] < flow["f"]["ts"] for flow in flows)
    # Each end of a flow has a slice of its own to bind to, and those slices do not overlap.
    slices = [e for e in events if e["ph"] == "X" and not e["name"].startswith("round")]
    starts = Counter((e["tid"], e["ts"]) for e in slices)
    assert all(starts[end["tid"], end["ts"]] == 1 for flow in flows for end in flow.values())
    for one, other in pairwise(sorted(slices, key=lambda e: (e["tid"], e["ts"]))):
        assert one["tid"] != other["tid"] or one["ts"] + one["dur"] < other["ts"]
    assert sum("drop_cause" in e["args"] for e in slices) == len(rows) - len(arrived) > 0


@pytest.mark.parametrize("medium", ["wired", "broadcast"])
def test_a_track_for_each_agent_and_a_flow_for_each_arrival(medium, tmp_path):
    simulate(line(2, 3), output__message_slots=[1, 3], links__medium=medium, **LOGGED).save(
        tmp_path
    )
    events, rows, tracks, flows = read(tmp_path)
    assert list(tracks.values()) == ["a", "b", "c"]
    assert_is_sound(events, rows, tracks, flows)
    starts_us = {e["name"]: e["ts"] for e in events if e["ph"] == "i"}
    assert starts_us["slot 1"] == 0
    arrived = [row for row in rows if row["dropped"] == "0"]
    for phase, column in ("s", "sent_ms"), ("f", "arrived_ms"):
        times_us = [starts_us[f"slot {row['slot']}"] + 1e3 * float(row[column]) for row in arrived]
        assert sorted(flow[phase]["ts"] for flow in flows) == pytest.approx(sorted(times_us), abs=1)
    assert sum(event["name"] == "round 5" for event in events) == 3 * 2

    simulate(line(2, 3)).save(tmp_path, overwrite=True)
    assert not (tmp_path / "trace.json").exists()


@pytest.mark.slow
def test_on_mpi(tmp_path):
    run_in(tmp_path, 2, slots=1, **LOGGED, **{"output.message_slots": "[0]"})
    assert_is_sound(*read(tmp_path))
