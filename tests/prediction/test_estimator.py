import copy
from datetime import UTC, datetime
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from probe_logs import (
    PAIRS,
    PATHS,
    SLOT_S,
    START_S,
    estimator,
    predict,
    probed_ms,
    rows_of,
    slot_of,
    truth_ms,
    write_routes,
)
from running import line

import distkkf
from distkkf.estimation import training
from distkkf.estimation.filter.structured import StructuredModel
from distkkf.prediction import training as schedule
from distkkf.prediction.state_file import read_state

pytestmark = pytest.mark.filterwarnings("ignore:fewer than 20 slots")

TRUTH_MS = truth_ms(70)
PROBED_MS = probed_ms(TRUTH_MS)
WIDE = pd.DataFrame(PROBED_MS, columns=PATHS)


@pytest.fixture(scope="module")
def after_30_slots(tmp_path_factory):
    fitted = estimator(tmp_path_factory.mktemp("routes"))
    return fitted, fitted.fit(WIDE[:30])


@pytest.fixture
def fitted(after_30_slots):
    return copy.copy(after_30_slots[0])


def stored(fitted, folder):
    fitted.save(folder / "state.npz")
    return read_state(folder / "state.npz")


def test_estimates_and_leave_one_out_errors_are_filterpys(after_30_slots, tmp_path):
    fitted, estimates = after_30_slots
    model = stored(fitted, tmp_path).closed.model
    size, basis = model.coordinates, np.hstack([model.basis.toarray()] * 2)
    # The slot's own noise is a state that is forgotten at once.
    kalman = KalmanFilter(dim_x=2 * size, dim_z=1)
    kalman.x, kalman.F = np.zeros(2 * size), np.diag(np.append(model.damping, np.zeros(size)))
    kalman.P = np.kron(np.diag([1, 0]), model.initial_covariance)
    kalman.Q = np.kron(np.diag([1, 0]), model.trend_noise)
    kalman.Q += np.kron(np.diag([0, 1]), model.spatial_noise)

    def updated(kalman, paths, row_ms):
        kalman.dim_z = len(paths)
        noise = np.diag(model.probe_noise_ms2[paths])
        kalman.update((row_ms - model.mean_ms)[paths], R=noise, H=basis[paths])
        return model.mean_ms + basis @ kalman.x

    for slot, row_ms in enumerate(PROBED_MS[:30]):
        paths = np.flatnonzero(~np.isnan(row_ms))
        kalman.predict()
        error_ms = (row_ms - updated(copy.deepcopy(kalman), paths[1:], row_ms))[paths[0]]
        assert estimates.layer_ms("left_out_error_ms")[slot, paths[0]] == pytest.approx(
            error_ms if slot >= 20 else np.nan, abs=1e-6, nan_ok=True
        )
        expected_ms = updated(kalman, paths, row_ms)
        np.testing.assert_allclose(estimates.layer_ms("delay_ms")[slot], expected_ms, atol=1e-6)


@pytest.mark.slow
def test_slot_by_slot_and_through_a_file_equals_a_frame_and_the_command(fitted, tmp_path):
    whole = pd.DataFrame(copy.copy(fitted).update(WIDE[30:]).columns())
    for slot in range(30, 70):
        if slot % 10 == 0:
            fitted.save(tmp_path / "state.npz")
            fitted = distkkf.Estimator.load(tmp_path / "state.npz")
        fitted.update(slot_of(PROBED_MS[slot]))
        assert list(fitted.estimates()) == PATHS
        expected_ms = whole[whole.time == slot].iloc[:, 3:]
        np.testing.assert_array_equal(list(fitted.estimates().values()), expected_ms)
    routes = write_routes(tmp_path)
    predict(tmp_path, rows_of(PROBED_MS), "--next", 5, state=None, network__routes=routes)
    written = pd.read_csv(tmp_path / "out/estimates.csv")[360:]
    np.testing.assert_allclose(written.iloc[:, 3:], whole.iloc[:, 3:], rtol=1e-8)
    probes = pd.read_csv(tmp_path / "out/next_probes.csv")
    assert list(probes.source + "->" + probes.target) == fitted.next_probes(5)


def test_frames_are_read_by_their_names(after_30_slots, tmp_path):
    long = pd.DataFrame(rows_of(PROBED_MS[:30]), columns=["time", "src", "dst", "delay_ms"])
    for frame in long.sample(frac=1, random_state=1).iloc[:, ::-1], WIDE[PATHS[::-1]][:30]:
        layers_ms = estimator(tmp_path).fit(frame).layers_ms
        np.testing.assert_array_equal(layers_ms, after_30_slots[1].layers_ms)


