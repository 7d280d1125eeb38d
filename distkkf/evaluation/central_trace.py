"""The central trace: what the central predictors made of a run, for runs with the same probes.

The cells of a comparison differ only in their scheme. So the first cell of a seed records the
filter, the baselines and their scores, and the others read them. A run that departs from the
record, as when a crash moves its probes, computes the slots that it skipped and goes on by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from distkkf.estimation.filter.deferred import DeferredFilter
from distkkf.evaluation.central import (
    Central,
    CentralScores,
    CentralSetup,
    CentralSlot,
    Measurements,
    Trained,
)
from distkkf.support.arrays import Floats
from distkkf.support.frozen import frozen

_OVERHEAD_BYTES = 1500  # what keeping a slot takes beyond its arrays


@dataclass
class CentralTrace:
    """Each slot's measurements as bytes, and what came of them."""

    slots: list[tuple[bytes, CentralSlot | None]] = field(default_factory=list)
    trained: Trained | None = None
    scores: CentralScores | None = None
    size_bytes: int = 0

    def keep_trained(self, trained: Trained) -> Trained:
        self.trained = trained
        self.size_bytes += trained.state.covariance.nbytes
        return trained

    def add(self, measurements: bytes, outcome: CentralSlot | None) -> None:
        self.slots.append((measurements, outcome))
        self.size_bytes += _OVERHEAD_BYTES + len(measurements)
        if outcome:
            arrays = outcome.prediction, outcome.predicted_ms, outcome.variances_ms2
            for array in *arrays, *outcome.arrays.values():
                self.size_bytes += frozen(array).nbytes  # so that no run changes another's


class TracedCentral:
    """Does what `Central` does, but reads from an earlier run's trace for as long as that fits."""

    def __init__(
        self,
        setup: CentralSetup,
        earlier: CentralTrace | None,
        keep: Callable[[CentralTrace], None],
        most_bytes: float,
    ) -> None:
        """`keep` gets this run's trace at the end, if that is new and within `most_bytes`."""
        self._setup = setup
        self._earlier = earlier  # None once this run has departed from it
        self._keep = keep
        self._most_bytes = most_bytes
        self._own = CentralTrace()
        self._skipped: list[Measurements] = []
        self._central: Central | None = None

    def observe(
        self,
        seen: Measurements,
        reference: DeferredFilter | None = None,
        variances_ms2: Floats | None = None,
    ) -> CentralSlot | None:
        measurements = _as_bytes(seen)
        if self._earlier and seen.slot < len(self._earlier.slots):
            earlier_measurements, outcome = self._earlier.slots[seen.slot]
            if measurements == earlier_measurements:
                self._skipped.append(seen)
                return outcome
        outcome = self._depart().observe(seen, reference, variances_ms2)
        if self._own.size_bytes <= self._most_bytes:
            self._own.add(measurements, outcome)
        return outcome

    def trained(self) -> Trained:
        if self._earlier and self._earlier.trained:
            return self._own.keep_trained(self._earlier.trained)
        return self._own.keep_trained(self._depart().trained())

    def scores(self) -> CentralScores:
        earlier = self._earlier
        if earlier and earlier.scores and len(self._skipped) == len(earlier.slots):
            return earlier.scores
        self._own.scores = self._depart().scores()
        if self._own.size_bytes <= self._most_bytes:
            self._keep(self._own)
        return self._own.scores

    def _depart(self) -> Central:
        """Return predictors that have had every slot so far."""
        if self._central is None:
            self._earlier = None
            self._central = Central(self._setup)
            for seen in self._skipped:
                self._own.add(_as_bytes(seen), self._central.observe(seen))
            self._skipped.clear()
        return self._central


def _as_bytes(seen: Measurements) -> bytes:
    fair = b"" if seen.fair is None else seen.fair.tobytes()
    flags = bytes([seen.is_kept, seen.has_agents, seen.fair is None])
    return flags + seen.delays_ms.tobytes() + seen.measured.tobytes() + fair
