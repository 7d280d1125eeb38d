"""Graphs for agents to talk over when the user has no topology."""

from collections import defaultdict
from statistics import fmean, median

import networkx as nx
import numpy as np

from distkkf.network.names import Pair, hosts_of
from distkkf.network.network import DEFAULT_LATENCY_MS
from distkkf.support.arrays import Floats
from distkkf.support.text import listed

IS_STAR = "is_star"  # the attribute that marks a star_graph


def path_latencies_ms(typical_ms: Floats) -> Floats:
    """Give a path that was never measured the median of the others, or else the default."""
    known = ~np.isnan(typical_ms)
    fallback_ms = np.median(typical_ms[known]) if known.any() else DEFAULT_LATENCY_MS
    return np.where(known, typical_ms, fallback_ms)


def star_graph(pairs: list[Pair], typical_ms: Floats) -> nx.Graph:
    """Join every host to a core router, by half the median delay of the host's paths."""
    delays_ms = defaultdict(list)
    for pair, delay_ms in zip(pairs, path_latencies_ms(typical_ms).tolist(), strict=True):
        for host in pair:
            delays_ms[host].append(delay_ms)
    core = "core"
    while core in delays_ms:
        core += "'"
    graph = nx.Graph(**{IS_STAR: True})
    graph.add_nodes_from([*delays_ms, core])
    for host, its_delays_ms in delays_ms.items():
        graph.add_edge(host, core, latency_ms=median(its_delays_ms) / 2)
    return graph


def overlay_graph(
    pairs: list[Pair], typical_ms: Floats, where: str, warnings: list[str]
) -> nx.Graph:
    """Join two agents where a monitored path does, by the mean delay of its two directions."""
    fallback_ms = float(np.median(path_latencies_ms(typical_ms)))
    measured_ms: dict[Pair, list[float]] = defaultdict(list)
    for pair, delay_ms in zip(pairs, typical_ms.tolist(), strict=True):
        measured_ms[min(pair), max(pair)] += [] if np.isnan(delay_ms) else [delay_ms]
    hosts = nx.Graph()
    hosts.add_nodes_from(hosts_of(pairs))
    for pair, delays_ms in measured_ms.items():
        hosts.add_edge(*pair, latency_ms=fmean(delays_ms or [fallback_ms]))

    agents = dict.fromkeys(source for source, _ in pairs)
    graph = nx.Graph()
    graph.add_nodes_from(agents)
    graph.add_edges_from(e for e in hosts.edges(data=True) if e[0] in agents and e[1] in agents)
    groups = nx.utils.UnionFind(agents)
    for one, other in graph.edges:
        groups.union(one, other)
    relays = _add_relays(graph, hosts, groups)
    if relays:
        warnings.append(
            f"{where}: paths between agents do not join them all, so they also talk through "
            f"{listed(relays)}"
        )
    first, added = next(iter(agents)), []
    for agent in agents:
        if groups[agent] != groups[first]:
            groups.union(agent, first)
            graph.add_edge(first, agent, latency_ms=fallback_ms)
            added.append(f"{first} - {agent}")
    if added:
        warnings.append(
            f"{where}: the paths form separate groups, so links were made "
            f"up to join them: {listed(added)}; set network.topology to use real ones"
        )
    return graph


def _add_relays(graph: nx.Graph, hosts: nx.Graph, groups: nx.utils.UnionFind) -> list[str]:
    """Add hosts that own no path, best connected first, where they join separate groups."""
    relays = []
    for host in sorted(
        (host for host in hosts if host not in graph), key=hosts.degree, reverse=True
    ):
        if len({groups[agent] for agent in hosts[host]}) > 1:
            groups.union(*hosts[host])
            graph.add_edges_from(hosts.edges(host, data=True))
            relays.append(host)
    return relays
