"""One bad line of a log spoils nothing: a wild value, a wrong time, or a stray name."""

import numpy as np
import pandas as pd
import pytest
from probe_logs import (
    PAIRS,
    PATHS,
    SLOT_S,
    START_S,
    estimator,
    in_calls,
    predict,
    probed_ms,
    read_rows,
    rows_of,
    truth_ms,
    write_rows,
)

import distkkf
from distkkf.cli import main
from distkkf.estimation.monitoring.wild import wild_in_slot, wild_in_trace
from distkkf.prediction.state_file import read_state

TRUTH_MS = truth_ms(44)
PROBED_MS = probed_ms(TRUTH_MS)
ROWS = rows_of(PROBED_MS)  # six a slot
STRAY = (START_S + 30 * 86400, "a", "b", 10.5)


def with_value(value_ms, *slots, path=2):
    frame = pd.DataFrame(PROBED_MS, columns=PATHS, copy=True)
    frame.iloc[list(slots), path] = value_ms
    return frame


@pytest.mark.parametrize("slot", [0, 12, 30])
@pytest.mark.parametrize(
    ("value_ms", "said"), [(5000, "5000 ms on 'a->d' at slot {}$"), (-3, "1 error code.*'-3 ms'")]
)
@pytest.mark.slow
def test_a_wild_value_is_named_and_counts_as_no_probe(slot, value_ms, said, tmp_path):
    with pytest.warns(UserWarning, match=said.format(slot)):
        spoilt = estimator(tmp_path).fit(with_value(value_ms, slot))
    clean = estimator(tmp_path).fit(with_value(np.nan, slot))
    np.testing.assert_array_equal(spoilt.layers_ms[:, 1:], clean.layers_ms[:, 1:])
    assert spoilt.alarms == []


def test_two_wild_values_in_a_slot_take_no_true_probe_with_them(tmp_path):
    fitted, measured_ms = estimator(tmp_path), TRUTH_MS[30].copy()
    fitted.fit(pd.DataFrame(PROBED_MS[:30], columns=PATHS))
    fitted.save(tmp_path / "state.npz")
    measured_ms[[1, 2]] = 900, 5000
    probes = read_state(tmp_path / "state.npz").current.take(np.arange(12), measured_ms).left_out
    assert np.count_nonzero(np.abs(probes.z) > 30) > 2
    assert list(wild_in_slot(probes, np.full(12, np.nan))) == [1, 2]


def test_an_error_code_is_not_averaged_into_its_slot(tmp_path, capsys):
    time, source, target, delay_ms = ROWS[0]
    rows = predict(tmp_path, [*ROWS[:6], (time + 1, source, target, -1)], delays__bin_s=SLOT_S)
    assert float(rows[0]["measured_ms"]) == delay_ms
    assert "line 8: set aside 1 error code" in capsys.readouterr().err


@pytest.mark.parametrize("marker", [-1, 9999])
def test_a_marker_that_is_set_aside_is_not_also_said_to_be_kept(marker, tmp_path, capsys):
    predict(tmp_path, rows_of(with_value(marker, 30).to_numpy()))
    said = capsys.readouterr().err
    assert "set aside 1" in said
    assert f"delays.missing = [{marker}]" in said
    assert "kept" not in said


def test_steps_rounding_and_one_rough_path_are_not_wild_to_the_fit():
    delays_ms, random = np.tile(truth_ms(100), 4), np.random.default_rng(1)
    delays_ms[50:, 0] += 500
    delays_ms[:, 1] = random.uniform(600, 700, 100)
    assert not wild_in_trace(delays_ms).any()
    assert not wild_in_trace(1.0 + (random.random((100, 9)) < 0.02)).any()


def test_a_run_warns_of_wild_values_and_believes_them(tmp_path, capsys):
    delays_ms = TRUTH_MS.copy()
    delays_ms[[30, 35], [2, 3]] = 5000, -3
    file = write_rows(tmp_path / "delays.csv", delays_ms, PATHS)
    assert (
        main(["run", str(file), "--out", str(tmp_path / "out"), "--set=output.report=false"]) == 0
    )
    assert "2 wild values, such as 5000 ms on 'a->d' in slot 30" in capsys.readouterr().err


