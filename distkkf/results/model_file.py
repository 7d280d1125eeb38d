"""A model on disk: an .npz archive with no pickles.

docs/estimation.md lists the arrays of a fitted model, and docs/models.md those of a user's own.
"""

import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from distkkf.estimation.filter import model_checks
from distkkf.estimation.filter.model import Model, Training
from distkkf.estimation.filter.structured import StructuredModel, packed, structured_basis
from distkkf.results.files import Content, claim_file, write_file
from distkkf.scenario.arguments import check_arguments
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError

FORMAT = 3  # the newest
# A fitted model keeps the oldest format that can hold it, so that earlier releases open it.
_DENSE_FORMAT, _STRUCTURED_FORMAT, _OWN_FORMAT = 1, 2, 3

_COVARIANCES = ("trend_noise", "spatial_noise", "initial_covariance")
_ALWAYS_STORED = (*_COVARIANCES, "probe_noise_ms2", "mean_ms", "transition")  # in format 3
# Asymmetry or a negative eigenvalue, relative to the largest entry, that rounding can explain.
_ROUNDING = 1e-9

Arrays = dict[str, NDArray[Any]]


def save_model(path: Path, model: Model) -> None:
    """Write a model file atomically."""
    write_file(path, model_content(model))


def model_content(model: Model) -> Content:
    """Return what writes a model file. A fitted model must have its paths' names."""
    arrays = _fitted_arrays(model, model.training) if model.training else _own_arrays(model)
    return lambda file: np.savez_compressed(file, **arrays)


def save_own_model(model: Model, file: str | Path, overwrite: bool) -> None:
    """As `Model.save`. A notebook's cell can be run again, but nothing else is lost unasked."""
    check_arguments(file=file)
    path = Path(file)
    if path.is_file() and not overwrite and not _is_own_model(path):
        raise InputError(
            f"{path}: it exists already, and is a fitted model or no model; choose another name, "
            "or pass overwrite=True"
        )
    claim_file(path, overwrite=True)
    save_model(path, model)


def _is_own_model(path: Path) -> bool:
    try:
        return load_model(path).training is None
    except InputError:
        return False


def _fitted_arrays(model: Model, training: Training) -> dict[str, Any]:
    # Counts are stored as decimal text, because a seed need not fit in 64 bits.
    arrays: dict[str, Any] = {
        "path_names": model.names,
        "fit": training.fit,
        "trace_digest": training.trace_digest,
        "training_slots": str(training.slots),
        "training_paths": str(training.paths),
        "seed": str(training.seed),
    }
    if training.values_ms is not None:
        arrays["training_ms"] = training.values_ms
    return arrays | model_arrays(model)


def _own_arrays(model: Model) -> dict[str, Any]:
    """Each is an argument of `Model`, under its name."""
    if isinstance(model, StructuredModel):
        arrays = model_arrays(model)
    else:
        arrays = {name: getattr(model, name) for name in _ALWAYS_STORED}
        if isinstance(model.observation, csr_array):
            entries = model.observation.tocoo()
            arrays["observation_places"] = np.array(entries.coords, dtype=np.int64)
            arrays["observation_values"] = entries.data
        elif model.observation is not None:
            arrays["observation"] = model.observation
    if model.names:
        arrays["names"] = model.names
    if model.owners:
        arrays["owners"] = [owner or "" for owner in model.owners]
    return arrays | {"format": _OWN_FORMAT, "unit": model.unit}


def model_arrays(model: Model) -> dict[str, Any]:
    """Return a fitted model's numbers. A state file holds them too."""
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


def load_model(file: str | Path) -> Model:
    """Read a model file and check everything in it."""
    check_arguments(file=file)
    path = Path(file)
    arrays = read_arrays(path, "model", "write it again with `distkkf fit` or `Model.save`")
    try:
        version = int(checked_array(arrays, "format", "iu", ()))
        if version > FORMAT:
            raise ValueError(f"it has format {version}, from a newer release; upgrade distkkf")
        if version < 1:
            raise ValueError(f"there is no format {version}")
        return _own_model(arrays) if version == _OWN_FORMAT else _fitted_model(arrays)
    except ValueError as error:
        raise InputError(f"{path}: not a usable model file: {error}") from None


def _fitted_model(arrays: Arrays) -> Model:
    names = tuple(checked_array(arrays, "path_names", "U", (None,)).tolist())
    if not names or len(set(names)) < len(names):
        raise ValueError("path_names is empty or repeats a name")
    model = model_of(arrays, len(names))
    training = Training(
        fit=str(checked_array(arrays, "fit", "U", ())),
        slots=_count(arrays, "training_slots"),
        paths=_count(arrays, "training_paths"),
        seed=_count(arrays, "seed"),
        trace_digest=str(checked_array(arrays, "trace_digest", "U", ())),
        values_ms=_training_ms(arrays, len(names)) if "training_ms" in arrays else None,
    )
    return model.altered(names=names, training=training)


def _own_model(arrays: Arrays) -> Model:
    rows = len(checked_array(arrays, "mean_ms", "fiu", (None,)))
    labels: dict[str, Any] = {"unit": str(checked_array(arrays, "unit", "U", ()))}
    if "names" in arrays:
        labels["names"] = model_checks.names(checked_array(arrays, "names", "U", (rows,)), rows)
    if "owners" in arrays:
        owners = [owner or None for owner in checked_array(arrays, "owners", "U", (rows,))]
        labels["owners"] = model_checks.owners(owners, rows)
    if "routing" in arrays:
        return _structured_model(arrays, rows).altered(**labels)

    if lacking := [name for name in _ALWAYS_STORED if name not in arrays]:
        raise ValueError(f"it has no array {lacking[0]!r}")
    observation = arrays.get("observation")
    if "observation_places" in arrays:
        size = len(checked_array(arrays, "trend_noise", "fiu", (None, None)))
        values = checked_array(arrays, "observation_values", "fiu", (None,))
        places = checked_array(arrays, "observation_places", "iu", (2, len(values)))
        observation = csr_array((values, tuple(places)), shape=(rows, size))
    numbers: dict[str, Any] = {name: arrays[name] for name in _ALWAYS_STORED}
    return Model(**numbers, observation=observation, **labels)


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
    return Model.unchecked(
        trend_noise=_covariance(arrays, "trend_noise", (size, size)),
        spatial_noise=_covariance(arrays, "spatial_noise", (size, size)),
        initial_covariance=_covariance(arrays, "initial_covariance", (size, size)),
        probe_noise_ms2=_probe_noise_ms2(arrays, paths),
        mean_ms=_numbers(arrays, "mean_ms", (paths,)),
        transition=damping if damping.ndim else float(damping),
        observation=_ones(arrays, "basis", paths, size) if "basis" in arrays else None,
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
        transition=_damping(arrays, (2 * (links + paths),)),
        observation=structured_basis(routing),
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
