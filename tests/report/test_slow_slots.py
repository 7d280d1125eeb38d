"""The report leads from a slow slot to the link and the cause, and plots what each slot cost."""

import csv
import html
import re
import shlex
from collections import defaultdict

import numpy as np
import pytest
from running import flags, line, simulate

from distkkf.cli import main
from distkkf.report.cost import cost_chart
from distkkf.report.stalls import _stalls, longest_stall, slowest_first
from distkkf.report.timeline import timeline_chart
from distkkf.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
BURSTS = {"links.loss": 0.15, "links.burst_messages": 4, "consensus.rounds": 12}


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def longest_wait(rows):
    """From messages.csv alone: the values that took longest from their first copy to an arrival."""
    copies = defaultdict(list)
    for row in rows:
        if row["purpose"] == "values":
            copies[row["source"], row["target"], row["round"]].append(row)
    waits = []
    for key, its in copies.items():
        arrived_ms = min(float(row["arrived_ms"]) for row in its if row["arrived_ms"])
        waits.append((arrived_ms - float(its[0]["sent_ms"]), *key))
    return max(waits)


def stall_line(**settings):
    result = simulate(line(2, 3), slots=2, output__message_slots=[1], **settings)
    lines = dict(verdict(result))
    text = lines.get("Stall") or lines["Logged"]
    assert ("Stall" in lines) == ("stall" in text)
    return text


