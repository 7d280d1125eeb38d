"""A fitted model on disk: an .npz archive with no pickles. docs/estimation.md lists its arrays."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.structured import StructuredModel, packed, structured_basis
from distkkf.results.files import write_file
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, listed

FORMAT = 2  # the newest
# A dense model keeps the first format, so that earlier releases open it.
_DENSE_FORMAT, _STRUCTURED_FORMAT = 1, 2

_COVARIANCES = ("trend_noise", "spatial_noise", "initial_covariance")
_TEXTS = ("fit", "trace_digest")
_COUNTS = ("training_slots", "training_paths", "seed")
# Asymmetry or a negative eigenvalue, relative to the largest entry, that rounding can explain.
_ROUNDING = 1e-9

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class StoredModel:
    """A model, and what it was trained on."""

    model: Model
    path_names: tuple[str, ...]
    fit: str
    training_slots: int
    training_paths: int
    seed: int
    trace_digest: str
    training_ms: Floats | None = None  # slots × paths, NaN where nothing was measured

    def of_paths(self, names: Sequence[str], file: Path) -> "StoredModel":
        """Return the model of the paths with these names, in this order."""
        place_of = {name: at for at, name in enumerate(self.path_names)}
        unknown = [name for name in names if name not in place_of]
        if unknown:
            raise InputError(
                f"{file}: the model lacks {counted(len(unknown), 'path')} of the network: "
                f"{listed(unknown)}; name only its paths in network.routes, or fit again"
                + suggest(unknown[0], set(place_of) - set(names))
            )
        paths = np.array([place_of[name] for name in names])
        return replace(
            self,
            model=self.model.of_paths(paths),
            path_names=tuple(names),
            training_ms=None if self.training_ms is None else self.training_ms[:, paths],
        )


def save_model(path: Path, stored: StoredModel) -> None:
    """Write a model file atomically."""
    arrays: dict[str, Any] = {"path_names": stored.path_names}
    # Counts are stored as decimal text, because a seed need not fit in 64 bits.
    arrays |= {name: str(getattr(stored, name)) for name in _TEXTS + _COUNTS}
    arrays |= model_arrays(stored.model)
    if stored.training_ms is not None:
        arrays["training_ms"] = stored.training_ms
    write_file(path, lambda file: np.savez_compressed(file, **arrays))


def model_arrays(model: Model) -> dict[str, Any]:
    arrays = {name: getattr(model, name) for name in ("probe_noise_ms2", "mean_ms", "damping")}
    if isinstance(model, StructuredModel):
        return arrays | _structured_arrays(model)
    return arrays | _dense_arrays(model)


def model_of(arrays: Arrays, paths: int) -> Model:
    """The inverse of `model_arrays`. Raises ValueError with the cause."""
    if checked_array(arrays, "format", "iu", ()) == _DENSE_FORMAT:
        return _dense_model(arrays, paths)
    return _structured_model(arrays, paths)


def _dense_arrays(model: Model) -> dict[str, Any]:
    arrays = {"format": _DENSE_FORMAT} | {name: getattr(model, name) for name in _COVARIANCES}
    if model.basis is not None:
        arrays["basis"] = np.array(model.basis.nonzero(), dtype=np.int64)
    return arrays


def _structured_arrays(model: StructuredModel) -> dict[str, Any]:
    routing = np.array(model.routing.nonzero(), dtype=np.int64)
    arrays = {"format": _STRUCTURED_FORMAT, "routing": routing}
    for name in _COVARIANCES:
        on_links, on_paths = model.blocks(getattr(model, name))
        arrays |= {f"link_{name}": on_links, f"path_{name}": on_paths.T}
    return arrays


def load_model(path: Path) -> StoredModel:
    """Read a model file and check everything in it."""
    arrays = read_arrays(path, "model", "write it again with `distkkf fit`")
    try:
        version = int(checked_array(arrays, "format", "iu", ()))
        if version > FORMAT:
            raise ValueError(f"it has format {version}, from a newer release; upgrade distkkf")
        if version < 1:
            raise ValueError(f"there is no format {version}")
        names = tuple(checked_array(arrays, "path_names", "U", (None,)).tolist())
        if not names or len(set(names)) < len(names):
            raise ValueError("path_names is empty or repeats a name")
        return StoredModel(
            model=model_of(arrays, len(names)),
            path_names=names,
            fit=str(checked_array(arrays, "fit", "U", ())),
            training_slots=_count(arrays, "training_slots"),
            training_paths=_count(arrays, "training_paths"),
            seed=_count(arrays, "seed"),
            trace_digest=str(checked_array(arrays, "trace_digest", "U", ())),
            training_ms=_training_ms(arrays, len(names)) if "training_ms" in arrays else None,
        )
    except ValueError as error:
        raise InputError(f"{path}: not a usable model file: {error}") from None


def read_arrays(path: Path, kind: str, remedy: str) -> Arrays:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind} file: {error.strerror}") from None
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (BadZipFile, EOFError, MemoryError, OSError, RuntimeError, ValueError, zlib.error):
        raise InputError(f"{path}: not a {kind} file, or a damaged one; {remedy}") from None


def _dense_model(arrays: Arrays, paths: int) -> Model:
    size = paths
    if "basis" in arrays:
        size = len(checked_array(arrays, "trend_noise", "f", (None, None)))
    is_one_damping = np.ndim(arrays.get("damping", 0)) == 0
    damping = _damping(arrays, () if is_one_damping else (size,))
    return Model(
        trend_noise=_covariance(arrays, "trend_noise", (size, size)),
        spatial_noise=_covariance(arrays, "spatial_noise", (size, size)),
        initial_covariance=_covariance(arrays, "initial_covariance", (size, size)),
        probe_noise_ms2=_probe_noise_ms2(arrays, paths),
        mean_ms=_numbers(arrays, "mean_ms", (paths,)),
        damping=damping if damping.ndim else float(damping),
        basis=_ones(arrays, "basis", paths, size) if "basis" in arrays else None,
    )


def _structured_model(arrays: Arrays, paths: int) -> Model:
    links = len(checked_array(arrays, "link_trend_noise", "f", (None, None))) // 2
    routing = _ones(arrays, "routing", paths, links)

    def covariance(name: str) -> Floats:
        on_links = _covariance(arrays, f"link_{name}", (2 * links, 2 * links))
        return packed(on_links, _covariance(arrays, f"path_{name}", (paths, 2, 2)).T)

    model = StructuredModel(
        trend_noise=covariance("trend_noise"),
        spatial_noise=covariance("spatial_noise"),
        initial_covariance=covariance("initial_covariance"),
        probe_noise_ms2=_probe_noise_ms2(arrays, paths),
        mean_ms=_numbers(arrays, "mean_ms", (paths,)),
        damping=_damping(arrays, (2 * (links + paths),)),
        basis=structured_basis(routing),
    )
    if (model.totals(model.spatial_noise)[1] <= 0).any():
        raise ValueError("path_spatial_noise must give every path some noise")
    return model


def _probe_noise_ms2(arrays: Arrays, paths: int) -> Floats:
    noise_ms2 = _numbers(arrays, "probe_noise_ms2", (paths,))
    if (noise_ms2 <= 0).any():
        raise ValueError("probe_noise_ms2 must be positive")
    return noise_ms2


def _damping(arrays: Arrays, shape: tuple[int, ...]) -> Floats:
    damping = _numbers(arrays, "damping", shape)
    if (damping < 0).any() or (damping > 1).any():
        raise ValueError("damping must be between 0 and 1")
    return damping


def _training_ms(arrays: Arrays, paths: int) -> Floats:
    values_ms = checked_array(arrays, "training_ms", "f", (_count(arrays, "training_slots"), paths))
    if not len(values_ms) or np.isinf(values_ms).any():
        raise ValueError("training_ms is empty, or holds an infinite value")
    return values_ms.astype(np.float64)


def _ones(arrays: Arrays, name: str, paths: int, size: int) -> csr_array:
    """Return a matrix of zeros and ones, which is stored as the row and column of each 1."""
    places = checked_array(arrays, name, "iu", (2, None))
    rows, columns = places
    if not places.size or places.min() < 0 or rows.max() >= paths or columns.max() >= size:
        raise ValueError(f"{name} is empty, or names a path or a coordinate that does not exist")
    matrix = csr_array((np.ones(len(rows)), (rows, columns)), shape=(paths, size))
    if matrix.nnz < len(rows):
        raise ValueError(f"{name} repeats an entry")
    return matrix


def _covariance(arrays: Arrays, name: str, shape: tuple[int, ...]) -> Floats:
    """Return a matrix, or a stack of them."""
    matrices = _numbers(arrays, name, shape)
    rounding = _ROUNDING * np.abs(matrices).max(axis=(-2, -1))
    if (np.abs(matrices - matrices.mT).max(axis=(-2, -1)) > rounding).any():
        raise ValueError(f"{name} is not symmetric")
    if (np.linalg.eigvalsh(matrices)[..., 0] < -rounding).any():
        raise ValueError(f"{name} is not positive semidefinite")
    return matrices


def _numbers(arrays: Arrays, name: str, shape: tuple[int, ...]) -> Floats:
    values = checked_array(arrays, name, "fiu", shape).astype(np.float64, order="C")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return values


def _count(arrays: Arrays, name: str) -> int:
    text = str(checked_array(arrays, name, "U", ()))
    if not text.isdecimal():
        raise ValueError(f"{name} is not a whole number")
    return int(text)


def checked_array(
    arrays: Arrays, name: str, kinds: str, shape: tuple[int | None, ...]
) -> NDArray[Any]:
    """Return one array, of a NumPy kind in `kinds`. None in `shape` allows any length."""
    if name not in arrays:
        raise ValueError(f"it has no array {name!r}")
    array = arrays[name]
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} has the wrong type, {array.dtype}")
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has the wrong shape, {array.shape}")
    return array
