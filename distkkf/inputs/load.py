"""Put a topology, routes and delays, any of which may be absent, together into a network."""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from distkkf.inputs.frames import as_array, check_same_paths, column_names
from distkkf.inputs.read import read_records
from distkkf.inputs.routes import Routes, read_routes, routing_of
from distkkf.inputs.slots import to_trace
from distkkf.inputs.topology import describe_topology, load_topology
from distkkf.inputs.trace import Trace, array_trace, named_pairs
from distkkf.network.names import Pair, hosts_of, listed_paths, respell
from distkkf.network.network import Network, Routing, one_way_latencies_ms
from distkkf.network.shortest import shortest_routes
from distkkf.network.stand_ins import IS_STAR, overlay_graph, path_latencies_ms, star_graph
from distkkf.scenario.arguments import wrong_type
from distkkf.scenario.schema import DelaySettings
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import counted, listed, place

DEFAULT_TOPOLOGY = "topozoo/Abilene"
MAX_PATHS = 1_000_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """The network and the delays that a run starts from, with what to tell the user of them."""

    network: Network
    delays_ms: Floats | None  # T × P in the network's path order, NaN where missing
    notes: list[str]  # what was read
    warnings: list[str]  # what was mended, dropped or merged, or looks wrong
    made_up_graph: bool  # there is no topology, so its latencies are stand-ins
    times: Floats | None  # T: each slot's start in epoch seconds, or else its number

    def with_latencies(self, typical_ms: Floats) -> Network:
        """Return the network, with any stand-in latencies set from its paths' typical delays."""
        network = self.network
        if not self.made_up_graph:
            return network
        pairs = list(zip((network.agents[v] for v in network.owner), network.targets, strict=True))
        if network.graph.graph.get(IS_STAR):
            return replace(network, graph=star_graph(pairs, typical_ms))
        return replace(network, graph=overlay_graph(pairs, typical_ms, "", []))


def load_network(
    topology: str | nx.Graph | None,
    routes: Path | None,
    delays: Any,
    settings: DelaySettings | None = None,
    *,
    path_names: Sequence[str] | None = None,
    pairs: list[Pair] | None = None,
    per_direction: bool = False,
) -> Inputs:
    """Load whatever is given, and stand in for the rest as docs/formats.md describes.

    `delays` is what `read_records` takes, a trace, or an array. `path_names` names an array's
    columns. By default they are the routes file's paths, or else all ordered pairs in node order.
    `pairs` are the paths to monitor if neither routes nor delays name them; by default all are.
    Nothing in the network depends on the value of a delay, since agents know the network.
    """
    if path_names is not None and (delays is None or isinstance(delays, str | Path)):
        raise InputError("paths: it names the columns of a delay array, and none was given")
    if isinstance(path_names, str | Set) or not isinstance(path_names, Iterable | None):
        raise wrong_type("paths", path_names, "a list with a name for each column")
    if topology is None and routes is None and delays is None:
        topology = DEFAULT_TOPOLOGY
    notes: list[str] = []
    warnings: list[str] = []

    graph = None
    if topology is not None:
        graph, warnings = load_topology(topology, per_direction)
        notes.append(describe_topology(topology, graph))
    stated = read_routes(Path(routes), warnings) if routes is not None else None

    trace = _trace(delays, settings or DelaySettings(), path_names, stated, graph, warnings)

    if stated is not None:
        network, delays_ms = _on_stated_routes(graph, stated, place(routes), trace, warnings)
        how = f"as in {place(routes)}"
    else:
        network, delays_ms = _on_shortest_routes(graph, trace, pairs, warnings)
        how = (
            "by the shortest routes" if graph else "through a common core, as there is no topology"
        )
    paths, links = network.routing.shape
    notes.append(
        f"{counted(paths, 'path')} of {counted(len(network.agents), 'agent')} over "
        f"{counted(links, 'link' if stated is not None else 'one-way link')}, {how}"
    )
    if trace is not None and delays_ms is not None:
        notes.append(
            f"{trace.origin}: {counted(paths, 'path')}, {counted(len(delays_ms), 'slot')}, "
            f"{100 * np.isnan(delays_ms).mean():.3g} % missing ({trace.description})"
        )
    times = None if trace is None else trace.times
    return Inputs(network, delays_ms, notes, warnings, made_up_graph=graph is None, times=times)


