import copy
from dataclasses import replace
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from filterpy.kalman import predict, update
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from small_models import (
    LINKS,
    PATHS,
    PROPAGATION_MS,
    ROUTING,
    CentralFilter,
    joint_covariance,
    random_covariance,
    random_model,
    routes_on,
    trace_ms,
)

from distkkf.estimation.filter.kalman import Filter, Step, forecast_ms, forecast_variances_ms2
from distkkf.estimation.filter.model import link_model, path_model
from distkkf.estimation.filter.route_variances import RouteVariances
from distkkf.network.shortest import shortest_routes
from distkkf.support.errors import RunError

MODELS = {
    "random walk": random_model(1),
    "damped": random_model(2, damping=0.8),
    "links": random_model(3, basis=ROUTING),
    "damped by coordinate": random_model(4, basis=ROUTING, damping=np.linspace(0.2, 1, LINKS)),
}


def probes(random, paths, count):
    return np.sort(random.choice(paths, count, replace=False))


@pytest.mark.parametrize("damping", [1.0, 0.9])
def test_agrees_with_filterpy_plus_the_kriging_formula(damping):
    links = link_model(ROUTING, gamma=1, eta=0.01, m0=100, sigma2=0.01, damping=damping)
    model = path_model(links, eta_path=0.002, m0_path=1)
    central, random = CentralFilter(model), np.random.default_rng(0)
    trend, covariance = np.zeros(PATHS), model.initial_covariance
    for delays_ms in trace_ms(200):
        observed = probes(random, PATHS, 7)
        selection = np.eye(PATHS)[observed]
        noise = selection @ model.spatial_noise @ selection.T + 0.01 * np.eye(7)
        trend, covariance = predict(trend, covariance, damping * np.eye(PATHS), model.trend_noise)
        trend, covariance = update(trend, covariance, delays_ms[observed], noise, selection)
        residual = np.linalg.solve(noise, delays_ms[observed] - trend[observed])

        central.update(observed, delays_ms[observed])

        kriged_ms = trend + model.spatial_noise @ selection.T @ residual
        assert_allclose(central.predicted_ms(), kriged_ms, rtol=0, atol=1e-8)
        assert_allclose(central.covariance, covariance, rtol=0, atol=1e-8)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_predictions_and_forecasts_equal_conditioning_the_joint_gaussian(model):
    counts, ahead, random = [3, 0, 5, 1, 4], 3, np.random.default_rng(0)
    joint = joint_covariance(model, len(counts) + ahead)
    central, known, departures_ms = CentralFilter(model), [], []

    def conditioned(slot):
        wanted = slot * model.paths + np.arange(model.paths)
        cross = joint[np.ix_(known, wanted)]
        weights = np.linalg.solve(joint[np.ix_(known, known)], cross)
        variances_ms2 = joint[wanted, wanted] - (weights * cross).sum(axis=0)
        return np.array([model.mean_ms + departures_ms @ weights, variances_ms2])

    for slot, count in enumerate(counts):
        observed, departure_ms = probes(random, model.paths, count), random.normal(size=count)
        known += list(slot * model.paths + observed)
        departures_ms += list(departure_ms)

        step = central.update(observed, model.mean_ms[observed] + departure_ms)

        now = np.array([central.predicted_ms(), step.variances_ms2()])
        assert_allclose(np.delete(now - conditioned(slot), observed, axis=1), 0, atol=1e-9)
        later = (
            forecast_ms(model, central.trend, ahead),
            forecast_variances_ms2(model, central.covariance, ahead),
        )
        assert_allclose(later, conditioned(slot + ahead), rtol=0, atol=1e-9)


def test_error_covariance_is_proposition_1():
    model = replace(random_model(5), probe_noise_ms2=np.full(8, 0.1))
    observed = np.array([1, 4, 6])
    signal = model.initial_covariance + model.trend_noise + model.spatial_noise
    selection = np.eye(8)[observed]
    stated = np.linalg.inv(np.linalg.inv(signal) + selection.T @ selection / 0.1)

    step = Step.after(model, model.initial_covariance, observed)

    assert_allclose(step.error_covariance(), stated, atol=1e-10)


