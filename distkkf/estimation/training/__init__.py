"""Fit a model to training slots: t_L × P delays in ms, NaN wherever nothing was measured.

The result is the prior at slot 0. Run the filter over the training slots before using it.
"""

from distkkf.estimation.training.auto import fit_auto
from distkkf.estimation.training.paper import fit_paper

__all__ = ["fit_auto", "fit_paper"]