def _trace(
    delays: Any,
    settings: DelaySettings,
    path_names: Sequence[str] | None,
    routes: Routes | None,
    graph: nx.Graph | None,
    warnings: list[str],
) -> Trace | None:
    if delays is None or isinstance(delays, Trace):
        return delays
    columns = column_names(delays)
    is_named_frame = columns and path_names is None and hasattr(delays, "to_csv")
    if is_named_frame or isinstance(delays, str | Path):
        return to_trace(read_records(delays, settings, warnings), settings.bin_s, warnings)
    array = as_array(delays)
    if settings.bin_s is not None:
        raise InputError("delays.bin_s needs times, and a delay array has none")
    if columns and path_names is not None:
        check_same_paths(columns, path_names)
    pairs = _array_pairs(columns if path_names is None else path_names, routes, graph)
    return array_trace(array, pairs, settings.unit, settings.missing, warnings)


def _array_pairs(
    path_names: Sequence[str] | None, routes: Routes | None, graph: nx.Graph | None
) -> list[Pair]:
    if path_names is not None:
        return named_pairs(path_names)
    if routes is not None:
        return list(routes)
    if graph is None:
        raise InputError("a delay array needs paths, routes or a topology to name its columns")
    return _all_pairs(graph)


def _all_pairs(graph: nx.Graph) -> list[Pair]:
    paths = len(graph) * (len(graph) - 1)
    if not paths:
        raise InputError("the topology has no link between two nodes, so there is no path")
    if paths > MAX_PATHS:
        raise InputError(
            f"all pairs of the topology's {len(graph):,} nodes are {paths:,} paths, and the limit "
            f"is {MAX_PATHS:,}; name the paths to monitor with network.routes or delays.file"
        )
    return list(permutations(graph, 2))


def _on_shortest_routes(
    graph: nx.Graph | None, trace: Trace | None, named: list[Pair] | None, warnings: list[str]
) -> tuple[Network, Floats | None]:
    if trace is None:
        pairs = _usable(named, graph, "the model", warnings) if named else _all_pairs(graph)
        delays_ms = None
    else:
        if graph is not None:
            trace = replace(trace, pairs=respell(trace.pairs, graph, trace.origin, warnings))
        pairs = _usable(trace.pairs, graph, trace.origin, warnings)
        delays_ms = _columns(trace, pairs, warnings)
        if graph is None:
            graph = star_graph(pairs, np.full(len(pairs), np.nan))
    return _network(graph, pairs, *shortest_routes(graph, pairs)), delays_ms


def _on_stated_routes(
    graph: nx.Graph | None, routes: Routes, origin: str, trace: Trace | None, warnings: list[str]
) -> tuple[Network, Floats | None]:
    if graph is not None:
        respelt = respell(list(routes), graph, origin, warnings)
        routes = dict(zip(respelt, routes.values(), strict=True))
    pairs = _usable(list(routes), graph, origin, warnings)
    delays_ms = None
    if trace is not None:
        trace = replace(trace, pairs=respell(trace.pairs, hosts_of(routes), trace.origin, warnings))
        if unrouted := [pair for pair in trace.pairs if pair not in routes]:
            if len(unrouted) == len(trace.pairs):
                raise InputError(
                    f"{trace.origin}: none of its paths ({listed_paths(unrouted)}) has a route in "
                    f"{origin} ({listed_paths(routes)})"
                )
            what = f"dropped {counted(len(unrouted), 'path')} with no route in {origin}"
            warnings.append(f"{trace.origin}: {what}: {listed_paths(unrouted)}")
        delays_ms = _columns(trace, pairs, warnings)
    routing = routing_of({pair: routes[pair] for pair in pairs})
    if graph is None:
        unknown_ms = np.full(len(pairs), np.nan)
        graph = overlay_graph(pairs, unknown_ms, origin, warnings)
        propagation_ms = path_latencies_ms(unknown_ms)
    else:
        propagation_ms = _propagation_ms(graph, pairs, routing, origin, warnings)
    return _network(graph, pairs, routing, propagation_ms), delays_ms


