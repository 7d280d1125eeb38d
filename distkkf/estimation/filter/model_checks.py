"""Checks each argument of `Model`, and returns a copy of it in the form that the model holds."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from distkkf.network.names import clean_name
from distkkf.scenario.arguments import wrong_type
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError
from distkkf.support.text import counted, quoted

# Asymmetry or a negative eigenvalue that rounding can explain, where the diagonal is scaled to 1.
_ROUNDING = 1e-9
_SINGLE_ROUNDING = 1e-5  # the same for an array in single precision
_LEAST_SCALE = 1e-6  # of the largest variance; a smaller one may itself be a rounding error
_LONGEST_UNIT = 30


def covariance(name: str, given: Any, size: int | None = None) -> Floats:
    """Return a symmetric, positive semidefinite matrix. `size` is n, once that is known."""
    matrix = _numbers(name, given)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    if not is_square or size not in (None, len(matrix)):
        wanted = "a square matrix" if size is None else f"{size} × {size}, as trend_noise is"
        hint = "; for independent coordinates, write np.diag(variances)" if matrix.ndim < 2 else ""
        raise InputError(f"{name}: it must be {wanted}, but it is {_described(matrix)}{hint}")

    largest = np.abs(matrix).max()
    if not largest:
        return matrix
    rounding = _SINGLE_ROUNDING if getattr(given, "dtype", None) == np.float32 else _ROUNDING
    # Coordinates may have different units, so each is measured against its own variance.
    scales = np.sqrt(np.maximum(matrix.diagonal(), _LEAST_SCALE * largest))
    scaled = matrix / np.outer(scales, scales)
    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > rounding:
        row, column = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"{name}: it is not symmetric: entry [{row}, {column}] is {matrix[row, column]:.12g}, "
            f"but [{column}, {row}] is {matrix[column, row]:.12g}"
        )
    try:
        np.linalg.cholesky(scaled + rounding * len(matrix) * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(matrix)[0]
        raise InputError(
            f"{name}: it is not positive semidefinite: it has the eigenvalue {least:.3g}"
        ) from None
    return np.ascontiguousarray((matrix + matrix.T) / 2)


def transition(given: Any, size: int) -> float | Floats:
    values = _numbers("transition", given)
    if values.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"transition: it must be one number, {size} numbers or {size} × {size}, as "
            f"trend_noise is, but it is {_described(values)}"
        )
    return values if values.ndim else float(values)


def observation(given: Any, size: int) -> Floats | csr_array | None:
    if given is None:
        return None
    matrix = _sparse("observation", given) if issparse(given) else _numbers("observation", given)
    if matrix.ndim != 2 or matrix.shape[1] != size or not matrix.shape[0]:
        raise InputError(
            f"observation: it must have a row for each value and {counted(size, 'column')}, as "
            f"trend_noise has, but it is {_described(matrix)}"
        )
    return matrix


def for_each_row(name: str, given: Any, rows: int) -> Floats:
    """Take one number for all rows, or one for each."""
    values = _numbers(name, given)
    if values.shape not in ((), (rows,)):
        raise InputError(
            f"{name}: it must be one number, or one for each of the {counted(rows, 'row')}, but it "
            f"is {_described(values)}"
        )
    return np.full(rows, values)


def probe_noise(given: Any, rows: int, owners: tuple[str | None, ...] | None) -> Floats:
    """A row that nobody measures may have no noise."""
    name = "probe_noise_ms2"
    values = _numbers(name, given)
    if values.shape == (rows, rows):
        raise InputError(
            f"{name}: it takes a variance for each row, and not a matrix; give the diagonal, and "
            "put noise that rows share in spatial_noise"
        )
    noise_ms2 = for_each_row(name, values, rows)
    is_measured = np.array([owner is not None for owner in owners]) if owners else True
    is_wrong = (noise_ms2 < 0) | ((noise_ms2 == 0) & is_measured)
    if is_wrong.any():
        row = is_wrong.argmax()
        raise InputError(f"{name}: it must be positive, but in row {row} it is {noise_ms2[row]:g}")
    return noise_ms2


def names(given: Any, rows: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    texts = tuple(_label("names", name) for name in _one_each("names", given, rows))
    name, uses = Counter(texts).most_common(1)[0]
    if uses > 1:
        raise InputError(f"names: {quoted(name)} names {uses} rows")
    return texts


def owners(given: Any, rows: int) -> tuple[str | None, ...] | None:
    if given is None:
        return None
    nodes = [None if _is_missing(node) else node for node in _one_each("owners", given, rows)]
    if all(node is None for node in nodes):
        raise InputError("owners: all are None, so nothing would be measured")
    return tuple(None if node is None else _label("owners", node) for node in nodes)


def unit(given: Any) -> str:
    if not isinstance(given, str):
        raise wrong_type("unit", given, 'a short text, such as "m"')
    if len(given) > _LONGEST_UNIT or not given.isprintable():
        raise InputError(f"unit: it must be one line of at most {_LONGEST_UNIT} characters")
    return given.strip()


def _is_missing(entry: object) -> bool:
    """pandas turns None into NaN or NA."""
    return not isinstance(entry, str) and str(entry) in ("None", "nan", "<NA>")


def _one_each(name: str, given: Any, rows: int) -> list[Any]:
    is_view = hasattr(given, "data") or hasattr(given, "mapping")  # of a graph's nodes, or of keys
    has_no_order = isinstance(given, Set | Mapping) and not is_view
    if isinstance(given, str | bytes) or has_no_order or not isinstance(given, Iterable):
        raise wrong_type(name, given, "a list with an entry for each row")
    entries = list(given)
    if len(entries) != rows:
        raise InputError(
            f"{name}: it must have an entry for each of the {counted(rows, 'row')}, but it has "
            f"{len(entries):,}"
        )
    return entries


def _label(name: str, entry: object) -> str:
    """Spell it as a graph's node would be spelt."""
    text = clean_name(str(entry))
    if not text:
        raise InputError(f"{name}: {entry!r} is blank")
    return text


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = given.toarray() if issparse(given) else np.asanyarray(given)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name}: it must hold real numbers, but it holds {values.dtype.name}")
    values = np.array(np.ma.filled(values.astype(float), np.nan), order="C")
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        where = f"entry {place}" if place else "it"
        raise InputError(f"{name}: {where} is {_not_finite(values[tuple(place)])}")
    return values


def _sparse(name: str, given: Any) -> csr_array:
    matrix = csr_array(given, copy=True)
    matrix.data = _numbers(f"{name}, among its stored values", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _not_finite(value: float) -> str:
    return "NaN, which is not finite" if np.isnan(value) else "not finite"


def _described(values: Floats | csr_array) -> str:
    if values.ndim == 0:
        return "one number"
    if values.ndim == 1:
        return f"a vector of {values.shape[0]:,}"
    return " × ".join(map(str, values.shape))
