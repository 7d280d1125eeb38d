"""Runs a scenario on SimPy one slot at a time, and shows each slot to the caller.

Nothing is kept from slot to slot but the agents and the running scores. Between two slots the
caller's code runs as if no run were open: with its own threads, and its own signal handlers.
"""

import warnings
from collections.abc import Generator, Iterable
from contextlib import closing

from threadpoolctl import ThreadpoolController

from distkkf.experiment.run import Run, Slot
from distkkf.experiment.slot_view import AgentViews, SlotView
from distkkf.runtime.interrupt import StopRequest
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.support.errors import RunError


def stepped(run: Run) -> Generator[SlotView, None, None]:
    """Yield every slot of a run. With no summary to hold its warnings, it issues them."""
    blas = ThreadpoolController()
    experiment = run.experiment
    said: set[str] = set()
    with closing(_slots(run)) as slots:
        for _ in range(experiment.slots):
            with blas.limit(limits=1):  # as in a whole run, or the last digits could differ
                slot = next(slots)
            view = _view(run, slot)
            is_last = slot.number + 1 == experiment.slots
            _warn_once(run.warnings() if is_last else experiment.warnings, said)
            yield view
            if deadlock := run.observer.check.deadlock:
                raise RunError(deadlock.sentence)


def _slots(run: Run) -> Generator[Slot, None, None]:
    with run.opened(slot_by_slot=True):
        yield from run.training_slots()
        run.deploy()
        run.start_agents(StopRequest())
        yield from run.slots()


def _view(run: Run, slot: Slot) -> SlotView:
    experiment = run.experiment
    figures, arrays = run.observer.recorder.hand_over()
    running = {}
    if slot.agents:
        assert isinstance(run.driver, SimulatedDriver)
        running = run.driver.host.running
    agents = AgentViews(
        experiment.network.agents,
        experiment.model,
        running,
        slot.agents.reports if slot.agents else {},
        arrays["deviation"],
        has_users_nodes=bool(experiment.scheme.users_classes),
    )
    failure = run.observer.check.failure
    return SlotView(figures, arrays, agents, failure.sentence if failure else None)


def _warn_once(texts: Iterable[str], said: set[str]) -> None:
    for text in texts:
        if text not in said:
            said.add(text)
            warnings.warn(text, stacklevel=3)
