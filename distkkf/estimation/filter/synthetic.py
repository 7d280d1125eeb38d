"""Values drawn from a model: the paper's, as the scenario's keys set it, or any other."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.symmetric import symmetric_root
from distkkf.support.arrays import Floats, RandomStream, generator
from distkkf.support.errors import RunError

_LARGEST_VALUE = 1e100  # its square, which is scored, must still be finite


def synthetic_delays(
    routing: csr_array,
    propagation_ms: Floats,
    *,
    gamma: float,
    eta: float,
    eta_path: float = 0.0,
    sigma2: float,
    damping: float = 1.0,
    link_covariance: Floats | None = None,
    gaps: float = 0.0,
    seed: int,
) -> Iterator[Floats]:
    """Yield every path's delay in ms, slot after slot, without end.

    y(t) = propagation + χ(t) + ν(t) + ε(t) and χ(t) = b χ(t-1) + η(t), from χ(0) = 0, with
    Cη = eta G + eta_path I and Cν = gamma R Σ Rᵀ. Σ is `link_covariance`, by default I. Each value
    is NaN with probability `gaps`, which changes none of the others. The model is Gaussian, so a
    delay can be negative.
    """
    paths, links = routing.shape
    on_links, on_paths, noise, losses = (
        generator(seed, RandomStream.DELAYS, part) for part in range(4)
    )
    mixing = None if link_covariance is None else symmetric_root(link_covariance)
    link_trend_ms, path_trend_ms = np.zeros(links), np.zeros(paths)
    while True:
        drift, spatial = on_links.standard_normal((2, links))
        if mixing is not None:
            spatial = mixing @ spatial
        link_trend_ms = damping * link_trend_ms + np.sqrt(eta) * drift
        delays_ms = propagation_ms + routing @ (link_trend_ms + np.sqrt(gamma) * spatial)
        delays_ms += noise.normal(0, np.sqrt(sigma2), paths)
        if eta_path:
            path_trend_ms = damping * path_trend_ms + on_paths.normal(0, np.sqrt(eta_path), paths)
            delays_ms += path_trend_ms
        if gaps:
            delays_ms[losses.random(paths) < gaps] = np.nan
        yield delays_ms


def drawn_values(model: Model, *, gaps: float = 0.0, seed: int) -> Iterator[Floats]:
    """Yield every row's value, slot after slot, without end.

    The trend starts from a draw with the covariance M(0), so the model is true from the first slot.
    """
    on_coordinates, noise, losses = (
        generator(seed, RandomStream.DELAYS, part) for part in (0, 2, 3)
    )
    as_step = model.sampler(model.trend_noise)
    as_spatial = model.sampler(model.spatial_noise)
    as_start = model.sampler(model.initial_covariance)
    noise_ms = np.sqrt(model.probe_noise_ms2)
    trend = as_start(on_coordinates.standard_normal(model.coordinates))
    for slot in count():
        step, spatial = on_coordinates.standard_normal((2, model.coordinates))
        trend = model.carry_trend(trend) + as_step(step)
        if np.abs(trend).max() > _LARGEST_VALUE:
            raise RunError(
                f"the model's transition has made its trend exceed {_LARGEST_VALUE:g} by slot "
                f"{slot:,}; run fewer slots, or keep its eigenvalues within 1"
            )
        values_ms = model.delays_ms(trend + as_spatial(spatial))
        values_ms += noise_ms * noise.standard_normal(model.paths)
        if gaps:
            values_ms[losses.random(model.paths) < gaps] = np.nan
        yield values_ms
