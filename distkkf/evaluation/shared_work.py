"""Work that the runs of one process would each do alike, and so do once. No agent sees it."""

import hashlib
import pickle
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.evaluation.central import Central, CentralSetup
from distkkf.evaluation.central_trace import CentralTrace, TracedCentral
from distkkf.scenario.schema import Scenario
from distkkf.schemes.fit import Fit


class SharedWork:
    """The last fit, and a central trace for each seed and plan of probes.

    Each is kept under a digest of what it was made from.
    """

    def __init__(self, budget_bytes: float = 0) -> None:
        """Traces beyond the budget are dropped, the oldest first. With none, nothing is shared."""
        self.is_on = budget_bytes > 0
        self.additions = 0
        """Goes up whenever something new is kept."""
        self.traces: dict[bytes, CentralTrace] = {}
        self._budget_bytes = budget_bytes
        self._last_fit: tuple[bytes, Model] | None = None
        self._model_bytes: dict[bytes, int] = {}

    def fitted(self, inputs: object, fit: Callable[[], Model]) -> Model:
        """Return `fit()`, unless the last fit had the same `inputs`."""
        if not self.is_on:
            return fit()
        key = content_digest(inputs)
        if self._last_fit is None or self._last_fit[0] != key:
            self._last_fit = None  # a model can be large
            self._last_fit = key, fit()
            self.additions += 1
        return self._last_fit[1]

    def model_bytes(self, model: Model) -> int:
        """Return the size of a model as agents send it, which takes long to compress."""
        if not self.is_on:
            return len(Fit(model).to_bytes())
        key = content_digest(model)
        if key not in self._model_bytes:
            self._model_bytes[key] = len(Fit(model).to_bytes())
            self.additions += 1
        return self._model_bytes[key]

    def central(self, setup: CentralSetup, scenario: Scenario) -> Central | TracedCentral:
        """Return the central predictors for a run."""
        if not self.is_on:
            return Central(setup)
        # This only picks a trace that is likely to fit. The run checks each slot against it.
        probes = scenario.model_dump_json(include={"seed", "slots", "probing", "faults"})
        key = content_digest((setup, scenario.first_agent_slot, probes))
        return TracedCentral(
            setup, self.traces.get(key), partial(self._keep, key), self._budget_bytes
        )

    def _keep(self, key: bytes, trace: CentralTrace) -> None:
        self.traces.pop(key, None)
        self.traces[key] = trace
        self.additions += 1
        while sum(each.size_bytes for each in self.traces.values()) > self._budget_bytes:
            oldest = next(iter(self.traces))
            del self.traces[oldest]


class _ByContent(pickle.Pickler):
    """Writes equal values alike, whatever they have cached and whichever parts they share."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return tuple, (value.dtype.str, value.shape, value.tobytes())
        if isinstance(value, csr_array):
            return csr_array, (value.data, value.indices, value.indptr, value.shape)
        if is_dataclass(value) and not isinstance(value, type):
            return type(value), tuple(getattr(value, field.name) for field in fields(value))
        return NotImplemented


def content_digest(value: object) -> bytes:
    digest = hashlib.sha256()
    pickler = _ByContent(SimpleNamespace(write=digest.update))
    pickler.fast = True  # no references to what was written before
    pickler.dump(value)
    return digest.digest()