@pytest.fixture(scope="module")
def at_once(tmp_path_factory):
    return in_calls(tmp_path_factory.mktemp("at-once"), [ROWS])


@pytest.mark.parametrize(
    "pieces",
    [
        pytest.param([[*ROWS[:150], STRAY], ROWS[150:]], id="in the first call"),
        pytest.param([ROWS[:150], [STRAY], ROWS[150:]], id="alone"),
        pytest.param([ROWS[:150], [STRAY, *ROWS[:180]], [STRAY, *ROWS]], id="in a growing log"),
        pytest.param([ROWS[:150], [(3e9, *STRAY[1:]), *ROWS[150:]]], id="decades ahead"),
    ],
)
@pytest.mark.slow
def test_a_row_dated_far_ahead_changes_nothing(pieces, at_once, tmp_path, capsys):
    assert in_calls(tmp_path, pieces) == at_once
    assert capsys.readouterr().err.count("held back 1 measurement from 'a'") == 1


def test_with_one_source_a_leap_is_believed_once_it_goes_on(tmp_path):
    rows = rows_of(TRUTH_MS[:10, :3]) + rows_of(TRUTH_MS[10:13, :3], 60)
    slots = [len(predict(tmp_path, rows[:end])) // 3 for end in (30, 33, 36, 39)]
    assert slots == [10, 10, 10, 53]  # a call with no new slot leaves the file


@pytest.mark.slow
@pytest.mark.parametrize("lead", [3, 15])
def test_a_fast_clock_costs_no_probe(lead, tmp_path, capsys):
    rows = [(t + lead * SLOT_S * (a == "b"), a, b, ms) for t, a, b, ms in rows_of(TRUTH_MS[:30])]
    pieces = [rows[:288], rows[:288], *(rows[at : at + 12] for at in range(288, 360, 12))]
    estimates, advised = in_calls(tmp_path / "several", pieces)
    assert "too late" not in (said := capsys.readouterr().err)
    assert f"from 'b', dated up to {lead} slots ahead" in said
    waiting = 3 * lead
    assert sum(bool(row["measured_ms"]) for row in estimates.values()) == 360 - waiting
    assert (estimates, advised) == in_calls(tmp_path / "one", [rows])
    assert len(predict(tmp_path, rows, state=None)) == (30 + lead) * 12


def test_a_state_that_began_in_the_future_is_no_success(tmp_path, capsys):
    predict(tmp_path, rows_of(TRUTH_MS[:3], 1000))
    predict(tmp_path, rows_of(TRUTH_MS[3:4], 3), status=2)
    assert "skipped 12 measurements that came too late" in capsys.readouterr().err


def test_hosts_that_have_stopped_are_not_waited_for(tmp_path):
    predict(tmp_path, rows_of(TRUTH_MS[:10]))
    assert len(predict(tmp_path, rows_of(TRUTH_MS[10:22, :3], 10))) == 12 * 12


@pytest.mark.slow
def test_the_paths_of_a_renamed_or_stray_host_are_retired_until_it_is_back(tmp_path, capsys):
    def advised(rows):
        predict(tmp_path, rows, "--next", 99, model__training_slots=60)
        return {tuple(row.values()) for row in read_rows(tmp_path / "out/next_probes.csv")}

    old = [*rows_of(TRUTH_MS[:4]), (START_S, "a", "se", "")]
    new = [
        (t, a.replace("d", "e"), b.replace("d", "e"), ms) for t, a, b, ms in rows_of(TRUTH_MS, 4)
    ]
    assert {("a", "se"), ("a", "d")} < advised(old + new[:120])
    assert advised(new[120:]) == {row[1:3] for row in new}
    assert "Not advising 7 paths of long silent hosts: 'a->d'" in capsys.readouterr().out
    assert ("a", "d") in advised([(START_S + 48 * SLOT_S, "d", "c", 20)])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_path_is_not_retired_at_once_nor_ever_if_the_routes_state_it(tmp_path):
    stated, young = estimator(tmp_path, model__training_slots=20), distkkf.Estimator()
    stated.fit(pd.DataFrame(TRUTH_MS[:25, :1], columns=PATHS[:1]))
    assert len(stated.next_probes(99)) == len(PAIRS)
    young.update({"a->b": 10, "c->d": None})
    assert "c->d" in young.next_probes(2)
