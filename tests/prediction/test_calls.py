"""However the measurements are divided among calls, the answer is the same."""

import numpy as np
import pytest
from probe_logs import (
    PAIRS,
    SLOT_S,
    START_S,
    in_calls,
    predict,
    probed_ms,
    read_rows,
    rows_of,
    truth_ms,
    write_routes,
    write_rows,
)

from distkkf.cli import main
from distkkf.prediction import intake

TRUTH_MS = truth_ms(70)
PROBED_MS = probed_ms(TRUTH_MS)
PROBED_MS[40:44] = np.nan
ROWS = rows_of(PROBED_MS)  # six a slot


def slot_of(row):
    return (int(row["time"]) - START_S) // SLOT_S


@pytest.fixture(scope="module")
def at_once(tmp_path_factory):
    return in_calls(tmp_path_factory.mktemp("at-once"), [ROWS])


@pytest.mark.slow
def test_every_path_has_a_row_in_every_slot(at_once):
    rows = list(at_once[0].values())
    assert list(rows[0]) == [
        *("time", "source", "target", "measured_ms"),
        *("delay_ms", "typical_ms", "low_ms", "high_ms"),
    ]
    assert [(slot_of(row), row["source"], row["target"]) for row in rows] == [
        (slot, *pair) for slot in range(70) for pair in PAIRS
    ]
    measured_ms, delays_ms, typical_ms, low_ms, high_ms = (
        np.array([row[name] or "nan" for row in rows], float).reshape(70, -1)
        for name in list(rows[0])[3:]
    )
    np.testing.assert_array_equal(measured_ms, PROBED_MS)
    unprobed = np.isnan(PROBED_MS)
    for estimates_ms in delays_ms, typical_ms:
        assert np.abs(estimates_ms - TRUTH_MS)[unprobed].mean() < 0.12
    assert 0.9 < ((low_ms <= TRUTH_MS) & (high_ms >= TRUTH_MS))[unprobed].mean() < 0.995


@pytest.mark.parametrize(
    "pieces",
    [
        pytest.param([(0, 120), (120, 126), (126, 132), (132, None)], id="one-slot files"),
        pytest.param([(0, 240), (240, None)], id="a gap between calls"),
        pytest.param([(0, 152), (152, 154), (154, None)], id="a slot in three parts"),
        pytest.param([(0, 153), (0, 364), (100, None)], id="a growing log"),
        pytest.param([(0, 360), (360, 366), (366, None)], id="calls around a fit"),
    ],
)
@pytest.mark.slow
def test_several_calls_equal_one(pieces, at_once, tmp_path, capsys):
    assert in_calls(tmp_path, [ROWS[a:b] for a, b in pieces]) == at_once
    assert "too late" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_job_that_starts_from_nothing_catches_up_in_its_twentieth_slot(tmp_path, capsys):
    settings = {"network.routes": write_routes(tmp_path), "delays.bin_s": SLOT_S}
    pieces = [ROWS[:6], ROWS[6:12], ROWS[12:117], ROWS[117:120], ROWS[120:150]]
    rows, _ = in_calls(tmp_path / "several", pieces, **settings)
    assert capsys.readouterr().err.count("the model is untrained") == 2
    expected, _ = in_calls(tmp_path / "one", [ROWS[:150]], **settings)
    assert rows.keys() == expected.keys()
    assert [rows[key] == row for key, row in expected.items() if slot_of(row) >= 19] == [True] * 72
    second = [float(row["delay_ms"]) for row in rows.values() if slot_of(row) == 1]
    assert np.abs(second - TRUTH_MS[1]).mean() < 3  # of delays from 10 to 50 ms


@pytest.mark.slow
def test_jittered_times_keep_the_first_calls_slots(tmp_path):
    jitter_s = np.random.default_rng(1).uniform(0, 20, 25 * 12)
    rows = [(row[0] + s, *row[1:]) for row, s in zip(rows_of(TRUTH_MS[:25]), jitter_s, strict=True)]
    estimates, _ = in_calls(tmp_path, [rows[:264], rows[264:276], rows[276:]])
    assert [float(row["measured_ms"]) for row in estimates.values()] == list(TRUTH_MS[:25].flat)
    steps_s = np.diff(np.unique([float(time) for time, *_ in estimates]))
    np.testing.assert_allclose(steps_s, steps_s[0], atol=1e-5)


def test_a_second_probe_in_the_last_slot_is_averaged_with_the_first_once(tmp_path):
    time, source, target, first_ms = ROWS[29]
    predict(tmp_path, ROWS[:30], delays__bin_s=SLOT_S)
    rows = predict(tmp_path, [ROWS[29], (time + 5, source, target, first_ms + 1)])
    [row] = [row for row in rows if (row["source"], row["target"]) == (source, target)]
    assert float(row["measured_ms"]) == pytest.approx(first_ms + 0.5)


def test_slots_already_seen_are_skipped_and_their_output_stays(tmp_path, capsys):
    first = predict(tmp_path, ROWS[:60])
    capsys.readouterr()
    assert predict(tmp_path, ROWS[:60]) == first
    said = capsys.readouterr()
    assert "Skipped 10 slots already seen" in said.out
    assert "too late" not in said.err
    assert predict(tmp_path, ROWS[:60], out="elsewhere") == []


