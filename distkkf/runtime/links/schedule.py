"""The scenario's `[[faults]]`: what is broken in each slot."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import Fault
from distkkf.support.errors import InputError, suggest


@dataclass
class SlotFaults:
    """The scheduled faults that hold in one slot."""

    down: set[int] = field(default_factory=set)  # agents, at first those down as the slot starts
    messages_left: dict[int, int] = field(default_factory=dict)  # by agent that is to crash
    delay_ms: dict[int, float] = field(default_factory=dict)  # by slow agent
    cut: frozenset[int] = frozenset()  # links


class Schedule:
    """The `[[faults]]` of a scenario, with the numbers of the agents and links that they name."""

    def __init__(self, faults: Sequence[Fault], agents: Sequence[str], links: Links) -> None:
        self.faults = faults
        self._targets = []
        for number, fault in enumerate(faults):
            try:
                self._targets.append(_targets(fault, agents, links))
            except InputError as error:
                raise InputError(f"faults.{number}.{error}") from None

    def in_slot(self, slot: int) -> SlotFaults:
        now = SlotFaults()
        for fault, targets in zip(self.faults, self._targets, strict=True):
            if not fault.holds_in(slot):
                continue
            if fault.cuts_links:
                now.cut |= frozenset(targets)
                continue
            [agent] = targets
            if fault.delay_ms is not None:
                now.delay_ms[agent] = now.delay_ms.get(agent, 0.0) + fault.delay_ms
            elif fault.after_messages is not None and slot == fault.from_slot:
                now.messages_left[agent] = fault.after_messages
            else:
                now.down.add(agent)
        return now


def _targets(fault: Fault, agents: Sequence[str], links: Links) -> list[int]:
    """Return the agent that a fault hits, or the links."""
    if fault.node is not None:
        if fault.node not in agents:
            raise InputError(f"node: {fault.node!r} is not an agent{suggest(fault.node, agents)}")
        return [agents.index(fault.node)]
    key = "link" if fault.link else "nodes"
    names = fault.link or fault.nodes or ()
    for name in names:
        if name not in links.nodes:
            raise InputError(f"{key}: there is no node {name!r}{suggest(name, links.nodes)}")
    if fault.link is None:  # a partition cuts every link with just one end among its nodes
        return [k for k, (a, b) in enumerate(links.ends) if (a in names) != (b in names)]
    link = links.link(*fault.link)
    if link is None:
        raise InputError(f"link: no link joins {names[0]!r} and {names[1]!r}")
    return [link]
