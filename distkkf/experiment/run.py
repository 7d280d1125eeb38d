"""Runs a scenario from start to end, on any backend.

A run is a generator of slots. The progress bar, the checkpoints and a signal to stop all act
between two of them.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from distkkf.experiment.checkpoints import Checkpointer
from distkkf.experiment.leaks import MOST_SLOTS, check_for_leaks
from distkkf.experiment.observing import new_observer
from distkkf.experiment.own_data import OwnData
from distkkf.experiment.prepare import prepare
from distkkf.experiment.shared_variables import SharedVariables
from distkkf.experiment.summary import network_arrays, summarize
from distkkf.experiment.tuning import tune_options
from distkkf.results.checkpoint import Checkpoint
from distkkf.results.folder import CHECKPOINT, CHECKPOINT_MODEL
from distkkf.results.run import RunRecord
from distkkf.runtime.driver import Driver, SlotResult, StoredAgents
from distkkf.runtime.interrupt import StopRequest, stop_on_signal
from distkkf.runtime.mpi.batches import MpiRank
from distkkf.runtime.mpi.driver import MpiDriver
from distkkf.runtime.mpi.team import Team
from distkkf.runtime.mpi.world import World
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.runtime.udp.rank import UdpRank
from distkkf.scenario.schema import Backend, Scenario
from distkkf.support.arrays import Floats
from distkkf.support.snapshot import Context, NotStorable, restorer, take
from distkkf.support.text import counted

Progress = Callable[[int, int], None]  # slots done, slots in all


class Slot(NamedTuple):
    """One slot that has been run and observed."""

    number: int
    delays_ms: Floats  # the truth, on every path
    agents: SlotResult | None  # what they did; None in a slot of central training


class SlotGivenUp(KeyboardInterrupt):
    """Ctrl-C came while the agents ran. The slots before that one are whole."""


class Run:
    """One scenario on one backend. `execute` runs it whole, through the methods below."""

    def __init__(
        self,
        scenario: Scenario,
        world: World | None = None,
        own: OwnData | None = None,
        backend: Backend = "simpy",
        acknowledged: bool | None = None,
    ) -> None:
        """Every backend but SimPy needs a `world`."""
        self._started_s = time.perf_counter()
        self._world = world
        self._backend = backend
        self._ranks: int = world.size if world else 1
        self._not_storable: NotStorable | None = None
        ranks_here = world.ranks_here if world else 1
        self.experiment, self._layout = prepare(
            scenario, own, backend, self._ranks, ranks_here, acknowledged
        )

    def fit(self, progress: Progress | None = None, saver: Checkpointer | None = None) -> None:
        """Fit the model if need be, or take it from a run that is resumed."""
        experiment = self.experiment
        if not experiment.needs_fit:
            return
        if saver and (kept := saver.read(CHECKPOINT_MODEL)):
            restored = restorer(kept.snapshots[0], Context({}))
            experiment.adopt_model(restored("model"))
            return
        with threadpool_limits(1):
            model = experiment.prepare_model(progress)
        if saver:
            saver.keep_model(Checkpoint({}, [take({"model": model}, Context({}))]))

    def execute(
        self, progress: Progress | None = None, saver: Checkpointer | None = None
    ) -> RunRecord:
        """Run all slots. With a `saver`, go on from its checkpoint, and save to it on the way."""
        progress = progress or (lambda done, total: None)
        checkpoint = saver.read(CHECKPOINT) if saver else None
        # One BLAS thread: the matrices are mostly small, ranks share cores, and results repeat.
        with threadpool_limits(1), self.opened():
            for slot in self.training_slots():
                progress(slot.number + 1, self.experiment.slots)
            self.deploy()
            with stop_on_signal() as stop:  # from here on there is something to keep
                self.start_agents(stop)
                if saver and checkpoint:
                    self._resume(checkpoint, saver)
                try:
                    can_go_on = self._follow(self.slots(), stop, progress, saver)
                except SlotGivenUp:
                    can_go_on = False
            with stop_on_signal():
                return self._save(saver, can_go_on) if saver else self.record()

    @contextmanager
    def opened(self, slot_by_slot: bool = False) -> Iterator[None]:
        """Within this, call `training_slots`, `deploy`, `start_agents`, `slots` and `record`.

        If it goes `slot_by_slot`, take each from the observer's recorder, in place of `record`.
        """
        experiment = self.experiment
        with ExitStack() as self._to_close:
            self._team = Team(self._world) if self._world else None
            if self._team:
                self._team.share(experiment.model)
            self.observer = new_observer(experiment, self._layout, self._team, slot_by_slot)
            self._shared_variables = SharedVariables(experiment.scheme.users_classes)
            self._delays: Iterator[Floats] = islice(experiment.trace(), experiment.slots)
            yield

    def training_slots(self) -> Iterator[Slot]:
        """Yield each slot in which the filter is trained centrally, before any agent runs."""
        experiment = self.experiment
        for number, probed_ms in enumerate(experiment.training.probed_ms[: experiment.first_slot]):
            delays_ms = next(self._delays)
            self.observer.observe_training(probed_ms, delays_ms)
            yield Slot(number, delays_ms, None)

    def deploy(self) -> None:
        """Work out from the training what all agents are to be told."""
        experiment, scheme = self.experiment, self.experiment.scheme
        reference = self.observer.reference
        state, memory, uncertainty = self.observer.central.trained()
        state = replace(state, model=experiment.model)
        reference.start(state, memory)
        scheme.check_model(experiment.model, state)
        tune_options(experiment, self._layout)
        # Agents whose covariances differ would pick different probes by them.
        if experiment.scenario.probing.planned or not reference.checker.chooses_probes:
            slots = range(experiment.first_slot, experiment.slots)
            reference.plan = reference.plan.scheduled(slots, experiment.model, state.covariance)
        if not experiment.scenario.output.agent_intervals:
            uncertainty = None
        self._model_bytes = self._layout.model_bytes(state)
        self._deployment = self._layout.deploy(state, reference.plan, memory, uncertainty)
        self._check_for_leaks()

    def start_agents(self, stop: StopRequest) -> None:
        """`stop` is how other ranks pass a signal on."""
        driver: Driver
        if self._team:
            rank = UdpRank if self._backend == "udp" else MpiRank
            driver = MpiDriver(self._team, self._deployment, stop, rank)
        else:
            driver = SimulatedDriver(self._deployment)
        self.driver = self._to_close.enter_context(closing(driver))

    def slots(self) -> Iterator[Slot]:
        """Run the agents, and yield each slot once it is checked. A deadlock ends them early."""
        observer = self.observer
        for number, sound_ms in enumerate(self._delays, observer.slots_done):
            delays_ms, probed_ms = self._layout.path_delays(number, sound_ms)
            try:
                result = self.driver.run_slot(number, probed_ms)
            except KeyboardInterrupt:  # this slot is given up, but those before it are kept
                if number == 0:
                    raise
                raise SlotGivenUp from None
            observer.observe(delays_ms, result, probed_ms)
            self._shared_variables.look(skip_large=True)
            yield Slot(number, delays_ms, result)
            if observer.check.deadlock:
                return

    def record(self) -> RunRecord:
        """Return the result of the slots so far."""
        experiment, observer = self.experiment, self.observer
        table = observer.recorder.table()
        summary = summarize(
            experiment, self._layout, observer, table, self._backend, self._ranks, self.warnings()
        )
        summary |= self.driver.describe(experiment.network.agents)
        summary["model_bytes"] = self._model_bytes
        summary["wall_s"] = time.perf_counter() - self._started_s
        arrays = network_arrays(experiment, self._layout) | observer.recorder.arrays()
        kept = arrays["slot"]
        arrays["time"] = kept.astype(float) if experiment.times is None else experiment.times[kept]
        return RunRecord(experiment.scenario, summary, table, arrays)

    def warnings(self) -> list[str]:
        """Return those of the set-up, and of the slots so far."""
        experiment, observer = self.experiment, self.observer
        warnings = experiment.warnings + observer.check.warnings()
        for slot in observer.recorder.slots_without_rounds:
            warnings.append(
                f"output.convergence_slots: no agent ended slot {slot} with rounds on record; they "
                "come from averaging, or a plug-in's record_round, in a talk that is not given up"
            )
        slots_run = counted(observer.slots_done - experiment.first_slot, "slot")
        for remark, slots in sorted(observer.remarks.items()):
            warnings.append(f"in {slots:,} of {slots_run}, {remark}")
        return warnings + self._shared_variables.warnings()

    def _check_for_leaks(self) -> None:
        experiment = self.experiment
        is_wanted = experiment.scenario.scheme.check_leaks
        if is_wanted is None:
            is_wanted = bool(experiment.scheme.users_classes)
        if not is_wanted:
            return
        first_ms = list(islice(self._delays, MOST_SLOTS))
        self._delays = chain(first_ms, self._delays)
        warning = check_for_leaks(
            self._deployment,
            np.array(first_ms),
            slots=experiment.slots - experiment.first_slot,
            names=experiment.network.agents,
            has_gaps=experiment.has_gaps,
        )
        if warning:
            experiment.warnings.append(warning)

    def _follow(
        self,
        slots: Iterator[Slot],
        stop: StopRequest,
        progress: Progress,
        saver: Checkpointer | None,
    ) -> bool:
        """Take the slots as they come. Return whether it stopped early, and can be resumed."""
        if saver:
            saver.restart_clock()
        started_s = time.monotonic()
        for slot in slots:
            done = slot.number + 1
            progress(done, self.experiment.slots)
            if done == self.experiment.slots or self.observer.check.deadlock:
                return False
            if stop.made:
                return True
            if saver and saver.is_due(time.monotonic() - started_s):
                self._save(saver, can_go_on=True)
            started_s = time.monotonic()
        return False

    def _save(self, saver: Checkpointer, can_go_on: bool) -> RunRecord:
        started_s = time.monotonic()
        checkpoint = self._checkpoint() if can_go_on and not self._not_storable else None
        record = self.record()
        # A finished run is not resumed, and whether it tried a checkpoint depends on its speed.
        if self._not_storable and record.summary["partial"]:
            record.summary["warnings"].append(
                f"the scheme's nodes keep {self._not_storable}, which a checkpoint cannot "
                "hold; --resume would run the slots again"
            )
        saver.save(record, checkpoint, started_s)
        return record

    def _checkpoint(self) -> Checkpoint | None:
        try:
            parts = self.driver.store()
        except NotStorable as error:
            self._not_storable = error
            return None
        about = {
            "backend": self._backend,
            "wall_s": time.perf_counter() - self._started_s,
            "counts": self.driver.counts,
            "agents": [part.agents for part in parts],
        }
        own = take({"observer": self.observer.memory()}, self._context())
        return Checkpoint(about, [own, *(part.snapshot for part in parts)])

    def _resume(self, checkpoint: Checkpoint, saver: Checkpointer) -> None:
        experiment = self.experiment
        about = checkpoint.about
        own, *snapshots = checkpoint.snapshots
        restored = restorer(own, self._context())
        self.observer.recall(restored("observer"), saver.arrays())
        slot = self.observer.slots_done
        self._delays = islice(self._delays, slot - experiment.first_slot, None)
        self.driver.restore(list(map(StoredAgents, about["agents"], snapshots)), slot)
        self.driver.counts.update(about["counts"])
        self._started_s -= about["wall_s"]
        experiment.notes.append(f"Resumed at slot {slot:,}")
        if about["backend"] != self._backend:
            experiment.warnings.append(
                f"the slots before {slot:,} ran on {about['backend']}; the backends differ in "
                "their times to agree, and in which messages they lose"
            )

    def _context(self) -> Context:
        """Return what a checkpoint leaves out, as a resumed run has it anyway."""
        experiment = self.experiment
        return self._deployment.context(
            model=experiment.model, scenario=experiment.scenario, network=experiment.network
        )