def test_a_measurement_for_a_closed_slot_is_reported(tmp_path, capsys):
    predict(tmp_path, ROWS[:20] + ROWS[21:60])
    assert {slot_of(row) for row in predict(tmp_path, ROWS[:66])} == {10}
    assert "line 22: skipped 1 measurement that came too late" in capsys.readouterr().err
    predict(tmp_path, ROWS[:66])  # to bring it again is no new failure


def test_files_that_each_count_from_zero_are_pointed_out(tmp_path, capsys):
    for delays_ms in TRUTH_MS[:3], TRUTH_MS[3:6] + 1:
        file = write_rows(tmp_path / "wide.csv", delays_ms, [f"{a}->{b}" for a, b in PAIRS])
        words = ["predict", file, "--out", tmp_path / "out", "--state", tmp_path / "state"]
        assert main([*map(str, words), "--set", "output.report=false"]) == 0
    said = capsys.readouterr().err
    assert "skipped 24 measurements" in said
    assert "replaced 12 values" in said


def test_a_long_gap_is_passed_at_once_to_the_same_effect(at_once, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(intake, "LONGEST_ESTIMATED_GAP", 3)
    rows, _ = in_calls(tmp_path, [ROWS[:240], ROWS[240:300]])
    assert "4 empty slots got no estimates" in capsys.readouterr().err
    assert set(map(slot_of, rows.values())) == set(range(54)) - {40, 41, 42, 43}
    for name in "delay_ms", "typical_ms", "high_ms":
        expected = [float(at_once[0][key][name]) for key in rows]
        np.testing.assert_allclose([float(row[name]) for row in rows.values()], expected, atol=1e-6)


@pytest.mark.slow
def test_a_new_path_is_taken_in(tmp_path, capsys):
    known = [row for row in ROWS[:180] if row[1:3] != ("b", "c")]
    assert len(predict(tmp_path, known)) == 30 * 11
    rows = predict(tmp_path, ROWS[180:240])
    assert "Took in 1 new path: 'b->c'" in capsys.readouterr().out
    last_ms = [float(row["delay_ms"]) for row in rows[-12:]]
    np.testing.assert_allclose(last_ms, TRUTH_MS[39], atol=0.4)


@pytest.mark.slow
def test_the_state_keeps_its_topology_and_reports_a_path_that_is_off_it(tmp_path, capsys):
    edges = [("a", "b", 1), ("b", "c", 1), ("c", "d", 1)]
    topology = write_rows(tmp_path / "links.csv", edges, ("source", "target", "latency_ms"))
    known = [row for row in ROWS[:180] if row[1:3] != ("a", "d")]
    predict(tmp_path, known, network__topology=topology)
    time = START_S + 30 * SLOT_S
    rows = predict(tmp_path, [(time, "a", "d", ""), (time, "B", "a", 12), (time, "a", "z", 5)])
    assert "dropped 1 path with no route in network.topology: 'a->z'" in capsys.readouterr().err
    assert [(row["source"], row["target"]) for row in rows] == PAIRS
    # Never measured, so only its route can tell this.
    assert float(rows[2]["delay_ms"]) == pytest.approx(TRUTH_MS[30, 2], abs=1)


@pytest.mark.slow
def test_routes_that_come_later_are_used(tmp_path, capsys):
    predict(tmp_path, ROWS[:180])
    later_ms = TRUTH_MS[30:36] + 5 * np.array([a < "c" <= b for a, b in PAIRS])
    predict(tmp_path, rows_of(later_ms, 30), network__routes=write_routes(tmp_path))
    assert "12 paths had other routes so far" in capsys.readouterr().err
    assert [row["link"] for row in read_rows(tmp_path / "out/alarms.csv")] == ["b>c"]


@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        (ROWS[60:66], {"delays.bin_s": 30}, "the slots so far were 60 s long"),
        (rows_of(PROBED_MS[:3], 10**6), {}, "line 2: the times leap 999,991 slots ahead"),
        (rows_of(TRUTH_MS[:2]), {}, "skipped 12 measurements that came too late"),
        ([(START_S, "a", "a", 1)], {}, "none of its paths leads to another host"),
        (ROWS[60:66], {"model.training_slots": 5}, "a fit needs at least 20"),
    ],
)
def test_a_refused_call_changes_nothing(rows, settings, cause, tmp_path, capsys):
    predict(tmp_path, ROWS[:60])
    files = [tmp_path / "state.npz", tmp_path / "out/estimates.csv"]
    before = [file.read_bytes() for file in files]
    predict(tmp_path, rows, status=2, **settings)
    assert cause in capsys.readouterr().err
    assert [file.read_bytes() for file in files] == before


def test_one_round_of_probes_is_one_slot_but_cannot_start_a_state(tmp_path, capsys):
    rows = [(row[0] + at, *row[1:]) for at, row in enumerate(ROWS[:6])]
    assert len(predict(tmp_path, rows, state=None)) == 6
    predict(tmp_path, rows, status=2)
    assert "set delays.bin_s" in capsys.readouterr().err
    assert not (tmp_path / "state.npz").exists()
