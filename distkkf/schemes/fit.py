"""A model as agents hold it and send it."""

import io
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.structured import StructuredModel

_COVARIANCES = ("trend_noise", "spatial_noise", "initial_covariance")


class Fit(NamedTuple):
    """A fitted model, and where it comes from."""

    model: Model
    number: int = 0  # of the fits that were due when it was made; 0 for the first model
    sources: tuple[int, ...] = ()  # the agents whose measurements it was made from

    def to_bytes(self) -> bytes:
        """As a compressed archive of float64, with each covariance's distinct entries once."""
        model = self.model
        arrays: dict[str, Any] = {}
        for name in _COVARIANCES:
            arrays[name] = model.covariance_to_vector(getattr(model, name))
        arrays["probe_noise_ms2"] = model.probe_noise_ms2
        arrays["mean_ms"] = model.mean_ms
        arrays["damping"] = model.transition
        if model.basis is not None:
            arrays["indices"] = model.basis.indices
            arrays["starts"] = model.basis.indptr
            if not model.has_routes:
                arrays["weights"] = model.basis.data
        is_structured = isinstance(model, StructuredModel)
        arrays["about"] = np.array([is_structured, model.coordinates, self.number, *self.sources])
        stream = io.BytesIO()
        np.savez_compressed(stream, **arrays)
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, body: bytes) -> "Fit":
        with np.load(io.BytesIO(body), allow_pickle=False) as archive:
            arrays = dict(archive)
        is_structured, size, number, *sources = arrays["about"].tolist()
        mean_ms = arrays["mean_ms"]
        damping = arrays["damping"] if arrays["damping"].ndim else float(arrays["damping"])
        basis = None
        if "indices" in arrays:
            weights = arrays.get("weights", np.ones(len(arrays["indices"])))
            entries = weights, arrays["indices"], arrays["starts"]
            basis = csr_array(entries, shape=(len(mean_ms), size))
        # A model knows how to unpack its covariances, so it is first made with blank ones.
        kind = StructuredModel if is_structured else Model
        model = kind.unchecked(
            **dict.fromkeys(_COVARIANCES, np.empty(size)),
            probe_noise_ms2=arrays["probe_noise_ms2"],
            mean_ms=mean_ms,
            transition=damping,
            observation=basis,
        )
        covariances = {name: model.covariance_from_vector(arrays[name]) for name in _COVARIANCES}
        return cls(model.altered(**covariances), number, tuple(sources))
