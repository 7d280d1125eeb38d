"""A model for a history that is too short to fit. Its sizes are shares of a link's median delay."""

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model, link_model, path_model
from distkkf.support.arrays import Floats, Ints

_DRIFT_SHARE, _NOISE_SHARE = 0.01, 0.02  # standard deviations in one slot
_OWN_LEVEL_SHARE = 0.5  # the standard deviation of what a path's links do not explain


def untrained_model(paths: Ints, measured_ms: Floats, routing: csr_array) -> Model:
    """Return a dense model on paths. Of the probes it takes only the median delay of a link."""
    hops = routing.sum(axis=1)
    link_ms = measured_ms / hops[paths]
    size_ms = float(np.nanmedian(np.abs(link_ms))) or 1.0
    drift_ms2, noise_ms2 = (_DRIFT_SHARE * size_ms) ** 2, (_NOISE_SHARE * size_ms) ** 2
    on_links = link_model(routing, gamma=noise_ms2, eta=drift_ms2, m0=size_ms**2, sigma2=noise_ms2)
    model = path_model(on_links, eta_path=drift_ms2, m0_path=(_OWN_LEVEL_SHARE * size_ms) ** 2)
    return model.altered(mean_ms=hops * np.nanmedian(link_ms))
