"""Delays that a Python caller passes: an array, or a table that is read by its names."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distkkf.inputs.delays.legends import parse_legend
from distkkf.inputs.formats.pandas_csv import heading_of
from distkkf.inputs.records import Records
from distkkf.network.names import clean_name, loose_name, split_path
from distkkf.scenario.arguments import wrong_type
from distkkf.support.errors import InputError
from distkkf.support.text import quoted

FRAME = "the DataFrame"


def column_names(delays: Any) -> list[str] | None:
    """Return a table's headings. None for an array, or where the columns are only numbered."""
    if hasattr(delays, "dims"):  # xarray, whose labels count only if they are paths
        labels = column_names(as_frame(delays)) or []
        return labels if any(map(split_path, labels)) else None
    columns = getattr(delays, "column_names", None)  # Arrow
    if not isinstance(columns, list):
        columns = list(getattr(delays, "columns", ()))
    if all(isinstance(column, int | np.integer) for column in columns):
        return None
    headings = _headings(delays, columns)
    legends = [parse_legend(h) if h.startswith("(") else None for h in headings]
    return ["->".join(at[:2]) if at else h for h, at in zip(headings, legends, strict=True)]


def as_frame(values: Any) -> Any:
    """Return what xarray, Arrow or Polars holds as a DataFrame, with its labels. Others pass."""
    if not hasattr(values, "to_pandas"):
        return values
    try:
        return values.to_pandas()
    except ValueError:
        raise InputError("delays: it must have two dimensions, of which slots is first") from None


def as_array(delays: Any) -> np.ndarray:
    """Take what is neither a file nor a DataFrame as slots × paths."""
    try:
        array = np.asanyarray(as_frame(delays) if hasattr(delays, "data_vars") else delays)
    except ValueError:
        raise InputError(
            "delays: its rows differ in length; put NaN where one is missing"
        ) from None
    if array.ndim == 0:
        raise wrong_type(
            "delays", delays, "an array of slots × paths, a DataFrame or a file's name"
        )
    return array


def check_same_paths(columns: Sequence[str], paths: Sequence[str]) -> None:
    """`paths` may name columns whose headings are not paths, but must not contradict a heading."""
    for column, path in zip(columns, paths, strict=False):
        if split_path(column) and _ends(column) != _ends(str(path)):
            raise InputError(
                f"paths: it says {quoted(path)} for the column {quoted(column)}; "
                "leave paths out, as a table is read by its names"
            )


def frame_text(frame: Any) -> str:
    """Write a pandas DataFrame as CSV, which is how it is read."""
    if not hasattr(frame, "to_csv"):
        raise InputError(f"delays: expected a file's name or a DataFrame, but got {type(frame)}")
    if not hasattr(frame, "columns"):  # a Series
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    frame = frame.set_axis(_headings(frame, frame.columns), axis=1)
    has_dates = frame.index.dtype.kind == "M"
    return frame.to_csv(index=has_dates or any(frame.index.names), lineterminator="\n")


def in_order_of(frame: Any, records: Records) -> Records:
    """Put the paths in the order of a wide DataFrame's columns."""
    places = {_ends(column): at for at, column in enumerate(column_names(frame) or ())}
    order = np.argsort([places.get(_ends("->".join(p)), 0) for p in records.pairs], kind="stable")
    pairs = [records.pairs[at] for at in order]
    return replace(records, pairs=pairs, path=np.argsort(order)[records.path])


def _headings(frame: Any, columns: Iterable[Any]) -> list[str]:
    """A pivot on source and target leaves them as the last two levels of a column."""
    names = getattr(getattr(frame, "columns", None), "names", ())
    levels = ([part for part in c if part != ""] if isinstance(c, tuple) else [c] for c in columns)
    return [heading_of(c, names) if len(c) > 1 else "".join(map(str, c)) for c in levels]


def _ends(path: str) -> tuple[str, ...]:
    return tuple(map(loose_name, split_path(clean_name(path)) or ()))
