"""Checks that what an agent predicts and sends follows only from its own probes and its inbox.

The agents run a few slots, and all that the driver does to them is recorded on a tape. That is
played to new agents, more and more of whom get other measurements. Those who still get the same
must do the same. Each pass runs in a forked process, so that it starts from unused classes and
modules, and leaves no mark on them.
"""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distkkf.experiment.forked import NoAnswer, forked
from distkkf.experiment.shared_variables import ADVICE, GENERATORS, SharedVariables
from distkkf.experiment.tape import Outputs, Tape, record, replay
from distkkf.runtime.deployment import Deployment
from distkkf.support.arrays import Floats, Ints
from distkkf.support.errors import RunError
from distkkf.support.text import quoted

MOST_SLOTS = 20
BROKE_OFF = "the check for leaks broke off, so it has shown nothing"

_FEWEST_SLOTS = 4
_SHARE_OF_SLOTS = 0.02
# A huge shift stands out even behind random numbers. But with it, a loop that runs to an absolute
# tolerance may never end, and then a small one has to do. Both are times the largest delay.
_SHIFTS = (1e6, 1.0)
_LEAK_FACTOR = 100  # no random draw makes a prediction this many times as large
_CONTROLS = 12  # replays that must all repeat the first pass, before a small change is believed
# A replay gets this many times the processor time of the first pass, and some more.
_SLOWDOWN, _EXTRA_S = 5, 1.0
_OTHER_CAUSES = (
    "an object that agents share and change: one from self.cache, or an attribute of a protocol"
)

Change = Callable[[Floats], Floats]  # from the true delays to others


class _FirstPass(NamedTuple):
    tape: Tape
    processor_s: float
    suspects: str  # the shared variables that it changed, if any


def check_for_leaks(
    deployment: Deployment, delays_ms: Floats, slots: int, names: Sequence[str], has_gaps: bool
) -> str | None:
    """Raise RunError for a leak in the run's first slots. Return a warning if the check fails.

    `delays_ms` holds the first MOST_SLOTS of the run's `slots`. `names` are the agents'. Which
    probes are lost is a secret worth leaking only if the run `has_gaps`.
    """
    usual_slots = max(_FEWEST_SLOTS, int(_SHARE_OF_SLOTS * slots))
    try:
        check = _LeakCheck(deployment, delays_ms[:usual_slots], names)
        if check.first.suspects and usual_slots < len(delays_ms):
            check = _LeakCheck(deployment, delays_ms, names)
        check.shift_values()
        if has_gaps:
            check.swap_lost_probes()
    except NoAnswer:
        return BROKE_OFF
    return None


class _LeakCheck:
    """A tape of some slots, and its replays."""

    def __init__(self, deployment: Deployment, delays_ms: Floats, names: Sequence[str]) -> None:
        self._deployment = deployment
        self._delays_ms = delays_ms
        self._names = names
        self._largest_ms = float(np.fmax.reduce(np.abs(delays_ms), None, initial=1.0))
        self.first = forked(self._record)

    def shift_values(self) -> None:
        for shift in _SHIFTS:
            try:
                self._check(partial(np.add, shift * self._largest_ms))
                return
            except NoAnswer:
                if shift == _SHIFTS[-1]:
                    raise

    def swap_lost_probes(self) -> None:
        """Lose the probes that arrived, and let the lost ones arrive. That changes covariances."""
        self._check(lambda delays_ms: np.where(np.isnan(delays_ms), self._largest_ms, np.nan))

    def _check(self, change: Change) -> None:
        slots = np.arange(len(self._delays_ms))
        owner = self._deployment.knowledge.probe_plan.owner
        for changed_from in self._orders_of_change():
            is_changed = slots[:, None] >= changed_from[owner]
            delays_ms = np.where(is_changed, change(self._delays_ms), self._delays_ms)
            if leaks := self._leaks(self._replay(delays_ms), changed_from):
                raise self._error(*min(leaks))

    def _orders_of_change(self) -> Iterator[Ints]:
        """Yield, for each agent, the row from which it gets other measurements.

        Of two agents, each is changed before the other in one of the two orders.
        """
        agents = len(self._names)
        places = np.random.default_rng(0).permutation(agents)
        for order in places, agents - 1 - places:
            yield order * len(self._delays_ms) // max(agents - 1, 1)

    def _leaks(self, outputs: Outputs, changed_from: Ints) -> list[tuple[int, int]]:
        """Return the slots and agents that differ from the tape, although their inputs did not."""
        taped = self.first.tape.outputs
        first_slot = self._deployment.knowledge.first_slot
        differing = [
            (slot, agent)
            for slot, agent in taped
            if slot < first_slot + changed_from[agent]
            and outputs.get((slot, agent)) != taped[slot, agent]
        ]
        usual_ms = max([self._largest_ms, *(output.size_ms for output in taped.values())])
        huge = [
            key
            for key in differing
            if key in outputs and outputs[key].size_ms > _LEAK_FACTOR * usual_ms
        ]
        if huge or not differing:
            return huge
        return differing if self._is_repeatable else []

    @cached_property
    def _is_repeatable(self) -> bool:
        """Whether the agents do the same again when shared generators draw other numbers."""
        gc.unfreeze()  # or a generator could be overlooked
        generators = [each for each in gc.get_objects() if type(each) in GENERATORS]
        controls = (self._replay(self._delays_ms, generators) for _ in range(_CONTROLS))
        return all(outputs == self.first.tape.outputs for outputs in controls)

    def _error(self, slot: int, agent: int) -> RunError:
        cause = f"{self.first.suspects}, {ADVICE}" if self.first.suspects else _OTHER_CAUSES
        return RunError(
            f"{self._deployment.scheme.label} moves information without a message: in slot {slot}, "
            f"agent {quoted(self._names[agent])} depends on others' measurements that it was not "
            f"sent. The likely cause is {cause}"
        )

    def _record(self) -> _FirstPass:
        _silence()
        variables = SharedVariables(self._deployment.scheme.users_classes)
        started_s = time.process_time()
        tape = record(self._deployment, self._delays_ms)
        processor_s = time.process_time() - started_s
        variables.look()
        return _FirstPass(tape, processor_s, variables.names())

    def _replay(self, delays_ms: Floats, advanced: Sequence[Any] = ()) -> Outputs:
        """The generators `advanced` draw other numbers than they did in the first pass."""

        def in_child() -> Outputs:
            _silence()
            # Processor time, so that a busy machine cannot use it up. The signal ends the process.
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, _SLOWDOWN * self.first.processor_s + _EXTRA_S)
            for generator in advanced:
                generator.random()
            return replay(self._deployment, self.first.tape.calls, delays_ms)

        return forked(in_child)


def _silence() -> None:
    """Drop what this process prints, so that a plug-in's output appears only once."""
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: PTH123, SIM115
