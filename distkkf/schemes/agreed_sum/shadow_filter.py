"""How long a missing or rough value keeps an agent from vouching for its prediction.

A filter forgets slowly, at a rate that depends on the model and the probes. So a second filter
runs beside the agent's own. It gets a wild value for each that is missing, and a shifted one for
each that is rough. The agent flags its predictions until the two are far closer than the tolerance.
That is no rigorous bound, so the observer still checks every unflagged prediction.
"""

import numpy as np

from distkkf.estimation.filter.kalman import Filter, State
from distkkf.support.arrays import Floats, Ints, Mask

_MARGIN = 30.0
_WILD = 10.0  # times the largest delay


class ShadowFilter:
    """The second filter. It exists only while it differs from the agent's own."""

    def __init__(self, kkf: Filter, tolerance_ms: float) -> None:
        self._filter = kkf
        self._tolerance_ms = tolerance_ms
        self._random = np.random.default_rng(0)
        self._state: State | None = None

    @property
    def differs(self) -> bool:
        return self._state is not None

    def follow(
        self, before: State, probes: Ints, values_ms: Floats, missing: Mask, errors_ms: Floats
    ) -> None:
        """Take in the slot that the agent's own filter goes through from `before`."""
        if not (self.differs or missing.any() or errors_ms.any()):
            return
        expected_ms = self._filter.delays_ms(before)[probes]
        wild_ms = _WILD * np.fmax.reduce(np.abs([expected_ms, values_ms]), None, initial=1.0)
        sizes_ms = np.where(missing, wild_ms, errors_ms)
        shifts_ms = self._random.standard_normal(len(probes)) * sizes_ms
        shifted_ms = np.where(missing, expected_ms, values_ms) + shifts_ms
        prior = self._filter.predict(self._state or before)
        self._state = self._filter.update(prior, probes, shifted_ms)

    def reconsider(self, own: State) -> None:
        """Stop if the agent's own state has come close enough."""
        shadow = self._state
        if shadow is None:
            return
        gaps = np.column_stack([shadow.trend - own.trend, shadow.prediction - own.prediction])
        if _MARGIN * np.abs(self._filter.model.on_paths(gaps)).max() <= self._tolerance_ms:
            self._state = None
