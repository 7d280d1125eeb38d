"""The epidemic, against FilterPy on the values that agents should hold."""

import numpy as np
import pytest
from oracles import filterpy_predictions, owners_of
from running import distances_ms, line, run_in, simulate

import distkkf
from distkkf.experiment import timing
from distkkf.report.verdict import headline
from distkkf.schemes.epidemic.window import Window
from distkkf.schemes.epidemic.wire import Flag, Message
from distkkf.schemes.report import Status
from distkkf.transport.datagrams import Pacing

WEST = ["Seattle", "Sunnyvale", "Los Angeles"]


def epidemic(*graph, **settings):
    return simulate(*graph, **{"scheme.name": "epidemic", "scheme.deadline_ms": 200} | settings)


def off_ms(result, counted=None):
    """Slots × agents: the distance from FilterPy on these values, by default all."""
    arrays = result.arrays
    expected = filterpy_predictions(
        arrays["truth"], arrays["measured"] if counted is None else counted
    )
    return np.abs(arrays["predicted"] - expected[:, None]).max(axis=2)


def partition(nodes, from_slot, until_slot):
    return {"kind": "partition", "nodes": nodes, "from_slot": from_slot, "until_slot": until_slot}


def crash(node, from_slot=0, **rest):
    return {"kind": "crash", "node": node, "from_slot": from_slot, **rest}


def test_every_agent_is_exact_on_a_hostile_link_with_lost_probes():
    links = {"loss": 0.3, "duplication": 0.2, "reordering": 0.3}
    result = epidemic(links=links, delays__gaps=0.2, slots=4)
    assert off_ms(result).max() < 1e-6
    assert (result.summary["availability"], result.summary["within_tolerance"]) == (1, True)
    assert 0 < result.summary["agree_ms_max"] < 200


def test_survivors_are_exact_but_flag_it_and_the_verdict_is_not_green():
    result = epidemic(faults=[crash("Denver")], links__loss=0.3, probing__policy="all", slots=3)
    assert np.nanmax(off_ms(result)) < 1e-6
    summary = result.summary
    assert (summary["availability"], summary["exact_share"], result.ok) == (0, 1, True)
    assert headline(summary)[0] == "mixed"
    assert summary["agree_ms_max"] == 200


def test_agents_that_hear_nothing_fail_the_run():
    assert not epidemic(line(1, 1), links__loss=1.0).ok


@pytest.mark.slow
def test_nothing_is_lost_when_a_partition_heals():
    result = epidemic(faults=[partition(WEST, 2, 12)], slots=14)
    west = np.isin(result.arrays["agents"], WEST)
    own = result.arrays["measured"].copy()
    own[2:] &= west[owners_of(result)]
    assert off_ms(result, own)[2:12, west].max() < 1e-6
    assert off_ms(result)[2:12].min() > 1e-3
    assert off_ms(result)[12:].max() < 1e-6
    assert result.slots["agents_degraded"].tolist() == [0] * 2 + [11] * 10 + [0] * 2


def test_what_is_older_than_the_window_is_lost_and_the_run_says_so():
    result = epidemic(faults=[partition(WEST, 1, 5)], slots=6, scheme__options={"window_slots": 2})
    west = np.isin(result.arrays["agents"], WEST)
    held = result.arrays["measured"].copy()
    held[1:3] &= west[owners_of(result)]
    assert off_ms(result, held)[5, west].max() < 1e-6 < off_ms(result)[5].min()
    assert result.ok
    assert "lost for good" in result.summary["warnings"][-1]


def test_an_agent_predicts_at_the_deadline_and_folds_in_what_comes_later():
    result = epidemic(scheme__deadline_ms=0.001, slots=3)  # shorter than every link
    for agent in 0, 5:
        held = result.arrays["measured"].copy()
        held[2] &= owners_of(result) == agent
        assert off_ms(result, held)[2, agent] < 1e-6
    assert (result.arrays["status"] == Status.UNAGREED).all()