@pytest.mark.slow
def test_errors_on_synthetic_delays_have_the_stated_covariance():
    settings = {"gamma": 1.0, "eta": 0.2, "sigma2": 0.3, "damping": 0.9}
    model = path_model(link_model(ROUTING, m0=0, mean_ms=PROPAGATION_MS, **settings))
    central, observed = CentralFilter(model), np.arange(0, PATHS, 4)
    errors_ms = []
    for delays_ms in trace_ms(10_000, **settings):
        step = central.update(observed, delays_ms[observed])
        errors_ms.append(np.delete(central.predicted_ms() - delays_ms, observed))
    others = np.delete(np.arange(PATHS), observed)
    stated = (step.error_covariance() + 0.3 * np.eye(PATHS))[np.ix_(others, others)]

    whitened = np.linalg.solve(np.linalg.cholesky(stated), np.transpose(errors_ms[100:]))

    assert_allclose(whitened @ whitened.T / whitened.shape[1], np.eye(len(others)), atol=0.08)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_gains_give_the_same_step(model):
    observed, trend = np.array([0, 3, 5]), np.linspace(-1, 1, model.coordinates)
    step = Step.after(model, model.initial_covariance, observed)
    measured_ms = np.array([20.0, 30.0, 10.0])
    innovation_ms = measured_ms - step.expected_ms(model.damping * trend)

    new_trend, prediction = step.apply(model.damping * trend, measured_ms)

    assert_allclose(new_trend, model.damping * trend + step.trend_gain @ innovation_ms)
    assert_allclose(prediction, model.damping * trend + step.prediction_gain @ innovation_ms)


@pytest.mark.parametrize("moving", [False, True], ids=["fixed", "random"])
@pytest.mark.slow
def test_covariance_stays_symmetric_and_semidefinite_through_gaps(moving):
    model = path_model(link_model(ROUTING, gamma=1, eta=0.01, m0=100, sigma2=1e-6))
    central, random = CentralFilter(model), np.random.default_rng(0)
    delays_ms = trace_ms(10_000, gaps=0.2)
    delays_ms[3000:3500] = np.nan
    for slot, row_ms in enumerate(delays_ms):
        observed = probes(random, PATHS, 20) if moving else np.arange(8)
        central.update(observed, row_ms[observed])
        if slot % 250 == 249:
            assert_array_equal(central.covariance, central.covariance.T)
            values = np.linalg.eigvalsh(central.covariance)
            assert values[0] > -1e-11 * values[-1]
    assert np.isfinite(central.predicted_ms()).all()


def test_link_form_equals_path_form():
    routing, _ = routes_on(nx.grid_graph([4, 4], periodic=True))  # several blocks of the mirror
    random = np.random.default_rng(0)
    spatial = random_covariance(random, routing.shape[1])
    on_links = link_model(routing, gamma=2, eta=0.1, m0=100, sigma2=0.01, link_covariance=spatial)
    links, paths = CentralFilter(on_links), CentralFilter(path_model(on_links))
    for count in random.integers(0, 40, 60):
        observed, measured_ms = probes(random, on_links.paths, count), random.normal(20, 1, count)
        steps = links.update(observed, measured_ms), paths.update(observed, measured_ms)
        assert_allclose(links.predicted_ms(), paths.predicted_ms(), rtol=0, atol=1e-8)
        assert_allclose(steps[0].variances_ms2(), steps[1].variances_ms2(), rtol=0, atol=1e-8)


def test_path_variances_of_a_large_network(monkeypatch):
    monkeypatch.setattr("distkkf.estimation.filter.model._SMALL_PRODUCT", 0)
    model = MODELS["links"]
    expected = (ROUTING @ model.trend_noise @ ROUTING.T).diagonal()
    assert_allclose(model.path_variances(model.trend_noise), expected)


@pytest.mark.parametrize("spatial", [np.diag(np.arange(LINKS)), np.ones((LINKS, LINKS))])
def test_the_step_of_a_large_model_is_that_of_a_small_one(monkeypatch, spatial):
    def step():
        model = link_model(ROUTING, gamma=2.0, eta=1, m0=9, sigma2=0.1, link_covariance=spatial)
        central = CentralFilter(model)
        return central.update(np.array([1, 2, 5]), np.arange(3.0)).error_covariance()

    small = step()
    monkeypatch.setattr("distkkf.estimation.filter.model._SMALL_PRODUCT", 0)
    assert_array_equal(step(), small)


def grid_routes():
    graph = nx.relabel_nodes(nx.grid_2d_graph(5, 6), str)
    nx.set_edge_attributes(graph, 1.0, "latency_ms")
    return shortest_routes(graph, list(permutations(graph, 2)))[0].matrix


