"""The labels that pandas or xarray put on the arguments of `Model`.

Arrays are matched by position. So labels that tell of another order are refused, and not dropped.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from distkkf.network.names import clean_name, split_path
from distkkf.support.errors import InputError
from distkkf.support.text import quoted


class Axis(NamedTuple):
    """One labelled axis of one argument."""

    argument: str
    labels: tuple[str, ...]


class Labels(NamedTuple):
    """The labelled axes that run along a model's rows."""

    axes: list[Axis]

    def row_names(self, names: tuple[str, ...] | None, has_owners: bool) -> tuple[str, ...] | None:
        """Check `names` against the labels. Without names, the labels serve."""
        if names is not None:
            _check_order([Axis("names", names), *self.axes])
            return names
        for _, labels in self.axes:
            are_distinct = len(set(labels)) == len(labels) and all(labels)
            if are_distinct and (has_owners or all(map(split_path, labels))):
                return labels
        return None


def labels_of_axes(
    by_row: Mapping[str, Any], by_coordinate: Mapping[str, Any], observation: Any
) -> Labels:
    """Take the arguments with an entry for each row, and those with one for each coordinate."""
    rows = [axis for name, given in by_row.items() for axis in _axes(name, given)]
    coordinates = [axis for name, given in by_coordinate.items() for axis in _axes(name, given)]
    if observation is None:  # each row is then a coordinate
        rows += coordinates
    else:
        rows += _axes("observation", observation, slice(0, 1))
        coordinates += _axes("observation", observation, slice(1, 2))
    _check_order(rows)
    _check_order(coordinates)
    return Labels(rows)


def _axes(argument: str, given: Any, which: slice = slice(None)) -> Iterator[Axis]:
    """Yield those that are labelled, and not just numbered in order."""
    if hasattr(given, "get_index"):  # xarray
        indexes = [given.get_index(dimension) for dimension in given.dims]
    else:
        indexes = getattr(given, "axes", [])
    for index in map(list, indexes[which]):
        if index != list(range(len(index))):
            yield Axis(argument, tuple(clean_name(str(label)) for label in index))


def _check_order(axes: list[Axis]) -> None:
    first_with: dict[frozenset[str], Axis] = {}
    for axis in axes:
        first = first_with.setdefault(frozenset(axis.labels), axis)
        for theirs, own in zip(first.labels, axis.labels, strict=False):
            if own != theirs:
                raise InputError(
                    f"{axis.argument}: it has the label {quoted(own)} where {first.argument} has "
                    f"{quoted(theirs)}; arrays are matched by position, so put both in one order"
                )
