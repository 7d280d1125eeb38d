"""Runs a scenario from start to end, on any backend."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from threadpoolctl import threadpool_limits

from distkkf.arrays import Floats
from distkkf.errors import InputError
from distkkf.evaluation.central import Central, central_predictors
from distkkf.evaluation.judge import Judge
from distkkf.evaluation.observer import Observer
from distkkf.evaluation.path_blocks import PathBlocks
from distkkf.evaluation.recorder import Recorder
from distkkf.evaluation.reference import Reference
from distkkf.evaluation.scores import Scores
from distkkf.experiment.checkpoints import Checkpointer
from distkkf.experiment.layout import Layout
from distkkf.experiment.leaks import MOST_SLOTS, check_for_leaks
from distkkf.experiment.memory import check_memory
from distkkf.experiment.resolve import check_for_ranks, check_for_scheme, idle_settings
from distkkf.experiment.setup import Experiment, OwnData
from distkkf.experiment.shared_variables import SharedVariables
from distkkf.experiment.summary import network_arrays, summarize
from distkkf.experiment.tuning import tuned_options
from distkkf.plugins import forget_files
from distkkf.results.checkpoint import Checkpoint
from distkkf.results.folder import CHECKPOINT, CHECKPOINT_MODEL
from distkkf.results.run import RunRecord
from distkkf.runtime.deployment import Deployment
from distkkf.runtime.driver import Driver, StoredAgents
from distkkf.runtime.interrupt import StopRequest, stop_on_signal
from distkkf.runtime.mpi.batches import MpiRank
from distkkf.runtime.mpi.driver import MpiDriver
from distkkf.runtime.mpi.team import Team
from distkkf.runtime.mpi.world import World
from distkkf.runtime.simulated.driver import SimulatedDriver
from distkkf.runtime.udp.rank import UdpRank
from distkkf.scenario.loading import with_overrides
from distkkf.scenario.schema import Backend, Scenario
from distkkf.snapshot import Context, NotStorable, restorer, take

Progress = Callable[[int, int], None]  # slots done, slots in all


def prepare(
    scenario: Scenario,
    own: OwnData | None = None,
    backend: Backend = "simpy",
    ranks: int = 1,
    ranks_here: int = 1,
    acknowledged: bool | None = None,
) -> tuple[Experiment, Layout]:
    """Read and check all input, so that nothing is refused after long work.

    `acknowledged` is `checkpoints.was_acknowledged`, for a run that is resumed.
    """
    forget_files()
    experiment = Experiment(scenario, own)
    if scenario.consensus.acknowledge is None and experiment.scheme.delivery == "reliable":
        _default_acknowledgements(experiment, backend, acknowledged)
    if experiment.training_slots >= experiment.slots:
        raise InputError(
            f"slots: training on {experiment.training_slots} leaves none of the "
            f"{experiment.slots} slots to run; raise slots, or train on fewer"
        )
    check_for_scheme(experiment.scenario, experiment.scheme)
    experiment.check_scheme_suits_model()
    if backend != "simpy":
        check_for_ranks(experiment.scenario, len(experiment.network.agents), backend, ranks)
    experiment.warnings += idle_settings(
        scenario, experiment.scenario, experiment.is_synthetic, backend
    )
    experiment.warnings += experiment.scheme.warnings()
    layout = Layout(experiment, on_sockets=backend == "udp")
    experiment.check_inputs_unchanged()
    check_memory(experiment, layout, ranks_here)
    return experiment, layout


def _default_acknowledgements(experiment: Experiment, backend: Backend, begun: bool | None) -> None:
    """On UDP they are on. But stored agents can go on only as they have begun, on any backend."""
    if begun or (begun is None and backend == "udp"):
        experiment.scenario = with_overrides(experiment.scenario, {"consensus.acknowledge": True})
    elif backend == "udp" and not experiment.scenario.acknowledges:
        experiment.warnings.append(
            "this run began without acknowledgements and goes on so, although one lost datagram "
            "then ends it; to have them, start again on UDP"
        )


class Run:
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
        self._world, self._backend = world, backend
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
            experiment.adopt_model(restorer(kept.snapshots[0], Context({}))("model"))
            return
        with threadpool_limits(1):
            model = experiment.prepare_model(progress)
        if saver:
            saver.keep_model(Checkpoint({}, [take({"model": model}, Context({}))]))

    def execute(
        self, progress: Progress | None = None, saver: Checkpointer | None = None
    ) -> RunRecord:
        """With a `saver`, go on from its checkpoint, and save to it on the way and at the end."""
        experiment, progress = self.experiment, progress or (lambda *_: None)
        checkpoint = saver and saver.read(CHECKPOINT)
        # One BLAS thread: the matrices are mostly small, ranks share cores, and results repeat.
        with threadpool_limits(1), ExitStack() as opened:
            self._team = Team(self._world) if self._world else None
            if self._team:
                self._team.share(experiment.model)
            self._blocks = PathBlocks(experiment.model, self._team)
            self._observer = observer = self._new_observer()
            self._shared_variables = SharedVariables(experiment.scheme.users_classes)
            trace: Iterator[Floats] = islice(experiment.trace(), experiment.slots)
            self._train(observer, trace, progress)
            self._deployment = self._deploy(observer)
            trace = self._check_for_leaks(trace)
            with stop_on_signal() as stop:
                self._driver = opened.enter_context(closing(self._new_driver(stop)))
                if saver and checkpoint:
                    self._resume(checkpoint, saver)
                    trace = islice(trace, observer.slots_done - experiment.first_slot, None)
                can_go_on = self._run_agents(trace, stop, progress, saver)
            with stop_on_signal():
                return self._save(saver, can_go_on) if saver else self._record()

    def _new_driver(self, stop: StopRequest) -> Driver:
        if not self._team:
            return SimulatedDriver(self._deployment)
        kind = UdpRank if self._backend == "udp" else MpiRank
        return MpiDriver(self._team, self._deployment, stop, kind)

    def _new_observer(self) -> Observer:
        experiment = self.experiment
        scenario, network, model = experiment.scenario, experiment.network, experiment.model
        training_slots = len(experiment.training.earlier_ms) + experiment.training_slots
        plan, learning, output = experiment.probe_plan, experiment.learning, scenario.output
        ends = network.ends if output.baselines else np.empty(0, int)  # slow on many paths
        sizes = model.paths, len(network.agents), len(self._layout.links.ends)
        inputs = network.routing, ends, training_slots, output, plan.reads_values, learning
        return Observer(
            model,
            Reference(plan, experiment.scheme, scenario.acknowledges, learning),
            experiment.shared_work.new(Central, model, *inputs),
            Judge(scenario, experiment.scheme, model, network.agents),
            Scores(["distributed"], output.forecast_slots or 0),
            Recorder(scenario, *sizes, ["distributed", *central_predictors(output)]),
            experiment.training_slots,
            self._blocks,
        )

    def _train(self, observer: Observer, trace: Iterator[Floats], progress: Progress) -> None:
        training = self.experiment.training
        for measured_ms in training.earlier_ms:
            observer.central.train(measured_ms, False)
        if not training.follows_on:
            observer.central.forget_certainty()
        for measured_ms in training.probed_ms[: self.experiment.first_slot]:
            observer.observe_training(measured_ms, next(trace))
            progress(observer.slots_done, self.experiment.slots)

    def _deploy(self, observer: Observer) -> Deployment:
        experiment, reference = self.experiment, observer.reference
        state, memory, uncertainty = observer.central.end_training()
        state, scheme = replace(state, model=experiment.model), experiment.scheme
        reference.start(experiment.shared_work.state(state), memory)
        scheme.check_model(experiment.model, state)
        if chosen := tuned_options(experiment, self._layout):
            scheme.options = scheme.options.model_copy(update=chosen)
            settings = ", ".join(f"{name} = {value!r}" for name, value in chosen.items())
            experiment.notes.append(f"Chosen on training slots: {settings}")
        # Agents whose covariances differ would pick different probes by them.
        if experiment.scenario.probing.planned or not reference.checker.chooses_probes:
            slots = range(experiment.first_slot, experiment.slots)
            reference.plan = reference.plan.scheduled(slots, experiment.model, state.covariance)
        uncertainty = uncertainty if experiment.scenario.output.agent_intervals else None
        self._model_bytes = self._layout.model_bytes(state)
        return self._layout.deploy(state, reference.plan, memory, uncertainty)

    def _check_for_leaks(self, trace: Iterator[Floats]) -> Iterator[Floats]:
        """By default only a user's classes are checked. Return the trace, whole again."""
        experiment, is_asked = self.experiment, self.experiment.scenario.scheme.check_leaks
        if not (experiment.scheme.users_classes if is_asked is None else is_asked):
            return trace
        rows = list(islice(trace, MOST_SLOTS))
        slots, agents = experiment.slots - experiment.first_slot, experiment.network.agents
        warning = check_for_leaks(
            self._deployment, np.array(rows), slots, agents, experiment.has_gaps
        )
        if warning:
            experiment.warnings.append(warning)
        return chain(rows, trace)

    def _run_agents(
        self,
        trace: Iterator[Floats],
        stop: StopRequest,
        progress: Progress,
        saver: Checkpointer | None,
    ) -> bool:
        """Return whether it stopped between two slots, from where it could go on."""
        observer, slots = self._observer, self.experiment.slots
        if saver:
            saver.restart_clock()
        for slot, delays_ms in enumerate(trace, observer.slots_done):
            started_s = time.monotonic()
            try:
                self._driver.begin_slot(slot, delays_ms)
                result = self._driver.finish_slot()
            except KeyboardInterrupt:  # a second signal: give this slot up too
                if not slot:
                    raise
                return False
            observer.observe(delays_ms, result)
            self._shared_variables.look(at_all=False)
            progress(slot + 1, slots)
            if observer.judge.deadlock or slot + 1 == slots:
                return False
            if stop.made:
                return True
            if saver and saver.is_due(time.monotonic() - started_s):
                self._save(saver, can_go_on=True)
        return False

    def _record(self) -> RunRecord:
        experiment, observer = self.experiment, self._observer
        table, ranks = observer.recorder.table(), self._ranks
        summary = summarize(experiment, self._layout, observer, table, self._backend, ranks)
        summary |= self._driver.describe(experiment.network.agents)
        summary["warnings"] += self._shared_variables.warnings()
        summary["model_bytes"] = self._model_bytes
        summary["wall_s"] = time.perf_counter() - self._started_s
        arrays = network_arrays(experiment, self._layout) | observer.recorder.arrays()
        kept, times = arrays["slot"], experiment.times
        arrays["time"] = kept.astype(float) if times is None else times[kept]
        return RunRecord(experiment.scenario, summary, table, arrays)

    def _save(self, saver: Checkpointer, can_go_on: bool) -> RunRecord:
        started_s = time.monotonic()
        checkpoint = self._checkpoint() if can_go_on and not self._not_storable else None
        record = self._record()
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
            parts = self._driver.store()
        except NotStorable as error:
            self._not_storable = error
            return None
        about = {
            "backend": self._backend,
            "wall_s": time.perf_counter() - self._started_s,
            "counts": self._driver.counts,
            "agents": [part.agents for part in parts],
        }
        own = take({"observer": self._observer.memory()}, self._context())
        return Checkpoint(about, [own, *(part.snapshot for part in parts)])

    def _resume(self, checkpoint: Checkpoint, saver: Checkpointer) -> None:
        about, (own, *snapshots) = checkpoint
        self._observer.recall(restorer(own, self._context())("observer"), saver.arrays())
        slot, experiment = self._observer.slots_done, self.experiment
        self._driver.restore(list(map(StoredAgents, about["agents"], snapshots)), slot)
        self._driver.counts.update(about["counts"])
        self._started_s -= about["wall_s"]
        experiment.notes.append(f"Resumed at slot {slot:,}")
        if about["backend"] != self._backend:
            experiment.warnings.append(
                f"the slots before {slot:,} ran on {about['backend']}; the backends differ in "
                "their times to agree, and in which messages they lose"
            )

    def _context(self) -> Context:
        experiment = self.experiment
        scenario, network, model = experiment.scenario, experiment.network, experiment.model
        return self._deployment.context(model=model, scenario=scenario, network=network)
