"""From a scenario to what a run needs: the network, the trace and the model."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from distkkf.estimation.filter.model import Model, Training, link_model, path_model
from distkkf.estimation.filter.structured import StructuredModel
from distkkf.estimation.filter.synthetic import drawn_values, synthetic_delays
from distkkf.estimation.monitoring.wild import is_error_code, wild_in_trace
from distkkf.estimation.probing.plan import ProbePlan, training_probes
from distkkf.estimation.training import fit_auto, fit_paper, is_structured
from distkkf.estimation.training.learning import Learning
from distkkf.estimation.training.measurements import MOST_DENSE_PATHS
from distkkf.estimation.training.progress import Progress
from distkkf.estimation.training.schedule import FitSchedule
from distkkf.estimation.training.shared_links import shared_links
from distkkf.evaluation.shared_work import content_digest
from distkkf.experiment.given_model import read_inputs
from distkkf.experiment.model_settings import check_for_model, with_source
from distkkf.experiment.own_data import OwnData
from distkkf.experiment.resolve import doubts_on_data, resolve
from distkkf.experiment.training import (
    Overlap,
    TrainingData,
    first_trained_slot,
    gather_training,
    trace_digest,
)
from distkkf.inputs.link_covariance import read_link_covariance
from distkkf.inputs.load import Inputs
from distkkf.runtime.links.network import Links
from distkkf.scenario.pins import check_pins, current_pins, pinned
from distkkf.scenario.schema import Scenario
from distkkf.schemes.registry import scheme_of
from distkkf.support.arrays import Floats, Mask
from distkkf.support.errors import InputError
from distkkf.support.text import counted, quoted


class Experiment:
    """A scenario with its input read: the network, the delays, the plan of probes and the model.

    It reads and checks the input at once. The model, which may take long, waits to be asked for.
    """

    def __init__(self, scenario: Scenario, own: OwnData | None = None) -> None:
        self.own = own = own or OwnData()
        self.shared_work = own.shared_work
        pins = current_pins(scenario, own.keys)
        check_pins(scenario, pins)
        self.scheme = scheme_of(scenario)

        inputs, self._given = read_inputs(scenario, own)
        given_model = self._given.model if self._given else None
        scenario = with_source(scenario, inputs, from_python=own.model is not None)
        check_for_model(scenario, inputs, given_model)
        self.scenario = scenario  # until it is resolved, below
        self.is_given_model = given_model is not None
        self.unit = given_model.unit if given_model else "ms"
        self.network = inputs.network
        self.times = inputs.times
        self._delays_ms = inputs.delays_ms
        self.is_synthetic = inputs.delays_ms is None
        self.notes = list(inputs.notes)
        self.warnings = list(inputs.warnings)
        if own.keys:
            self.notes.append("Input came from Python, so scenario.toml alone does not repeat it")

        self._model: Model | None = None
        self._link_covariance = None
        if file := scenario.model.link_covariance:
            self._link_covariance = read_link_covariance(
                file, self.network.link_names, self.warnings
            )
        self._overlap = self._find_overlap()

        resolved = resolve(scenario, inputs, self.is_given_model, self._overlap)
        self.scenario = pinned(resolved, pins)
        self.slots = self.scenario.slots or 0
        self.training_slots = self.scenario.model.training_slots or 0
        self.first_slot = self.scenario.first_agent_slot
        self.warnings += doubts_on_data(self.scenario, inputs, self.is_given_model)
        self.warnings += self._doubts_on_model()
        self.warnings += self._doubts_on_values()
        if inputs.made_up_graph and not self.is_synthetic:
            self._guess_latencies(inputs)
        if self.structured_links is not None:
            self.notes.append(
                f"The model is structured, as fits to more than {MOST_DENSE_PATHS:,} paths are: it "
                f"follows {counted(self.structured_links, 'shared link')}, and each path apart"
            )

    def _guess_latencies(self, inputs: Inputs) -> None:
        """Agents know the latencies, so those may come from a centre's training but no later."""
        typical_ms = self.training.typical_ms()
        if self.first_slot < self.training_slots:
            typical_ms[:] = np.nan
        self.network = inputs.with_latencies(typical_ms)
        source = "1 ms a path" if np.isnan(typical_ms).all() else "the training slots' delays"
        self.notes.append(f"With no topology, the times to agree rest on stand-ins: {source}")

    @cached_property
    def links(self) -> Links:
        return Links(self.network.graph, self.network.agents, self.scenario.links)

    @cached_property
    def object_digests(self) -> dict[str, str]:
        """Identify each object from Python as it was read, by the key that it stands in for."""
        if not self.own.keys:
            return {}
        graph = self.network.graph
        overlay = self.own.neighbours
        contents: dict[str, object] = {
            "model.file": self._given and self._given.as_given,
            "network.topology": (list(graph), list(graph.edges(data=True))),
            "delays.file": (self._delays_ms, self.network.path_names),
            "consensus.neighbours": list(getattr(overlay, "edges", overlay) or ()),
        }
        return {key: content_digest(contents[key]).hex() for key in self.own.keys}

    def _doubts_on_model(self) -> Iterator[str]:
        if self._given is None or self._given.model.training:
            return
        model = self._given.model
        tolerance = self.scenario.consensus.tolerance_ms
        noise = np.sqrt(model.probe_noise_ms2[model.measurable].min())
        if "tolerance_ms" not in self.scenario.consensus.changed_keys and tolerance > noise / 100:
            yield (
                f"consensus.tolerance_ms is {tolerance:g}, in the model's unit, and its least "
                f"noise is only {noise:.2g}; set a lower tolerance, or the agents may be far apart"
            )
        delays = self.scenario.delays
        is_chosen = "source" in delays.model_fields_set
        if self.is_synthetic and delays.source == "settings" and not is_chosen:
            yield (
                "the model sets only the filter: the synthetic delays follow the keys of [model], "
                'such as gamma and eta; to draw them from the model, set delays.source = "model"'
            )

    def _doubts_on_values(self) -> Iterator[str]:
        if self._delays_ms is None or not self.network.has_paths:
            return
        delays_ms = self._delays_ms[: self.slots]
        slots, paths = np.nonzero(wild_in_trace(delays_ms) | is_error_code(delays_ms))
        if len(slots):
            values_ms = delays_ms[slots, paths]
            worst = np.abs(values_ms).argmax()
            yield (
                f"the delays hold {counted(len(slots), 'wild value')}, such as "
                f"{values_ms[worst]:g} ms on {quoted(self.network.path_names[paths[worst]])} in "
                f"slot {slots[worst]}; a run believes them, which can spoil the fit and the "
                "scores, so remove them or list them in delays.missing"
            )

    def check_scheme_suits_model(self) -> None:
        reason = self.scheme.needs_dense_model
        if reason and self.structured_links is not None:
            raise InputError(
                f"{reason}, which a structured model cannot give; change that, or fit to at most "
                f"{MOST_DENSE_PATHS:,} paths through network.routes"
            )

    def check_inputs_unchanged(self) -> None:
        """Call this once all files are read: one may have been rewritten meanwhile."""
        check_pins(self.scenario, current_pins(self.scenario, self.own.keys))

    @property
    def has_gaps(self) -> bool:
        """Whether a probe can be lost while the agents run."""
        if self.scenario.probing.meets_faults:
            return True
        if self._delays_ms is None:
            return self.scenario.delays.gaps > 0
        return bool(np.isnan(self._delays_ms[self.first_slot : self.slots]).any())

    def trace(self) -> Iterator[Floats]:
        """Yield every path's delay in ms, slot by slot, from the start."""
        if self._delays_ms is not None:
            return iter(self._delays_ms)
        if self.scenario.delays.source == "model":
            return drawn_values(self.model, gaps=self.scenario.delays.gaps, seed=self.scenario.seed)
        settings = self.scenario.model
        return synthetic_delays(
            self.network.routing,
            self.network.propagation_ms,
            gamma=settings.gamma,
            eta=settings.eta,
            eta_path=settings.eta_path,
            sigma2=settings.sigma2,
            damping=settings.damping,
            link_covariance=self._link_covariance,
            gaps=self.scenario.delays.gaps,
            seed=self.scenario.seed,
        )

    @cached_property
    def probe_plan(self) -> ProbePlan:
        settings = self.scenario.probing
        fixed_paths = None
        if settings.fixed_paths:
            fixed_paths = np.flatnonzero(np.isin(self.network.path_names, settings.fixed_paths))
        return ProbePlan(
            settings.policy,
            self.scenario.seed,
            self.network.owner,
            settings.paths or 0,
            settings.nodes,
            settings.paths_per_node,
            fixed_paths,
            training=self._training_probes() if self.first_slot < self.training_slots else None,
            is_repeated=self.shared_work.is_on,
        )

    def _training_probes(self) -> Mask:
        count = self.scenario.model.training_paths or 0
        paths = len(self.network.owner)
        return training_probes(self.scenario.seed, self.training_slots, paths, count)

    @cached_property
    def learning(self) -> Learning | None:
        if not self.scenario.agents_learn:
            return None
        schedule = FitSchedule(self.training_slots, self.scenario.model.refit_slots or 0)
        fit_slots = tuple(schedule.fits(self.first_slot, self.slots))
        central_ms = self.training.probed_ms[: self.first_slot].copy()
        return Learning(self._fitter(), fit_slots, self.training_slots, central_ms)

    @cached_property
    def training(self) -> TrainingData:
        delays_ms = self._first_ms(self.training_slots)
        count = self.scenario.model.training_paths or 0
        measurable = self.network.measurable
        return gather_training(delays_ms, measurable, count, self.scenario.seed, self._overlap)

    @property
    def on_links(self) -> bool:
        """Whether an unfitted model runs on links: where it can, and they are the fewer."""
        settings = self.scenario.model
        paths, links = self.network.routing.shape
        possible = not (settings.eta_path or settings.m0_path)
        if settings.form == "links" and not possible:
            raise InputError('model.form: "links" needs eta_path = 0 and m0_path = 0')
        return settings.form == "links" or (settings.form == "auto" and possible and links < paths)

    @cached_property
    def structured_links(self) -> int | None:
        """The links of a structured model, known before it is fitted; None for a dense model."""
        if self._given:
            model = self._given.model
            return model.links if isinstance(model, StructuredModel) else None
        if is_structured(self.scenario.model.fit, len(self.network.owner)):
            return shared_links(self.network.routing, self.network.ends).shape[1]
        return None

    @property
    def coordinates(self) -> int:
        """The size of the model's state, known before it is fitted."""
        paths, links = self.network.routing.shape
        if self._given:
            return self._given.model.coordinates
        if self.scenario.model.fit == "auto":  # a level and a burst, for each path and shared link
            return 2 * (paths + (self.structured_links or 0))
        if self.scenario.model.fit == "paper":
            return paths
        return links if self.on_links else paths

    @property
    def model(self) -> Model:
        return self.prepare_model()

    def prepare_model(self, progress: Progress | None = None) -> Model:
        """Return the model. If it has yet to be fitted, `progress` follows that."""
        if self._model is None:
            self._model = self._new_model(progress)
        return self._model

    @property
    def needs_fit(self) -> bool:
        return self.first_slot > 0 and self._given is None and self._model is None

    def adopt_model(self, model: Model) -> None:
        """Take the model that an earlier run of this scenario fitted."""
        self._model = model

    def _new_model(self, progress: Progress | None) -> Model:
        settings = self.scenario.model
        if self._given:  # its training measurements are for the central predictors alone
            return self._given.model.altered(training=None)
        if self.first_slot:
            return self._fit(progress)
        model = link_model(
            self.network.routing,
            gamma=settings.gamma,
            eta=settings.eta,
            m0=settings.m0,
            sigma2=settings.sigma2,
            damping=settings.damping,
            # A damped trend decays to zero, so it needs a mean to decay to (Remark 1).
            mean_ms=self.network.propagation_ms if settings.damping < 1 else None,
            link_covariance=self._link_covariance,
        )
        if self.on_links:
            return model
        return path_model(model, eta_path=settings.eta_path, m0_path=settings.m0_path)

    def labelled_model(self) -> Model:
        """Return the model for a user: with its rows' names and owners, and its training."""
        network = self.network
        agents = dict(enumerate(network.agents))
        return self.model.altered(
            names=tuple(network.path_names),
            owners=tuple(map(agents.get, network.owner.tolist())),
            training=self._given.model.training if self._given else self._own_training(),
        )

    def _own_training(self) -> Training | None:
        settings = self.scenario.model
        if not self.first_slot:
            return None
        return Training(
            settings.fit,
            self.training_slots,
            settings.training_paths or 0,
            self.scenario.seed,
            trace_digest(self._first_ms(self.training_slots)),
            self.training.probed_ms,
        )

    def _fitter(self) -> partial[Model]:
        settings, routing = self.scenario.model, self.network.routing
        if settings.fit == "paper":
            return partial(
                fit_paper,
                routing=routing,
                ends=self.network.ends,
                sigma2=settings.sigma2,
                damping=settings.damping,
            )
        return partial(fit_auto, routing=routing, ends=self.network.ends)

    def _fit(self, progress: Progress | None) -> Model:
        if self.training_slots > self.slots:
            raise InputError(
                f"model.training_slots: {self.training_slots} is more than the {self.slots} slots"
            )
        fit = partial(self._fitter(), self.training.probed_ms)
        return self.shared_work.fitted(inputs=fit, fit=partial(fit, progress=progress))

    def _find_overlap(self) -> Overlap | None:
        """Find where the training of a model that was fitted earlier lies in these delays."""
        if self._given is None or self.scenario.delays.source == "model":
            return None
        origin, as_given, model = self._given
        training = model.training
        if training is None:
            return None
        delays_ms = self._delays_ms
        if delays_ms is None:
            delays_ms = self._first_ms(training.slots)
        column_of = {name: at for at, name in enumerate(self.network.path_names)}
        columns = [column_of[name] for name in as_given.names or () if name in column_of]
        first_slot = first_trained_slot(training, delays_ms, delays_ms[: training.slots, columns])
        overlap = Overlap(training, model.mean_ms, first_slot)
        notes, warnings = overlap.remarks(origin)
        self.notes += notes
        self.warnings += warnings
        if self.is_synthetic:
            # That is as it should be where the model was fitted to these very delays.
            said = self.warnings if first_slot is None else self.notes
            said.append(
                "model.file sets only the filter: the synthetic delays follow the other keys of "
                "[model], such as gamma and eta, and not that file"
            )
        return overlap

    def _first_ms(self, slots: int) -> Floats:
        rows = list(islice(self.trace(), slots))
        return np.array(rows).reshape(len(rows), len(self.network.owner))
