"""A filter that puts each step off until someone needs its result."""

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.support.arrays import Floats, Ints


class DeferredFilter:
    """A centralized filter after some slot: a state, and the measurements taken since.

    A run that repeats an earlier run's probes is told this filter's prediction, and so often never
    needs the covariance. Otherwise each step is taken in its own slot, as usual.
    """

    def __init__(
        self,
        model: Model,
        state: State | None = None,
        pending: "tuple[DeferredFilter, Ints, Floats] | None" = None,
    ) -> None:
        """Give its `state`, or a filter and the paths and values that are `pending` on that."""
        self.model = model
        self._state = state
        self._pending = pending
        self._prediction: Floats | None = None

    @classmethod
    def at(cls, state: State) -> "DeferredFilter":
        assert state.model
        return cls(state.model, state)

    def advanced(self, paths: Ints, measured_ms: Floats) -> "DeferredFilter":
        """Return the filter after one more slot. A NaN is a lost probe."""
        return DeferredFilter(self.model, pending=(self, paths, measured_ms))

    def observed(self) -> Ints:
        """Return the paths that were measured in the last slot."""
        if self._pending is None:
            return self.state().observed
        _, paths, measured_ms = self._pending
        return paths[~np.isnan(measured_ms)]

    def state(self) -> State:
        """Take every step that was put off."""
        steps = []
        known = self
        while known._pending:
            known, paths, measured_ms = known._pending
            steps.append((paths, measured_ms))
        state = known._state
        assert state
        for paths, measured_ms in reversed(steps):
            state = state.advanced(paths, measured_ms)
        self._state = state
        self._pending = None  # or it would hold on to every covariance so far
        return state

    def prediction(self) -> Floats:
        """Return the prediction, in the model's coordinates."""
        return self.state().prediction if self._prediction is None else self._prediction

    def delays_ms(self) -> Floats:
        return self.model.delays_ms(self.prediction())

    def note_prediction(self, prediction: Floats) -> None:
        """Take the prediction from another filter that has had the same measurements."""
        self._prediction = prediction
