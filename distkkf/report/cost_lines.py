"""What a run cost and where, in sentences."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from distkkf.report.stalls import slow_slot_lines
from distkkf.report.table import Line
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.declarations import Summary
from distkkf.results.run import RunRecord
from distkkf.runtime.links.traffic import BY_PURPOSE
from distkkf.scenario.pins import input_files
from distkkf.scenario.schema import Scenario
from distkkf.support.text import counted, listed, size
from distkkf.transport.labels import PURPOSES

_UNUSED_PACKETS = ("refused", "rejected", "stale")
_Count = TypeVar("_Count")


def cost_lines(result: RunRecord, folder: Path) -> list[Line]:
    summary = result.summary
    return [
        ("Each slot", _messages(summary, result.scenario)),
        *_purposes(summary),
        *_busiest(summary, result.scenario),
        *_probes(summary, Terms.of(result)),
        *_training(summary, Terms.of(result)),
        ("Time", _time(summary, result.scenario)),
        *slow_slot_lines(result, folder),
        *_sockets(summary),
        *_ranks(summary),
    ]


def clock_of(summary: Summary) -> str:
    return "simulated" if q.BACKEND.of(summary) == "simpy" else "wall-clock"


def has_made_up_links(scenario: Scenario) -> bool:
    """With delays or routes but no topology, the links are stand-ins."""
    given = {*scenario.inputs, *input_files(scenario)}
    has_topology = scenario.network.topology or "network.topology" in given
    return not has_topology and bool(given & {"delays.file", "network.routes"})


def bytes_by_purpose(traffic: Mapping[str, _Count]) -> dict[str, _Count]:
    """Return the wire bytes of each purpose. An earlier release's result has none."""
    pairs = zip(PURPOSES, BY_PURPOSE, strict=True)
    return {purpose: traffic[name] for purpose, name in pairs if name in traffic}


def _purposes(summary: Summary) -> list[Line]:
    """What the wire bytes are for."""
    traffic = q.TRAFFIC.of(summary)
    total = q.WIRE_BYTES.of(summary)
    if not total:
        return []
    largest_first = sorted(bytes_by_purpose(traffic).items(), key=lambda pair: -pair[1])
    parts = [", ".join(f"{name} {_share(count / total)}" for name, count in largest_first if count)]
    if repeated := traffic.get("wire_bytes_repeated"):
        parts.append(f"{_share(repeated / total)} of all are repeats")
    return [("Bytes", "; ".join(parts))] if any(parts) else []


def _busiest(summary: Summary, scenario: Scenario) -> list[Line]:
    """Where the most wire bytes pass."""
    agent, link = q.BUSIEST_AGENT.of(summary), q.BUSIEST_LINK.of(summary)
    if not agent:
        return []
    load = q.BUSIEST_AGENT_BYTES_PER_SLOT.text(summary)
    text = f"{agent['name']} sends and receives {load} a slot"
    if link and not has_made_up_links(scenario):
        load = q.BUSIEST_LINK_BYTES_PER_SLOT.text(summary)
        text += f"; the link {' – '.join(link['ends'])} carries {load}"
    return [("Busiest", text)]


def _share(share: float) -> str:
    if share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def _messages(summary: Summary, scenario: Scenario) -> str:
    """What the agents send in a mean slot."""
    parts = []
    if q.MEAN_ROUNDS.of(summary) is not None:
        parts.append(f"{q.MEAN_ROUNDS.text(summary)} rounds")
    parts.append(f"{q.MESSAGES_PER_SLOT.text(summary)} messages")
    parts.append(f"{q.PAYLOAD_BYTES_PER_SLOT.text(summary)} of payload")
    parts.append(f"{q.WIRE_BYTES_PER_SLOT.text(summary)} on the wire")
    if q.LINK_BYTES_PER_SLOT.text(summary) != q.WIRE_BYTES_PER_SLOT.text(summary):
        refits = " (with the refits)" if scenario.model.refit_slots else ""
        parts.append(f"{q.LINK_BYTES_PER_SLOT.text(summary)} over all links crossed{refits}")
    return ", ".join(parts) + "; a broadcast counts once" * (scenario.links.medium == "broadcast")


def _probes(summary: Summary, terms: Terms) -> list[Line]:
    """What the probes add to the messages, against probing every path and sending none."""
    probe_bytes = q.PROBE_BYTES.of(summary)
    if not probe_bytes:
        return []
    total_bytes = (probe_bytes + q.WIRE_BYTES.of(summary)) / q.SCORED_SLOTS.of(summary)
    text = (
        f"{q.PROBE_BYTES_PER_SLOT.text(summary)} a slot, so {size(total_bytes)} with the messages; "
        f"{terms.probing} every {terms.row} would take {q.EVERY_PATH_PROBE_BYTES.text(summary)}"
    )
    if q.EVERY_PATH_PROBE_BYTES.of(summary) < total_bytes:
        text += ", which is less"
    return [(terms.probes_topic, text)]


def _training(summary: Summary, terms: Terms) -> list[Line]:
    parts = []
    if q.MODEL_BYTES.of(summary):
        cost = q.MODEL_BYTES.text(summary)
        if not terms.is_delays:  # only a model of delays is ever trained
            return [("Model", f"every agent has it for free; sending it would take {cost}")]
        parts.append(f"by a centre, for free; sending its model would take {cost}")
    if q.TRAINING_BYTES.of(summary):
        fits = counted(len(q.FIT_SLOTS.of(summary) or ()), "fit")
        cost = q.TRAINING_BYTES.text(summary)
        parts.append(f"{fits} by the agents, for {cost} beside the slots' messages")
    return [("Training", "; ".join(parts))] if parts else []


def _time(summary: Summary, scenario: Scenario) -> str:
    text = (
        f"{q.MEAN_TIME_TO_AGREE.text(summary)} to agree on average, "
        f"{q.MAX_TIME_TO_AGREE.text(summary)} at most ({clock_of(summary)})"
    )
    if overruns := q.OVERRUNS.of(summary):
        text += f"; {counted(overruns, 'slot')} OVERRAN {scenario.deadline_key}"
    return text


def _sockets(summary: Summary) -> list[Line]:
    udp = q.UDP.of(summary)
    if not udp:
        return []
    addresses = listed(dict.fromkeys(udp["addresses"]))
    parts = [
        f"{counted(udp['packets'], 'packet')} and {size(udp['bytes'])} in all, on {addresses}",
        f"{counted(q.DROPPED.of(summary), 'message')} did not arrive",
    ]
    for fate in _UNUSED_PACKETS:
        if udp[fate]:
            parts.append(f"{counted(udp[fate], 'packet')} {fate}")
    if udp["unreached"]:
        sender, receiver = udp["unreached"][0]
        parts.append(f"NOTHING from {sender} reached {receiver}: is there a firewall?")
    return [("UDP", "; ".join(parts))]


def _ranks(summary: Summary) -> list[Line]:
    ranks = q.BY_RANK.of(summary)
    if not ranks:
        return []
    waiting_s = sum(rank["waiting_s"] for rank in ranks)
    working_s = sum(rank["computing_s"] + rank["observing_s"] for rank in ranks)
    names = q.HOSTS.of(summary)
    hosts = f"{counted(len(names), 'host')} ({listed(names)})"
    waited = f"ranks waited for {waiting_s / (waiting_s + working_s):.0%} of their time"
    return [("MPI", f"{q.MPI_LIBRARY.of(summary)}, on {hosts}; {waited}")]