def test_a_slot_may_be_a_series_or_empty_or_keyed_by_pairs(fitted):
    expected_ms = copy.copy(fitted).update(slot_of(PROBED_MS[30])).layers_ms
    for slot in WIDE.iloc[30], dict(zip(PAIRS, PROBED_MS[30], strict=True)):
        np.testing.assert_array_equal(copy.copy(fitted).update(slot).layers_ms, expected_ms)
    assert list(fitted.update({}).times) == [30]
    assert np.isnan([row.measured_ms for row in fitted.estimates().values()]).all()


def test_times_go_on_from_the_last(tmp_path):
    timed = estimator(tmp_path, delays__bin_s=SLOT_S)
    assert timed.update({"a->b": 10}, datetime.fromtimestamp(START_S + 7, UTC)).times == [START_S]
    assert timed.update({"a->b": 10}).times == [START_S + SLOT_S]
    assert timed.update({"b->a": 12}, START_S + SLOT_S + 1).times == [START_S + SLOT_S]
    assert [timed.estimates()[path].measured_ms for path in ("a->b", "b->a")] == [10, 12]


@pytest.mark.slow
def test_later_slots_change_no_estimate_after_the_twentieth(tmp_path, after_30_slots):
    changed = WIDE.copy()
    changed[30:] *= 3
    layers_ms = estimator(tmp_path).fit(changed).layers_ms
    np.testing.assert_array_equal(layers_ms[:30], after_30_slots[1].layers_ms)


@pytest.mark.slow
def test_the_model_is_trained_again_as_the_history_grows_and_after_a_new_path(
    tmp_path, monkeypatch
):
    trained_on = []

    def fit(training_ms, *more):
        trained_on.append(training_ms.shape)
        return training.fit_auto(training_ms[-20:], *more)

    monkeypatch.setattr(schedule, "fit_auto", fit)
    growing = distkkf.Estimator(distkkf.load_scenario(None, {"model.training_slots": 130}))
    frame = pd.DataFrame(truth_ms(300)[:, :3], columns=PATHS[:3])
    growing.fit(frame.iloc[:150, :2])
    growing.update(frame[150:275])
    assert trained_on == [(20, 2), (60, 2), (125, 2), (130, 2), (130, 3), (130, 3)]


@pytest.mark.slow
def test_refits_come_at_their_period_however_the_slots_are_divided_among_calls(
    tmp_path, monkeypatch
):
    last_rows = []

    def fit(training_ms, *more):
        last_rows.append((len(training_ms), training_ms[-1, 0]))
        return training.fit_auto(training_ms, *more)

    monkeypatch.setattr(schedule, "fit_auto", fit)
    scenario = distkkf.load_scenario(None, {"model.training_slots": 25, "model.refit_slots": 15})
    frame = pd.DataFrame(truth_ms(60)[:, :3], columns=PATHS[:3])
    whole = distkkf.Estimator(scenario).fit(frame).layers_ms
    assert last_rows == [(min(slot, 25), frame.iloc[slot - 1, 0]) for slot in (20, 25, 40, 55)]
    first = distkkf.Estimator(scenario)
    first.fit(frame[:33])
    first.save(tmp_path / "state.npz")
    rest = distkkf.Estimator.load(tmp_path / "state.npz").update(frame[33:])  # it keeps the period
    np.testing.assert_array_equal(rest.layers_ms, whole[33:])

    frozen = distkkf.Estimator(distkkf.load_scenario(None, {"model.training_slots": 25}))
    frozen.fit(frame[:33])
    frozen.save(tmp_path / "frozen.npz")
    last_rows.clear()
    distkkf.Estimator.load(tmp_path / "frozen.npz", scenario).update(frame[33:])
    assert last_rows == [(25, frame.iloc[46, 0])]


def test_the_next_probe_visits_what_has_been_left_alone(fitted):
    crossing = [path for path in PATHS if path[-1] == "d"]
    for row_ms in TRUTH_MS[30:55]:
        fitted.update({p: ms for p, ms in slot_of(row_ms).items() if p not in crossing})
    [overdue] = fitted.next_probes(1)
    assert overdue in crossing
    fitted.update({overdue: TRUTH_MS[55, PATHS.index(overdue)]})
    assert fitted.next_probes(1)[0] in set(crossing) - {overdue}
    assert sorted(fitted.next_probes(100)) == PATHS
    assert len(fitted.next_probes()) == 6


