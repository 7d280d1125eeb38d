"""Small structured models, and the dense algebra that they stand for."""

import numpy as np
from small_models import ROUTING, random_covariance

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.structured import StructuredModel, packed, structured_basis


def random_structured_model(seed, routing=ROUTING):
    """No entry that the form allows is zero, and Cν is singular on the links."""
    random, (paths, links) = np.random.default_rng(seed), routing.shape

    def covariance(rank=None):
        blocks = np.transpose([random_covariance(random, 2, 4) for _ in range(paths)])
        return packed(random_covariance(random, 2 * links, rank), blocks)

    return StructuredModel(
        trend_noise=0.3 * covariance(),
        spatial_noise=covariance(rank=3),
        initial_covariance=4 * covariance(),
        probe_noise_ms2=random.uniform(0.05, 0.5, paths),
        mean_ms=random.uniform(5, 50, paths),
        transition=random.uniform(0.5, 1, 2 * (links + paths)),
        observation=structured_basis(routing),
    )


def unpacked(model, covariance):
    """The n × n matrix, entry by entry from the documented layout."""
    paths, edge = model.paths, model.coordinates - 2 * model.paths
    whole = np.zeros((model.coordinates,) * 2)
    whole[:edge, :edge] = covariance[: edge**2].reshape(edge, edge)
    for (row, column, path), value in np.ndenumerate(covariance[edge**2 :].reshape(2, 2, paths)):
        whole[edge + row * paths + path, edge + column * paths + path] = value
    return whole


def as_dense(model):
    return Model(
        trend_noise=unpacked(model, model.trend_noise),
        spatial_noise=unpacked(model, model.spatial_noise),
        initial_covariance=unpacked(model, model.initial_covariance),
        probe_noise_ms2=model.probe_noise_ms2,
        mean_ms=model.mean_ms,
        transition=model.transition,
        observation=model.observation,
    )
