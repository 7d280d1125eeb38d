"""The structured filter, against dense algebra with the cross terms set to zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from small_models import OWNER, PATHS, ROUTING
from structured_models import as_dense, random_structured_model, unpacked

from distkkf.estimation.filter.kalman import Filter, Step, forecast_variances_ms2
from distkkf.estimation.filter.routed_covariance import routed_covariance
from distkkf.estimation.probing.selection import greedy_paths, greedy_paths_per_node
from distkkf.schemes.agreed_sum.decoding import largest_gain
from distkkf.schemes.agreed_sum.payloads import gains_class

# A link that repeats another, one that no path uses, and a path with no link.
AWKWARD = np.hstack([ROUTING.toarray(), ROUTING.toarray()[:, :1], np.zeros((PATHS, 1))])
AWKWARD[4] = 0
MODEL = random_structured_model(1, csr_array(AWKWARD))
DENSE, BASIS = as_dense(MODEL), MODEL.basis.toarray()
FEW, MANY = np.array([2, 4, 11, 17]), np.arange(1, 25)  # than the links


def test_the_filter_equals_the_dense_equations_with_cross_terms_dropped():
    random, kkf = np.random.default_rng(0), Filter(MODEL, keeps_steps=True)
    kept = unpacked(MODEL, np.ones_like(MODEL.trend_noise))
    state, trend, covariance = kkf.start(), np.zeros(len(kept)), DENSE.initial_covariance
    for count in 5, PATHS, 0, 14, 15, 1, 22:
        paths = random.permutation(PATHS)[:count]
        values_ms, added_ms2 = random.uniform(5, 50, count), random.random(count)
        state = kkf.update(kkf.predict(state), paths, values_ms, added_ms2)

        rows, trend = BASIS[paths], MODEL.damping * trend
        prior = np.outer(MODEL.damping, MODEL.damping) * covariance + DENSE.trend_noise
        signal = prior + DENSE.spatial_noise
        noise = np.diag(MODEL.probe_noise_ms2[paths] + added_ms2)
        precision = np.linalg.inv(rows @ signal @ rows.T + noise)
        pull = rows.T @ precision @ (values_ms - MODEL.mean_ms[paths] - rows @ trend)
        prediction, trend = trend + signal @ pull, trend + prior @ pull
        covariance = kept * (prior - prior @ rows.T @ precision @ rows @ prior)
        error = BASIS @ (signal - signal @ rows.T @ precision @ rows @ signal) @ BASIS.T

        assert_allclose(state.trend, trend, atol=1e-9)
        assert_allclose(state.prediction, prediction, atol=1e-9)
        assert_allclose(unpacked(MODEL, state.covariance), covariance, atol=1e-10)
        assert_allclose(state.step.innovation_precision(), precision, atol=1e-10)
        assert_allclose(state.step.precisions(), precision.diagonal())
        assert_allclose(state.variances_ms2(), error.diagonal() + MODEL.probe_noise_ms2)
        assert not state.covariance.flags.writeable


def test_many_routes_keep_their_digits_where_the_links_are_nearly_all_that_varies():
    # Every route crosses the one link, so Σ = 1 1ᵀ + d I has a closed inverse.
    count, own = 1500, 1e-7
    factored = routed_covariance(csr_array(np.ones((count, 1))), np.eye(1), np.full(count, own))
    weights, on_link = factored.solve(np.ones(count))
    assert_allclose(on_link, count / (count + own), 1e-12)
    assert_allclose(weights, 1 / (count + own), 1e-4)
    assert_allclose(factored.precisions, (1 - 1 / (count + own)) / own, 1e-12)


@pytest.mark.slow
def test_rounding_does_not_pass_for_a_route_that_is_independent_of_the_others():
    # Each route leaves by one of two links and arrives by one of two more: 4 links, but rank 3.
    random = np.random.default_rng(0)
    for _ in range(200):
        routes = np.eye(2)[random.integers(2, size=(120, 2))].reshape(120, 4)
        own = random.uniform(0.1, 2, 120)
        factored = routed_covariance(csr_array(routes), np.eye(4), own)
        exact = np.linalg.inv(routes @ routes.T + np.diag(own))
        assert_allclose(factored.precisions, exact.diagonal(), 1e-9)


def test_probes_on_no_link_at_all():
    own = np.array([1.0, 2, 4])
    factored = routed_covariance(csr_array((3, 2)), np.eye(2), own)
    assert_allclose(factored.solve(np.ones(3))[0], 1 / own)
    assert_allclose(factored.precisions, 1 / own)
    assert not factored.link_root.any()


def test_what_a_model_does_to_a_covariance():
    covariance, whole = MODEL.initial_covariance, DENSE.initial_covariance
    vector = np.random.default_rng(0).normal(size=len(whole))
    assert_array_equal(MODEL.covariance_diagonal(covariance), whole.diagonal())
    assert_allclose(MODEL.covariance_times(covariance, vector), whole @ vector)
    assert_allclose(np.linalg.norm(covariance), np.linalg.norm(whole))
    assert_allclose(
        forecast_variances_ms2(MODEL, covariance, 3), forecast_variances_ms2(DENSE, whole, 3)
    )
    sent = MODEL.covariance_to_vector(covariance)
    assert len(sent) == np.count_nonzero(np.triu(whole))
    assert_array_equal(MODEL.covariance_from_vector(sent), covariance)


@pytest.mark.parametrize("paths", [FEW, MANY], ids=["few", "many"])
def test_kriging_from_another_trend(paths):
    random, kkf = np.random.default_rng(0), Filter(MODEL)
    trend, values_ms = random.normal(size=MODEL.coordinates), random.uniform(5, 50, len(paths))
    rows = BASIS[paths]
    noise = rows @ DENSE.spatial_noise @ rows.T + np.diag(MODEL.probe_noise_ms2[paths])
    weights = np.linalg.solve(noise, values_ms - MODEL.mean_ms[paths] - rows @ trend)
    state = kkf.with_trend(kkf.start(), trend, paths, values_ms)
    assert_allclose(state.prediction, trend + DENSE.spatial_noise @ rows.T @ weights, atol=1e-9)


def test_a_model_of_some_paths_predicts_them_as_the_whole_does():
    paths = np.array([17, 3, 4, 28, 9])
    whole, part = Filter(MODEL), Filter(MODEL.of_paths(paths))
    in_whole, in_part = whole.start(), part.start()
    for places in [0, 2], [1, 2, 3], [0]:
        in_whole = whole.update(whole.predict(in_whole), paths[places], 10.0 + paths[places])
        in_part = part.update(part.predict(in_part), places, 10.0 + paths[places])
    assert_allclose(part.delays_ms(in_part), whole.delays_ms(in_whole)[paths])


def test_greedy_picks_are_those_of_the_dense_model():
    for pick, arguments in (greedy_paths, [20]), (greedy_paths_per_node, [OWNER, 2]):
        assert_array_equal(
            pick(MODEL, MODEL.initial_covariance, *arguments),
            pick(DENSE, DENSE.initial_covariance, *arguments),
        )


@pytest.mark.parametrize("kind", ["d", "measurements"])
@pytest.mark.parametrize("paths", [FEW, MANY], ids=["few", "many"])
def test_a_payload_gives_the_dense_sum_and_update_and_knows_what_an_error_does(kind, paths):
    random = np.random.default_rng(0)
    ours, dense = (
        gains_class(kind, model)(model, model.initial_covariance, paths, OWNER[paths])
        for model in (MODEL, DENSE)
    )
    prior, values_ms = random.normal(size=MODEL.coordinates), random.uniform(5, 50, len(paths))
    total = sum(ours.term(agent, values_ms[OWNER[paths] == agent]) for agent in range(6))
    exact = Step.after(DENSE, DENSE.initial_covariance, paths).apply(prior, values_ms)

    assert_allclose(total, dense.total(values_ms), atol=1e-9)
    assert_allclose(ours.apply(prior, total), exact, atol=1e-9)
    assert_allclose(
        largest_gain(ours), np.linalg.norm(dense.total(np.eye(len(paths))), axis=1).max()
    )
    errors_ms = random.normal(size=(3, len(paths)))
    for error_ms, effect_ms in zip(
        errors_ms, ours.effect_ms(ours.total(errors_ms.T).T), strict=True
    ):
        moved = np.subtract(ours.apply(prior, total + ours.total(error_ms)), exact)
        assert_allclose(effect_ms, max(np.abs(moved @ BASIS.T).max(), np.abs(error_ms).max()))
