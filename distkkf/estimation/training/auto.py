"""A fit with nothing to tune."""

import numpy as np
from scipy.sparse import csr_array

from distkkf.arrays import Floats
from distkkf.estimation.model import Model
from distkkf.estimation.training.paper import fit_paper


def fit_auto(training_ms: Floats, routing: csr_array) -> Model:
    """Return the best model that the training slots support."""
    return fit_paper(training_ms, routing, sigma2=1e-6 * float(np.nanvar(training_ms)) or 0.01)
