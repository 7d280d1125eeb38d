"""Whether a run has faults. The network answers for its links, and the scenario for the rest."""

import networkx as nx

from distkkf.inputs.topology import load_topology
from distkkf.network import generated
from distkkf.network.network import DEFAULT_LATENCY_MS
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import Scenario


def has_faults(scenario: Scenario, links: Links) -> bool:
    """Whether anything can lose, repeat or reorder a message, or make it too late."""
    is_scheduled = any(fault.strikes_in(scenario) for fault in scenario.faults)
    return not links.is_reliable or is_scheduled or scenario.scheme.deadline_ms is not None


def will_have_faults(scenario: Scenario, given: nx.Graph | None = None) -> bool:
    """The same, before a run has read its input. A `given` graph stands in for the topology."""
    topology = scenario.network.topology if given is None else given
    if topology is None or (isinstance(topology, str) and topology.startswith(generated.PREFIX)):
        # Such links have only the scenario's properties, so one stands for all.
        graph = nx.Graph([("a", "b", {"latency_ms": DEFAULT_LATENCY_MS})])
    else:
        graph, _ = load_topology(topology)
    return has_faults(scenario, Links(graph, (), scenario.links))