def test_a_path_that_never_answers_stops_taking_a_probe_in_every_slot(fitted):
    asked = []
    for row_ms in TRUTH_MS[30:59]:
        probes = fitted.next_probes(4)
        fitted.update(
            {path: None if path == "a->d" else row_ms[PATHS.index(path)] for path in probes}
        )
        asked.append("a->d" in probes)
    assert any(asked)
    assert sum(asked[-10:]) <= 3


def test_a_graph_gives_the_routes_and_a_dropped_path_is_warned_of():
    on_graph = distkkf.Estimator(graph=line(1, 1, 1))
    with pytest.warns(
        UserWarning, match="dropped 1 path with no route in network.topology: 'a->z'"
    ):
        on_graph.update({"a->b": 10, "b->c": 20, "a->c": None, "c->b": 15, "a->z": 1})
    row = on_graph.estimates()["a->c"]
    assert row.low_ms < 30 < row.high_ms


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda e: e.update({"ab": 1}), "not of the form 'source->target'"),
        (lambda e: e.update({"a->b": "slow"}), "'slow' is not a number"),
        (lambda e: e.update({"x->y": 1}), "none of its paths has a route in network.routes"),
        (lambda e: e.update({"a->b": 1}, "noon"), "neither a number nor a datetime"),
        (lambda e: e.update({"a->b": 1}, datetime.now(UTC)), "so far had slot numbers"),
        (lambda e: e.update(WIDE, 3), "a table has its own times"),
        (lambda e: e.update(PROBED_MS), "expected a DataFrame with named columns"),
        (lambda e: e.fit(WIDE[:3] * np.nan), "every delay is missing"),
        (lambda e: e.fit(), "it needs delays"),
        (lambda e: e.next_probes(0), "not a whole number above 0"),
        (lambda e: distkkf.Estimator().estimates(), "no measurements yet"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(call, cause, fitted):
    before_ms = list(fitted.estimates().values())
    with pytest.raises(distkkf.InputError, match=cause):
        call(fitted)
    np.testing.assert_array_equal(list(fitted.estimates().values()), before_ms)


@pytest.mark.slow
def test_a_large_mesh_gets_the_structured_model_and_goes_on_from_a_file(tmp_path):
    random, pairs = np.random.default_rng(1), np.array(list(permutations(range(33), 2)))
    truth = random.uniform(5, 30, 33)[pairs].sum(axis=1) + random.normal(0, 0.1, (30, len(pairs)))
    truth[26:, pairs[:, 0] == 7] += 5
    frame = pd.DataFrame(probed_ms(truth, 200), columns=[f"h{a}->h{b}" for a, b in pairs])
    large = distkkf.Estimator()
    with pytest.raises(distkkf.InputError, match="need at least 20 slots"):
        large.fit(frame[:19])
    large.fit(frame[:25])
    assert isinstance(stored(large, tmp_path).closed.model, StructuredModel)
    loaded = distkkf.Estimator.load(tmp_path / "state.npz")
    estimates = loaded.update(frame[25:])
    np.testing.assert_array_equal(estimates.layers_ms, large.update(frame[25:]).layers_ms)
    assert np.abs(estimates.layer_ms("delay_ms")[0] - truth[25]).mean() < 0.15
    assert [alarm.link for alarm in estimates.alarms] == ["paths from h7"]
    assert len(set(loaded.next_probes(50))) == 50


@pytest.mark.parametrize(
    "delays_ms",
    [TRUTH_MS[:, :1], TRUTH_MS[:, :3], 0 * TRUTH_MS + 7, 0 * TRUTH_MS, -TRUTH_MS],
    ids=["one path", "one source", "constant", "zero", "negative"],
)
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_odd_delays_still_give_estimates(delays_ms):
    frame = pd.DataFrame(delays_ms[:25], columns=PATHS[: delays_ms.shape[1]])
    frame.iloc[24, 0] = np.nan
    odd = distkkf.Estimator()
    odd.fit(frame[:2])
    assert odd.update(frame[2:]).alarms == []
    row = odd.estimates()["a->b"]
    assert row.low_ms <= row.delay_ms == pytest.approx(delays_ms[24, 0], abs=0.3)
    assert len(odd.next_probes(1)) == 1
