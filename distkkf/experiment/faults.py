"""Whether a run has faults. The network answers for its links, and the scenario for the rest."""

from collections.abc import Iterable

import networkx as nx

from distkkf.inputs.topology import load_topology
from distkkf.network import generated
from distkkf.network.network import DEFAULT_LATENCY_MS
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import Scenario


def has_faults(
    scenario: Scenario, links: Links, pairs: Iterable[tuple[int, int]] | None = None
) -> bool:
    """Whether anything can lose, repeat or reorder a message, or make it too late.

    `pairs` are the senders and receivers. Without them, a message may cross any link.
    """
    settings = scenario.links
    is_scheduled = any(fault.strikes_in(scenario) for fault in scenario.faults)
    if is_scheduled or settings.duplication or settings.churn or scenario.scheme.deadline_ms:
        return True
    kinds = {lane.is_reliable for lane in links.lanes}
    if pairs is not None and len(kinds) > 1:
        crossed = (links.lanes[number] for pair in pairs for number in links.route(*pair))
        return not all(lane.is_reliable for lane in crossed)
    return False in kinds


def will_have_faults(scenario: Scenario, given: nx.Graph | None = None) -> bool:
    """The same for any scheme, before a run has read its input.

    A `given` graph stands in for the topology.
    """
    topology = scenario.network.topology if given is None else given
    if topology is None or (isinstance(topology, str) and topology.startswith(generated.PREFIX)):
        # Such links have only the scenario's properties, so one stands for all.
        graph = nx.Graph([("a", "b", {"latency_ms": DEFAULT_LATENCY_MS})])
    else:
        graph, _ = load_topology(topology, scenario.network.per_direction)
    return has_faults(scenario, Links(graph, (), scenario.links))
