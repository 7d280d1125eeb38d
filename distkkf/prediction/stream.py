"""What `predict` keeps from call to call, and what one call brings. advance.py joins the two."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distkkf.estimation.monitoring.monitor import Monitor, ProbedSlot
from distkkf.estimation.training.progress import Progress
from distkkf.prediction.routes import Paths, Router
from distkkf.prediction.slots import OpenSlot
from distkkf.prediction.training import Training
from distkkf.results.estimates import Estimates
from distkkf.scenario.schema import Scenario
from distkkf.support.arrays import Floats, Mask

_SILENT_ROUNDS = 20  # a round is as many probes as there are paths
_MOST_DEFAULT_PROBES = 30


@dataclass(frozen=True, eq=False)
class Stream:
    """All that has been learnt from the measurements so far. The state file stores it.

    The latest slot is *open*: a later call may add measurements to it. All before it are *closed*.
    """

    paths: Paths
    training: Training
    history: list[ProbedSlot]  # the latest closed slots that hold a measurement
    closed: Monitor  # the filter after the closed slots
    current: Monitor  # the filter after the open slot too
    latest: OpenSlot
    recent: Estimates  # of the latest slots, the open one among them
    late_times: Floats  # of the measurements that came too late for the last call

    @cached_property
    def retired(self) -> Mask:
        """P: true on the paths of a host that has long had no row, unless routes state them."""
        has_silent_end = self._silent_hosts()[self.paths.suspects.ends].any(axis=0)
        stated = self.paths.router.stated or {}
        is_stated = np.array([pair in stated for pair in self.paths.pairs])
        return has_silent_end & ~is_stated

    def _silent_hosts(self) -> Mask:
        """Return which hosts had no part in the latest probes."""
        ends = self.paths.suspects.ends
        is_silent = np.ones(ends.max() + 1, dtype=bool)
        probes_left = _SILENT_ROUNDS * len(self.paths.pairs)
        newest_first = [self.latest.slot(self.paths.pairs), *reversed(self.history)]
        for slot in newest_first:
            is_silent[ends[:, slot.paths]] = False
            probes_left -= len(slot.paths)
            if probes_left <= 0:
                return is_silent
        # There have been too few probes to say, unless the history will never hold more.
        is_history_full = len(self.history) >= self.training.most_slots
        return is_silent & is_history_full

    def next_paths(self, count: int | None) -> list[int]:
        """Return the paths to probe next, best first. By default, as many as a run probes."""
        if not count:
            half = max(1, len(self.paths.pairs) // 2)
            count = min(_MOST_DEFAULT_PROBES, half)
        return self.current.next_paths(count, ~self.retired).tolist()


@dataclass(frozen=True, eq=False)
class Call:
    """One use of `predict`: its settings, and the notes and warnings that it collects."""

    scenario: Scenario
    router: Router | None  # None: that of the stream
    is_only: bool = False  # no call follows, so the length of a slot may stay unknown
    progress: Progress | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
