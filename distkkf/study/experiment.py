"""From a scenario to what a run needs: the network, the trace and the model."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import networkx as nx
import numpy as np

from distkkf.arrays import Floats, Mask
from distkkf.errors import InputError
from distkkf.estimation.model import Model, link_model, path_model
from distkkf.estimation.model_file import StoredModel, load_model
from distkkf.estimation.probing import ProbePlan, training_probes
from distkkf.estimation.synthetic import synthetic_delays
from distkkf.estimation.training import fit_auto, fit_paper
from distkkf.network.link_covariance import read_link_covariance
from distkkf.network.load import load_network
from distkkf.scenario.schema import Scenario
from distkkf.study.resolve import resolve


@dataclass(frozen=True)
class OwnData:
    """What a Python caller passes in place of files."""

    graph: nx.Graph | None = None
    delays: Floats | None = None
    paths: Sequence[str] | None = None


class Experiment:
    """Reads and checks the input at once. The model, which may take long, waits to be asked for."""

    def __init__(self, scenario: Scenario, own: OwnData | None = None) -> None:
        own, delays = own or OwnData(), scenario.delays
        inputs = load_network(
            scenario.network.topology if own.graph is None else own.graph,
            scenario.network.routes,
            delays.file if own.delays is None else own.delays,
            unit=delays.unit,
            missing=delays.missing,
            bin_s=delays.bin_s,
            path_names=own.paths,
        )
        self.network = inputs.network
        self.notes, self.warnings = list(inputs.notes), list(inputs.warnings)
        if own.graph is not None or own.delays is not None:
            self.notes.append("Input came from Python, so scenario.toml alone does not repeat it")
        self.scenario = scenario
        self._delays_ms = inputs.delays_ms
        self._link_covariance = None
        if file := scenario.model.link_covariance:
            self._link_covariance = read_link_covariance(
                file, self.network.link_names, self.warnings
            )
        self._stored = self._read_model()

        trained = self._stored
        if trained and self._digest(trained.training_slots) != trained.trace_digest:
            trained = None
        if trained:
            self.notes.append(
                f"The model was trained on the first {trained.training_slots} slots, "
                "so they are not scored"
            )
        self._training_seed = trained.seed if trained else scenario.seed
        routes_known = bool(
            scenario.network.topology
            or scenario.network.routes
            or own.graph is not None
            or self._delays_ms is None
        )
        self.scenario = resolve(scenario, inputs, routes_known, trained)
        self.slots = self.scenario.slots or 0
        self.training_slots = self.scenario.model.training_slots or 0

    def trace(self) -> Iterator[Floats]:
        """Yield every path's delay in ms, slot by slot, from the start."""
        if self._delays_ms is not None:
            return iter(self._delays_ms)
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
        settings, fixed_paths = self.scenario.probing, None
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
        )

    @cached_property
    def training_probes(self) -> Mask:
        count = self.scenario.model.training_paths or 0
        paths = len(self.network.owner)
        return training_probes(self._training_seed, self.training_slots, paths, count)

    @property
    def on_links(self) -> bool:
        """Whether an unfitted model runs on links: where it can, and they are the fewer."""
        settings, (paths, links) = self.scenario.model, self.network.routing.shape
        possible = not (settings.eta_path or settings.m0_path)
        if settings.form == "links" and not possible:
            raise InputError('model.form: "links" needs eta_path = 0 and m0_path = 0')
        return settings.form == "links" or (settings.form == "auto" and possible and links < paths)

    @property
    def is_fitted(self) -> bool:
        return self._stored is not None or self.scenario.model.fit != "none"

    @cached_property
    def model(self) -> Model:
        settings = self.scenario.model
        if self._stored:
            return self._stored.model
        if settings.fit != "none":
            return self._fit()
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

    def stored_model(self) -> StoredModel:
        settings = self.scenario.model
        return StoredModel(
            self.model,
            tuple(self.network.path_names),
            settings.fit,
            self.training_slots,
            settings.training_paths or 0,
            self.scenario.seed,
            self._digest(self.training_slots),
        )

    def _fit(self) -> Model:
        settings, routing = self.scenario.model, self.network.routing
        if self.training_slots > self.slots:
            raise InputError(
                f"model.training_slots: {self.training_slots} is more than the {self.slots} slots"
            )
        training_ms = np.full(self.training_probes.shape, np.nan)
        for row, probed, delays_ms in zip(training_ms, self.training_probes, self.trace()):  # noqa: B905
            row[probed] = delays_ms[probed]
        if settings.fit == "auto":
            return fit_auto(training_ms, routing)
        return fit_paper(training_ms, routing, sigma2=settings.sigma2, damping=settings.damping)

    def _read_model(self) -> StoredModel | None:
        file = self.scenario.model.file
        if file is None:
            return None
        stored, names = load_model(file), self.network.path_names
        if len(stored.path_names) != len(names):
            raise InputError(
                f"{file}: the model has {len(stored.path_names)} paths, the network {len(names)}; "
                "list the model's paths in network.routes, or fit again"
            )
        for number, (theirs, ours) in enumerate(zip(stored.path_names, names, strict=True), 1):
            if theirs != ours:
                raise InputError(
                    f"{file}: path {number} is {theirs!r} here, {ours!r} in the network"
                )
        return stored

    def _digest(self, slots: int) -> str:
        """Identify the trace's first slots, whatever the last digits of their values."""
        digest = hashlib.sha256()
        for delays_ms in islice(self.trace(), slots):
            digest.update(np.nan_to_num(delays_ms).astype("<f4").tobytes())
        return digest.hexdigest()