def _usable(
    pairs: list[Pair], graph: nx.Graph | None, origin: str, warnings: list[str]
) -> list[Pair]:
    """Drop the paths that lead from a host to itself, or off the topology."""
    if len(pairs) > MAX_PATHS:
        raise InputError(f"{origin}: {len(pairs):,} paths, and the limit is {MAX_PATHS:,}")
    if loops := [pair for pair in pairs if pair[0] == pair[1]]:
        if len(loops) == len(pairs):
            raise InputError(f"{origin}: every path leads from a host to itself")
        what = f"dropped {counted(len(loops), 'path')} from a host to itself"
        warnings.append(f"{origin}: {what}: {listed_paths(loops)}")
        pairs = [pair for pair in pairs if pair[0] != pair[1]]
    if graph is None or not (unknown := [host for host in hosts_of(pairs) if host not in graph]):
        return pairs
    kept = [pair for pair in pairs if pair[0] in graph and pair[1] in graph]
    cause = f"the topology lacks {listed(unknown)}{suggest(unknown[0], graph)}"
    if not kept:
        raise InputError(f"{origin}: no path is usable, as {cause}")
    warnings.append(f"{origin}: dropped {counted(len(pairs) - len(kept), 'path')}, as {cause}")
    return kept


def _columns(trace: Trace, pairs: list[Pair], warnings: list[str]) -> Floats:
    """The trace's delays for these paths; a path that it lacks is missing throughout."""
    column_of = {pair: at for at, pair in enumerate(trace.pairs)}
    columns = np.array([column_of.get(pair, -1) for pair in pairs])
    delays_ms = trace.delays_ms.take(columns, axis=1)
    delays_ms[:, columns < 0] = np.nan
    unmeasured = [pairs[at] for at in np.flatnonzero(np.isnan(delays_ms).all(axis=0))]
    if len(unmeasured) == len(pairs):
        raise InputError(f"{trace.origin}: every delay is missing")
    if unmeasured:
        warnings.append(
            f"{trace.origin}: no delays for {counted(len(unmeasured), 'path')}, which can be "
            f"predicted but not probed or scored: {listed_paths(unmeasured)}"
        )
    return delays_ms


def _propagation_ms(
    graph: nx.Graph, pairs: list[Pair], routing: Routing, origin: str, warnings: list[str]
) -> Floats:
    """Add up a route's links where they are the topology's; else take the shortest route's."""
    latencies_ms = {f"{tail}>{head}": ms for tail, head, ms in one_way_latencies_ms(graph)}
    if strangers := [k for k in routing.link_names if ">" in k and k not in latencies_ms]:
        warnings.append(f"{origin}: links that the topology lacks are kept: {listed(strangers)}")
    sums_ms = routing.matrix @ np.array([latencies_ms.get(k, np.nan) for k in routing.link_names])
    if len(unknown := np.flatnonzero(np.isnan(sums_ms))):
        sums_ms[unknown] = shortest_routes(graph, [pairs[at] for at in unknown])[1]
    return sums_ms


def _network(
    graph: nx.Graph, pairs: list[Pair], routing: Routing, propagation_ms: Floats
) -> Network:
    sources = [source for source, _ in pairs]
    index_of = {agent: at for at, agent in enumerate(dict.fromkeys(sources))}
    return Network(
        graph=graph,
        agents=tuple(index_of),
        owner=np.array([index_of[source] for source in sources], np.intp),
        targets=tuple(target for _, target in pairs),
        routing=routing.matrix,
        link_names=routing.link_names,
        propagation_ms=propagation_ms,
    )