@pytest.mark.parametrize("kind", ["shortest", "one source", "some", "twice", "arbitrary"])
def test_route_variances_hold_whether_or_not_a_route_has_a_parent(kind):
    random, shortest = np.random.default_rng(0), grid_routes().toarray()
    routing = {
        "shortest": shortest,
        "one source": shortest[:29],
        "some": shortest[random.random(len(shortest)) < 0.2],
        "twice": shortest[random.integers(len(shortest), size=2000)],
        "arbitrary": 1.0 * (random.random((3000, 12)) < random.random((3000, 1))),  # some empty
    }[kind]
    root = random.normal(size=(routing.shape[1],) * 2)
    variances, expected = RouteVariances(csr_array(routing)), ((routing @ root) ** 2).sum(axis=1)
    assert_allclose(variances(root @ root.T), expected, rtol=1e-12)
    for first, end in (5, 20), (20, 5000):
        block = RouteVariances(csr_array(routing), first, end)
        assert_allclose(block(root @ root.T), expected[first:end], rtol=1e-12)
    if kind in ("shortest", "one source"):
        reusing = sum(len(paths) for paths, _ in variances._children)
        assert reusing > 0.9 * (routing.sum(axis=1) > 1).sum()


def test_a_lost_probe_costs_only_its_own_value_and_copies_are_independent():
    lossy = CentralFilter(MODELS["damped"])
    whole = copy.copy(lossy)
    lossy.update(np.array([1, 2, 5]), np.array([10.0, np.nan, 30.0]))
    whole.update(np.array([1, 5]), np.array([10.0, 30.0]))
    assert_array_equal(lossy.predicted_ms(), whole.predicted_ms())
    assert_array_equal(lossy.covariance, whole.covariance)


def test_a_singular_innovation_covariance_is_reported_and_not_patched():
    model = link_model(ROUTING, gamma=1, eta=1, m0=1e12, sigma2=1e-12)
    with pytest.raises(RunError, match=r"noise \(model\.sigma2, "):
        Step.after(model, model.initial_covariance, np.arange(PATHS))


def test_added_noise_is_the_same_as_noisier_probes_and_no_step_changes_its_input():
    model, paths = MODELS["damped"], np.array([1, 4, 6])
    added_ms2, measured_ms = np.array([0.3, 9.0, 2.0]), np.array([20.0, np.nan, 31.0])
    noisier_ms2 = model.probe_noise_ms2.copy()
    noisier_ms2[paths] += added_ms2
    ours, theirs = Filter(model), Filter(replace(model, probe_noise_ms2=noisier_ms2))
    prior = ours.predict(ours.start())
    expected = theirs.update(theirs.predict(theirs.start()), paths, measured_ms)
    for given in prior, prior, ours.state(prior.trend, prior.covariance):
        state = ours.update(given, paths, measured_ms, added_ms2)
        assert_allclose(state.prediction, expected.prediction)
        assert_allclose(state.covariance, expected.covariance)
    with pytest.raises(ValueError, match="read-only"):
        state.trend[0] = 1


def test_a_state_given_its_own_trend_again_predicts_the_same():
    kkf, paths, measured_ms = Filter(MODELS["damped"]), np.array([1, 4]), np.array([20.0, 31.0])
    state = kkf.update(kkf.predict(kkf.start()), paths, measured_ms)
    assert_allclose(
        kkf.with_trend(state, state.trend, paths, measured_ms).prediction, state.prediction
    )


def test_paths_of_two_coordinates_are_added_up_as_the_basis_would():
    basis = csr_array(np.eye(4, 6) + np.eye(4, 6, 2))
    model, values, paths = random_model(0, basis=basis), np.arange(12.0).reshape(6, 2), [3, 1]
    for each in values, values[:, 0], values[:, 1].tolist():
        np.testing.assert_array_equal(model.on_paths(each), basis @ each)
    np.testing.assert_array_equal(model.on_paths(values, paths), (basis @ values)[paths])
    with pytest.raises(ValueError, match="mismatch"):
        model.on_paths(np.ones(7))


@pytest.mark.parametrize("slots", [1, 2, 7])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_model_carries_a_state_over_empty_slots_as_filterpy_does(model, slots):
    trend = np.random.default_rng(0).normal(size=model.coordinates)
    transition = np.diag(np.broadcast_to(model.damping, model.coordinates))
    expected = trend, model.initial_covariance
    for _ in range(slots):
        expected = predict(*expected, transition, model.trend_noise)
    assert_allclose(model.carry_trend(trend, slots), expected[0])
    assert_allclose(model.carry_covariance(model.initial_covariance, slots), expected[1])
