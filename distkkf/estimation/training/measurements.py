"""What every fit needs of the training slots."""

import numpy as np

from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError

LEAST_SLOTS = 20
FEWEST_SLOTS_TO_FIT = 2 * LEAST_SLOTS  # by default, half the slots train
MOST_DENSE_PATHS = 1000  # for P × P matrices


def require_enough(training_ms: Floats, fit: str) -> None:
    """Refuse training data that is too little to fit."""
    slots = np.count_nonzero(~np.isnan(training_ms).all(axis=1))
    if slots < LEAST_SLOTS:
        raise InputError(
            f'model.fit = "{fit}" needs at least {LEAST_SLOTS} training slots with a measurement, '
            f'and has {slots}; raise model.training_slots, or set model.fit = "none"'
        )


def path_means_ms(training_ms: Floats) -> Floats:
    """Return each path's mean, or NaN if it was never measured."""
    counts = np.count_nonzero(~np.isnan(training_ms), axis=0)
    return np.nansum(training_ms, axis=0) / np.where(counts > 0, counts, np.nan)