@pytest.mark.parametrize("window", [16, 2, 0])
@pytest.mark.parametrize("after_messages", [None, 1])
@pytest.mark.slow
def test_an_agent_that_returns_catches_up(window, after_messages):
    fault = crash("Denver", 2, until_slot=4, after_messages=after_messages)
    result = epidemic(faults=[fault], slots=6, scheme__options={"window_slots": window})
    assert off_ms(result)[4:].max() < 1e-6
    assert result.slots["agents_degraded"][5] == 0
    state_bytes = 8 * (28 + 28 * 29 // 2)
    sent_state = result.slots["control_bytes"][4] - result.slots["control_bytes"][5] > state_bytes
    assert sent_state == (window < 4)


def test_a_state_that_comes_after_the_deadline_counts_from_the_next_slot():
    faults = [crash("a", 1, until_slot=3)]
    settings = {"scheme.deadline_ms": 25, "scheme.options.window_slots": 1, "probing.paths": 2}
    result = epidemic(line(10), faults=faults, slots=6, **settings)
    assert result.arrays["status"][3:, 0].tolist() == [Status.UNAGREED, 0, 0]
    apart_ms = np.abs(result.arrays["predicted"][:, 0] - result.arrays["reference"]).max(axis=1)
    assert apart_ms[4:].max() < 1e-6 < apart_ms[3]


def test_agents_talk_across_a_crashed_agent_that_held_them_together():
    result = epidemic(line(1, 1, 1, 1), faults=[crash("c", 1)], slots=5)
    assert np.nanmax(distances_ms(result)[1]) > 1e-3
    assert np.nanmax(distances_ms(result)[2:]) < 1e-6


def test_a_silent_neighbour_is_suspected():
    def to_the_dead(back_off):
        settings = {"scheme.options.back_off": back_off, "output.message_slots": [3]}
        rows = epidemic(line(1), faults=[crash("b")], slots=4, **settings).arrays["messages"]
        return rows["payload_bytes"]

    assert len(to_the_dead(True)) == 4 < 16 < len(to_the_dead(False))
    assert to_the_dead(True).max() < 8 < to_the_dead(False).max()


@pytest.mark.parametrize("late_ms", [20, 300])
def test_repeats_wait_for_the_round_trip_that_is_measured(late_ms, monkeypatch):
    """Agents are told that the simulated network is a real one, which is slower than they know."""
    monkeypatch.setattr(timing, "Pacing", lambda *given: Pacing(*given[:3], is_real=True))

    def messages(compute_ms):
        settings = {"consensus.interval_ms": 2, "links.compute_ms": compute_ms, "slots": 3}
        result = simulate(line(1, 1, 1, 1), scheme__name="epidemic", **settings)
        assert distances_ms(result).max() < 1e-6
        return result.slots["messages"]

    slow, quick = messages(late_ms), messages(0)
    assert slow[0] < 2 * quick[0] and (slow[1:] < 1.3 * quick[1:]).all()


def test_rounded_values_take_fewer_bytes_and_are_still_checked_exactly():
    exact, rounded = (epidemic(scheme__options__resolution_ms=r, slots=3) for r in (None, 0.01))
    assert rounded.summary["max_side_deviation_ms"] < 1e-6 < distances_ms(rounded).max() < 0.05
    payload_bytes = [result.summary["traffic"]["payload_bytes"] for result in (exact, rounded)]
    assert payload_bytes[1] < 0.7 * payload_bytes[0]


@pytest.mark.parametrize("lie", ["complete", "value"])
def test_the_judge_notices_a_false_claim(lie, monkeypatch):
    add = Window.add
    if lie == "complete":
        monkeypatch.setattr(Window, "is_complete", lambda self, grid: grid[0].sum() > 3)
    else:
        monkeypatch.setattr(Window, "add", lambda self, *a: add(self, *a[:3], a[3] + 1e-3))
    assert not epidemic(faults=[partition(WEST, 0, 3)], slots=3).ok


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (17, 9), (3, 64), (5, 7)])
def test_a_message_is_read_as_it_was_written(shape):
    random = np.random.default_rng(1)
    for density, times_ms in (0, (None, None)), (0.1, (0.0, 2.5)), (1, (None, 0.0)):
        lacking, records = random.random((2, *shape)) < density
        sent = Message(300, Flag.ANSWER, lacking, records, b"body", *times_ms)
        read = Message.from_bytes(sent.to_bytes(), shape)
        assert (read.slot, read.flags, read.body) == (44, Flag.ANSWER, b"body")
        assert (read.stamp_ms, read.echo_ms) == times_ms
        np.testing.assert_array_equal([read.lacking, read.records], [lacking, records])


@pytest.mark.slow
def test_it_runs_on_mpi(tmp_path):
    faults = '[{kind="crash",node="Denver",from_slot=1,until_slot=3}]'
    settings = {"scheme.name": "epidemic", "scheme.deadline_ms": 200, "links.loss": 0.2}
    result = run_in(tmp_path, 2, faults=faults, scheme__options__window_slots=1, **settings)
    assert np.nanmax(off_ms(result)) < 1e-6


def test_a_deadline_after_the_slots_end_is_refused():
    with pytest.raises(distkkf.InputError, match="deadline_ms: 200 is after the slot's end"):
        epidemic(links__slot_ms=100)
