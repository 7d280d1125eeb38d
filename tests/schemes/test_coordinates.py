"""The payload "coordinates" is d in an orthonormal basis, which all agents derive alike."""

import networkx as nx
import numpy as np
import pytest
from running import simulate
from small_models import OWNER, PATHS, ROUTING, random_model, routes_on
from structured_models import as_dense, random_structured_model

import distkkf
from distkkf.estimation.filter import range_basis as basis_module
from distkkf.estimation.filter.model import Model, link_model
from distkkf.estimation.filter.range_basis import range_basis
from distkkf.estimation.filter.step import Step
from distkkf.schemes.agreed_sum import coordinates
from distkkf.schemes.agreed_sum.payloads import gains_class

COORDINATES = {"consensus.payload": "coordinates"}
# On a ring of odd length all nodes are alike, so many singular values are equal.
SYMMETRIC = link_model(routes_on(nx.cycle_graph(7))[0], gamma=1, eta=0.01, m0=100, sigma2=0.01)
MODELS = {
    "on paths": random_model(1, PATHS),
    "on links": random_model(2, basis=ROUTING),
    "symmetric": SYMMETRIC,
    "structured": random_structured_model(3),
}


def phi_of(model, paths):
    """From the definition, with a general inverse."""
    dense = as_dense(model) if model.trend_noise.ndim == 1 else model
    h = dense.observation_matrix()
    b = dense.carry_covariance(dense.initial_covariance) + dense.spatial_noise
    sigma = h[paths] @ b @ h[paths].T + np.diag(dense.probe_noise_ms2[paths])
    return h @ b @ h[paths].T @ np.linalg.inv(sigma)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("probes", [1, 9, PATHS])
def test_the_coordinates_are_as_long_as_d_and_as_few_as_its_rank(name, probes):
    model = MODELS[name]
    paths = np.sort(np.random.default_rng(probes).permutation(PATHS)[:probes])
    forward = range_basis(Step.after(model, model.initial_covariance, paths)).to_coordinates
    phi = phi_of(model, paths)
    np.testing.assert_allclose(forward.T @ forward, phi.T @ phi, atol=1e-9)
    assert len(forward) == np.linalg.matrix_rank(phi, 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_prediction_is_the_filters_and_an_errors_effect_is_bounded(name):
    model, random, paths = MODELS[name], np.random.default_rng(1), np.arange(0, PATHS, 2)
    gains = gains_class("coordinates", model)(model, model.initial_covariance, paths, OWNER[paths])
    prior, values_ms = random.normal(size=model.coordinates), random.uniform(5, 50, len(paths))
    total = gains.total(values_ms)
    ours = gains.apply(prior, total)
    np.testing.assert_allclose(ours, gains.step.apply(prior, values_ms), atol=1e-9)
    for error in random.normal(size=(20, len(total))):
        moved = np.subtract(gains.apply(prior, total + error), ours)
        assert np.abs(model.on_paths(moved.T)).max() <= 1.00001 * gains.effect_ms(error[None])[0]


@pytest.mark.parametrize("probes", [12, SYMMETRIC.paths])
def test_hosts_whose_decompositions_differ_derive_the_same_basis(probes, monkeypatch):
    step = Step.after(SYMMETRIC, SYMMETRIC.initial_covariance, np.arange(probes))
    ours, svd, random = range_basis(step), np.linalg.svd, np.random.default_rng(1)
    differences = []

    def elsewhere(matrix, **how):
        v, s, u = svd(matrix * (1 + 2e-16 * random.normal(size=matrix.shape)), **how)
        v = v * random.choice([-1, 1], len(s))
        differences.append(np.abs(np.abs(v) - np.abs(svd(matrix, **how)[0]))[:, :6].max())
        return v, s, u

    monkeypatch.setattr(basis_module.np.linalg, "svd", elsewhere)
    for _ in range(10):
        theirs = range_basis(step)
        assert theirs.name == ours.name
        np.testing.assert_allclose(theirs.to_coordinates, ours.to_coordinates, atol=1e-11)
    assert probes == 12 or max(differences) > 0.01  # so the vectors did turn, and not only flip


def test_an_agent_with_another_basis_is_noticed(monkeypatch):
    calls = []

    def once_otherwise(step):
        calls.append(step)
        monkeypatch.setattr(basis_module, "_LEAST_GAP", 0.3 if len(calls) == 4 else 1e-4)
        return range_basis(step)

    monkeypatch.setattr(coordinates, "range_basis", once_otherwise)
    with pytest.raises(distkkf.RunError, match="disagree"):
        simulate(consensus__share_steps=False, **COORDINATES)


@pytest.mark.parametrize(
    "settings",
    [
        {"consensus.rounds": 4},
        {"consensus.rounds": 9, "consensus.warm_start": True, "delays.gaps": 0.3},
        {"consensus.rounds": 4, "consensus.protocol": "gossip", "model.eta_path": 0.1},
        {"consensus.rounds": 2, "consensus.finish": "decode"},
        {"consensus.protocol": "flood", "links.loss": 0.1},
    ],
    ids=str,
)
def test_the_agents_predict_as_on_d_for_fewer_bytes(settings):
    on_d, ours = (simulate(slots=3, **settings | more) for more in ({}, COORDINATES))
    np.testing.assert_allclose(ours.arrays["predicted"], on_d.arrays["predicted"], atol=1e-6)
    assert ours.slots["payload_bytes"].sum() < 0.4 * on_d.slots["payload_bytes"].sum()


@pytest.mark.slow
def test_with_every_path_probed_a_message_holds_a_value_for_each_link(monkeypatch):
    on_paths, widest = Model.on_paths, [0]

    def noting(model, values, paths=None):
        if paths is None and np.ndim(values) == 2:
            widest[0] = max(widest[0], values.shape[1])
        return on_paths(model, values, paths)

    monkeypatch.setattr(Model, "on_paths", noting)
    settings = {"network.topology": "sndlib/germany50", "probing.policy": "all", "slots": 1}
    result = simulate(output__message_slots=[0], **settings | COORDINATES)
    assert result.ok
    assert result.arrays["messages"]["payload_bytes"].max() == 4 + 8 * 176
    assert widest[0] < 100  # no matrix has a row for each path and a column for each probe
