"""The covariance Σ of the links' delays, from a file that lists where it differs from I."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distkkf.inputs.numbers import read_numbers
from distkkf.inputs.table import having, read_table
from distkkf.network.names import clean_name
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import place, quoted

MAX_COVARIANCE_LINKS = 10_000

_COLUMNS = ("link_a", "link_b", "covariance")


def read_link_covariance(
    path: Path, link_names: Sequence[str], warnings: list[str] | None = None
) -> Floats:
    """Return Σ, L × L. A row sets an entry and its mirror image."""
    if len(link_names) > MAX_COVARIANCE_LINKS:
        raise InputError(
            f"{place(path)}: a link covariance is limited to {MAX_COVARIANCE_LINKS:,} links, and "
            f"the network has {len(link_names):,}"
        )
    expected = f"the header {','.join(_COLUMNS)!r}"
    table = read_table(path, having(*_COLUMNS), expected, [] if warnings is None else warnings)
    first, second, third = map(table.require, _COLUMNS)
    table.ignore_other_columns([first, second, third])
    values = read_numbers(table, [third])[0][:, 0].tolist()
    index_of = {name: at for at, name in enumerate(link_names)}

    def index(row: int, text: str) -> int:
        name = clean_name(text).replace("->", ">")
        if name not in index_of:
            cause = f"no monitored path uses a link {quoted(text)}{suggest(name, link_names)}"
            raise table.error(row, cause)
        return index_of[name]

    covariance = np.eye(len(link_names))
    first_rows: dict[frozenset[int], int] = {}
    rows = zip(table.column(first), table.column(second), values, strict=True)
    for row, (link_a, link_b, value) in enumerate(rows):
        a, b = index(row, link_a), index(row, link_b)
        if np.isnan(value):
            raise table.error(row, "the covariance is missing")
        earlier = first_rows.setdefault(frozenset((a, b)), row)
        if abs(value - values[earlier]) > 1e-12 * abs(value):
            raise table.error(
                row,
                f"{value} differs from {values[earlier]} for the same links on line "
                f"{table.lines[earlier]}; a covariance is symmetric",
            )
        covariance[a, b] = covariance[b, a] = values[earlier]

    named = sorted(frozenset().union(*first_rows))  # the rest is an identity block
    eigenvalues = np.linalg.eigvalsh(covariance[np.ix_(named, named)])
    if not eigenvalues[0] >= -1e-10 * abs(eigenvalues[-1]):
        raise InputError(
            f"{place(path)}: the matrix is not positive semidefinite: it has the eigenvalue "
            f"{eigenvalues[0]:.3g}; a variance that is not listed is 1"
        )
    return covariance
