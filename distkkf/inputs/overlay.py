"""The neighbours that a Python caller passes: a graph, or pairs of agents' names."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import networkx as nx

from distkkf.network.names import Pair, clean_name
from distkkf.scenario.arguments import wrong_type
from distkkf.support.errors import InputError
from distkkf.support.notices import TakenAsTwoWay
from distkkf.support.text import listed

_IGNORED = "distkkf_ignored"  # the names of the edges' attributes
_EXPECTED = "a networkx graph or a list of pairs; a name or a file goes in consensus.neighbours"


def as_overlay(given: Any) -> nx.Graph | list[Pair]:
    """Return a copy that holds only the names. A list's pairs are one-way if the run's are."""
    if isinstance(given, nx.Graph):
        pairs = list(map(_pair, given.edges()))
        copy = nx.DiGraph(pairs) if given.is_directed() else nx.Graph(pairs)
        attributes = {str(key) for *_, edge in given.edges(data=True) for key in edge}
        copy.graph[_IGNORED] = sorted(attributes.union(given.graph.get(_IGNORED, ())))
        return copy
    if isinstance(given, str | Path) or not isinstance(given, Iterable):
        raise wrong_type("neighbours", given, _EXPECTED)
    return list(map(_pair, given))


def overlay_pairs(overlay: nx.Graph | list[Pair], warnings: list[str], one_way: bool) -> list[Pair]:
    """With `one_way`, a link that has no direction is listed both ways."""
    if isinstance(overlay, list):
        return overlay
    if ignored := overlay.graph[_IGNORED]:
        warnings.append(
            f"neighbours: only its pairs count, and not its edges' {listed(ignored)}; a link's "
            "properties go in graph=, and each protocol chooses its own weights"
        )
    if overlay.is_directed() and not one_way:
        warnings.append(TakenAsTwoWay.of("neighbours"))
    return list((overlay.to_directed() if one_way else overlay).edges())


def _pair(ends: Any) -> Pair:
    if isinstance(ends, str) or not isinstance(ends, Collection) or len(ends) != 2:
        raise InputError(f"neighbours: {ends!r} is not a pair of agents; expected {_EXPECTED}")
    one, other = (clean_name(str(end)) for end in ends)
    return one, other
