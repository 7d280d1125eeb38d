"""Delays drawn from the paper's model."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats, RandomStream, generator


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
    mixing = None if link_covariance is None else _square_root(link_covariance)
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


def _square_root(covariance: Floats) -> Floats:
    """Return the symmetric root. Unlike the eigenvectors, it is the same on every host."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