@pytest.mark.slow
def test_the_command_in_the_report_leads_to_the_stall(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "my run"
    assert main(["run", *flags(BURSTS | {"slots": 6}), "--out", str(folder)]) == 0
    printed = re.search("distkkf run .*", capsys.readouterr().out)[0]
    assert shlex.split(printed)[2] == str(folder / "scenario.toml")
    page = (folder / "report.html").read_text(encoding="utf-8")
    times_ms = [float(row["agree_ms"]) for row in rows_of(folder / "slots.csv")]
    slowest = int(np.argmax(times_ms))
    assert f"slot {slowest} took" in page

    monkeypatch.chdir(folder)
    words = shlex.split(html.unescape(re.search("<code>(distkkf run .*?)</code>", page)[1]))
    assert main(words[1:]) == 0
    rows = rows_of(folder / words[-1] / "messages.csv")
    assert {row["slot"] for row in rows} == {str(slowest)}
    wait_ms, source, target, number = longest_wait(rows)
    page = html.unescape((folder / words[-1] / "report.html").read_text(encoding="utf-8"))
    assert f"the longest stall lasted {wait_ms:.3g} ms" in page
    assert f"{source}'s values message to {target} in round {number} was dropped" in page
    assert f"by loss on the link {source} → {target}" in page


@pytest.mark.parametrize(
    "more",
    [
        {"seed": 2},
        {"seed": 3, "links.packet_loss": 0.05},
        {"seed": 2, "links.medium": "broadcast"},
    ],
)
def test_no_values_wait_longer_than_the_longest_stall_and_the_timeline_covers_it(more, tmp_path):
    settings = BURSTS | {"consensus.neighbours": "complete", "output.message_slots": [0]}
    result = simulate(line(2, 3, 4), slots=1, **settings | more)
    result.save(tmp_path)
    rows = rows_of(tmp_path / "messages.csv")
    [slot] = slowest_first(result)
    stall = longest_stall(slot)
    assert rows[stall.rows[0]]["purpose"] == "values"
    assert stall.end_ms - stall.start_ms == pytest.approx(longest_wait(rows)[0])
    axes = timeline_chart(result).figure.axes[0]
    assert axes.get_xlim()[1] > max(float(row["arrived_ms"] or 0) for row in rows)
    assert sum(len(drawn.get_xdata()) // 3 for drawn in axes.lines[:-1]) == sum(
        row["dropped"] == "0" for row in rows
    )


def test_a_crash_a_cut_and_a_slow_agent_are_each_named():
    crash = {"kind": "crash", "node": "c", "from_slot": 1}
    assert re.search("to c.* by the receiver's crash, and never", stall_line(faults=[crash]))
    cut = {"kind": "cut", "link": ["a", "b"], "from_slot": 1}
    assert re.search("by a cut.* on the link (a → b|b → a)", stall_line(faults=[cut]))
    slow = {"kind": "slow", "node": "b", "delay_ms": 50}
    assert stall_line(faults=[slow]).endswith("53 ms from b to c, as b is slow by 50 ms")
    assert "no message was dropped" in stall_line()


def test_a_run_on_objects_is_told_the_setting_and_no_command():
    lines = dict(verdict(simulate(line(2, 3), slots=2)))
    assert "again with output.message_slots=[" in lines["Slowest"]
    assert "" not in lines


def test_costs_are_drawn_by_slot_and_a_constant_one_is_a_sentence():
    result = simulate(line(2, 3), slots=6, **BURSTS)
    chart = cost_chart(result)
    time, wire = chart.figure.axes
    np.testing.assert_array_equal(time.patches[0].get_data().values, result.slots["agree_ms"])
    *purposes, _repeats = wire.patches
    assert {"values", "acknowledgement"} <= {patch.get_label() for patch in purposes}
    np.testing.assert_array_equal(purposes[-1].get_data().values, result.slots["wire_bytes"])
    assert "every slot took 12 rounds" in chart.caption
    steady = cost_chart(simulate(line(2, 3), slots=3, consensus__rounds=12))
    assert re.fullmatch("To within 1 %, every slot took 12 rounds, .* on the wire.", steady)


def test_the_summary_answers_its_questions_in_order():
    topics = [topic for topic, _ in verdict(simulate(line(2, 3), slots=2))]
    expected = [
        "Agreement",
        "Convergence",
        "Each slot",
        "Bytes",
        "Busiest",
        "Time",
        "Slowest",
        "Prediction",
    ]
    assert [topic for topic in topics if topic in expected] == expected


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_stall_ends_when_any_copy_of_a_doubled_message_arrives(seed):
    settings = {"links.loss": 0.3, "links.duplication": 0.5, "consensus.protocol": "tree"}
    result = simulate(line(2, 3, 1), slots=1, seed=seed, output__message_slots=[0], **settings)
    [slot] = slowest_first(result)
    alike = slot.messages[["source", "target", "purpose", "round", "payload_bytes"]]
    stalls = _stalls(slot)
    assert stalls
    for stall in stalls:
        arrivals_ms = slot.messages["arrived_ms"][alike == alike[stall.rows[0]]]
        assert stall.end_ms == np.nanmin(arrivals_ms)


@pytest.mark.parametrize("seed", range(1, 4))
def test_an_epidemics_stall_runs_through_the_repeats_to_one_neighbour(seed):
    settings = {"links.loss": 0.4, "scheme.name": "epidemic", "output.message_slots": [0]}
    [slot] = slowest_first(simulate(line(2, 3, 1), slots=1, seed=seed, **settings))
    stall = longest_stall(slot)
    copies = slot.messages[stall.rows]
    assert copies["attempt"].tolist() == list(range(1, len(copies) + 1))
    assert len(set(copies[["source", "target"]].tolist())) == 1
    assert (copies["drop_cause"] > 0).tolist() == [True] * (len(copies) - 1) + [False]


@pytest.mark.parametrize("setting", [{"consensus.protocol": "tree"}, {"scheme.name": "epidemic"}])
@pytest.mark.slow
def test_a_scheme_with_no_rounds_on_record_has_its_replay(setting, tmp_path):
    words = flags(setting | {"slots": 1, "output.message_slots": "[0]"})
    assert main(["run", *words, "--out", str(tmp_path)]) == 0
    assert '<figure id="replay">' in (tmp_path / "report.html").read_text(encoding="utf-8")
