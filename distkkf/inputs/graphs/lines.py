"""What the line-based topology formats share."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from distkkf.inputs.link_values import TAIL
from distkkf.support.errors import InputError
from distkkf.support.text import place, quoted


class Line(NamedTuple):
    """A line of a topology file, which knows its place for an error message."""

    path: Path
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{place(self.path, self.number)}: {cause}")

    def unexpected(self, expected: str) -> InputError:
        return self.error(f"expected {expected}, but found {quoted(self.text)}")

    def value(self, word: str) -> float:
        try:
            return float(word)
        except ValueError:
            raise self.error(f"{quoted(word)} is not a number") from None


def lines_of(path: Path, text: str) -> Iterator[Line]:
    """Yield the lines that are neither blank nor comments."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and not line.startswith("#"):
            yield Line(path, number, line)


def two_way_if_paired(arcs: nx.MultiDiGraph) -> nx.MultiGraph:
    """Merge each arc with an equal reverse, in a format that lists a link both ways."""
    if not all(arcs.has_edge(head, tail) for tail, head in arcs.edges()):
        return arcs
    graph, seen = nx.MultiGraph(), set()
    graph.add_nodes_from(arcs.nodes(data=True))
    for tail, head, link in arcs.edges(data=True):
        if (key := (frozenset((tail, head)), *link.items())) not in seen:
            seen.add(key)
            graph.add_edges_from([(tail, head, link | {TAIL: tail})])
    return graph
