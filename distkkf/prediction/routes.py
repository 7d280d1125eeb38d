"""The paths that are followed, and their links. New paths may turn up in any call."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from distkkf.estimation.monitoring.alarms import Jump, Suspects
from distkkf.inputs.routes import Routes, read_routes, routing_of
from distkkf.inputs.topology import load_topology, origin_of
from distkkf.network import generated
from distkkf.network.names import Pair, hosts_of, listed_paths, natural_order, respell
from distkkf.network.network import DIRECTIONS, Routing, listings
from distkkf.network.shortest import shortest_routes
from distkkf.results.estimates import Alarm
from distkkf.scenario.schema import Scenario
from distkkf.support.errors import InputError
from distkkf.support.text import counted, place

# With no routes, all that paths are known to share is their ends.
_FROM_HOST, _TO_HOST = "paths from {}", "paths to {}"
# How an alarm names a path, and joins links that the probes cannot tell apart.
_ONE_PATH, _OR = "path {}", " or "


@dataclass(frozen=True)
class Router:
    """Finds a path's links: in a routes file, or else on a topology, or else from its hosts."""

    stated: Routes | None = None  # by a routes file
    # Of a topology: ends, and latency in ms. A link whose directions differ is there both ways.
    edges: list[tuple[str, str, float]] | None = None

    @classmethod
    def of(
        cls, scenario: Scenario, graph: nx.Graph | None, notes: list[str], warnings: list[str]
    ) -> "Router | None":
        """Return None if there are neither routes nor a topology."""
        network = scenario.network
        if network.routes:
            routes = read_routes(network.routes, warnings)
            notes.append(f"{place(network.routes)}: {counted(len(routes), 'route')}")
            return cls({pair: links for pair, links in routes.items() if pair[0] != pair[1]})
        topology = network.topology if graph is None else graph
        if topology is None:
            return None
        if isinstance(topology, str) and topology.startswith(generated.PREFIX):
            topology = generated.generate(topology, scenario.seed, network.degree)
        graph, its_warnings = load_topology(topology, network.per_direction)
        warnings += its_warnings
        notes.append(
            f"{origin_of(topology)}: {counted(len(graph), 'node')}; paths take shortest routes"
        )
        edges = [(a, b, float(values["latency_ms"])) for a, b, values in listings(graph)]
        return cls(edges=sorted(edges))

    @property
    def knows_links(self) -> bool:
        return self.stated is not None or self.edges is not None

    @cached_property
    def hosts(self) -> list[str]:
        if self.stated:
            return hosts_of(self.stated)
        return hosts_of([(a, b) for a, b, _ in self.edges or []])

    def routes(self, pairs: Sequence[Pair]) -> Routes:
        """Return the routes of those of these paths that have one, and all that a file states."""
        if self.stated is not None:
            return self.stated
        if self.edges is None:
            return {(a, b): [_FROM_HOST.format(a), _TO_HOST.format(b)] for a, b in pairs}
        graph = nx.Graph()
        for tail, head, latency_ms in self.edges:
            values = {"latency_ms": latency_ms}
            if graph.has_edge(tail, head):
                link = graph.edges[tail, head]
                link[DIRECTIONS] = {head: dict(link), tail: values}
            else:
                graph.add_edge(tail, head, **values)
        pairs = [(a, b) for a, b in pairs if a in graph and b in graph]
        if not pairs:
            return {}
        routing = shortest_routes(graph, pairs)[0]
        links_by_path = np.split(routing.matrix.indices, routing.matrix.indptr[1:-1])
        names = [[routing.link_names[link] for link in route] for route in links_by_path]
        return dict(zip(pairs, names, strict=True))


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths that are followed so far, with their routes. A path's number is its place here."""

    router: Router
    routes: Routes  # in the order of their names, however they arrived

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(self.routes)

    @cached_property
    def index_of(self) -> dict[Pair, int]:
        return {pair: at for at, pair in enumerate(self.routes)}

    @cached_property
    def routing(self) -> Routing:
        return routing_of(self.routes)

    @cached_property
    def suspects(self) -> Suspects:
        """The links, hosts and paths that an alarm can name."""
        sources_then_targets = np.array(self.pairs).T.ravel()
        _, host_numbers = np.unique(sources_then_targets, return_inverse=True)
        return Suspects(self.routing.matrix, host_numbers.reshape(2, -1), self.router.knows_links)

    @cached_property
    def _hosts(self) -> set[str]:
        return {*hosts_of(self.routes), *self.router.hosts}

    def name(self, path: int) -> str:
        return "->".join(self.pairs[path])

    def what_stepped(self, jump: Jump) -> str:
        """Name what stepped: a link, or all those that the probes cannot tell apart, or a path."""
        links = [self.routing.link_names[link] for link in jump.links]
        return _OR.join(links) if links else _ONE_PATH.format(self.name(jump.paths[0]))

    def names_one_path(self, alarm: Alarm) -> bool:
        return alarm.link == _ONE_PATH.format(alarm.path)

    def names_several_links(self, alarm: Alarm) -> bool:
        is_one_thing = self.names_one_path(alarm) or alarm.link in self.routing.link_names
        return _OR in alarm.link and not is_one_thing

    def rerouted(self, router: Router, warnings: list[str]) -> "Paths":
        """Return the paths under this router. One that it has no route for keeps its own."""
        if router == self.router:
            return self
        routes = self.routes | router.routes(self.pairs)
        moved = [pair for pair, links in self.routes.items() if set(links) != set(routes[pair])]
        if moved:
            what = f"{counted(len(moved), 'path')} had other routes so far"
            warnings.append(f"{what}, so the model is trained again: {listed_paths(moved)}")
        return Paths(router, _in_order(routes))

    def extended(
        self, pairs: list[Pair], origin: str, warnings: list[str]
    ) -> tuple["Paths", list[int]]:
        """Return the paths with those of `pairs` that are new, and the number of each pair.

        A pair is dropped, and gets -1, if it has no route or leads from a host to itself.
        """
        pairs = respell(pairs, self._hosts, origin, warnings)
        loops = [pair for pair in pairs if pair[0] == pair[1]]
        if loops:
            what = f"dropped {counted(len(loops), 'path')} from a host to itself"
            warnings.append(f"{origin}: {what}: {listed_paths(loops)}")

        new = [pair for pair in pairs if pair not in self.routes and pair[0] != pair[1]]
        paths = self._with(new)
        unrouted = [pair for pair in new if pair not in paths.routes]
        key = "network.topology" if self.router.stated is None else "network.routes"
        if len(loops) + len(unrouted) == len(pairs):
            cause = f"has a route in {key}" if unrouted else "leads to another host"
            raise InputError(f"{origin}: none of its paths {cause}: {listed_paths(pairs)}")
        if unrouted:
            what = f"dropped {counted(len(unrouted), 'path')} with no route in {key}"
            warnings.append(f"{origin}: {what}: {listed_paths(unrouted)}")
        return paths, [paths.index_of.get(pair, -1) for pair in pairs]

    def _with(self, new: list[Pair]) -> "Paths":
        if not new:
            return self
        routes = self.router.routes(new) | self.routes
        if len(routes) == len(self.routes):
            return self
        return Paths(self.router, _in_order(routes))


def _in_order(routes: Routes) -> Routes:
    keys = {host: natural_order(host) for host in hosts_of(routes)}
    pairs = sorted(routes, key=lambda pair: (keys[pair[0]], keys[pair[1]]))
    return {pair: sorted(routes[pair]) for pair in pairs}
