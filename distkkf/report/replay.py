"""What templates/replay.js needs to play the logged slots: the map, the messages, the agents."""

from typing import Any

import numpy as np

from distkkf.report.layout import node_positions
from distkkf.report.scales import decades, finite, power_of_ten
from distkkf.report.stalls import Stall, broadcast_remark, describe, longest_stall, slowest_first
from distkkf.report.style import PURPOSE_COLOURS, deviation_colours
from distkkf.report.terms import Terms
from distkkf.results import quantities as q
from distkkf.results.logged_slot import LoggedSlot
from distkkf.results.messages import lane_ends
from distkkf.results.run import RunRecord
from distkkf.runtime.message_log import DROP_CAUSES
from distkkf.support.arrays import Ints
from distkkf.support.text import printable
from distkkf.transport.labels import PURPOSES

MOST_MESSAGES = 20_000  # on a page, at about 40 bytes each
_MOST_SLOTS = 8
_MOST_IDLE_LINKS = 3000
_SHADES = 32
_FARTHEST = 1e300  # stands for a deviation that is not finite, which JSON cannot hold


def replay_data(result: RunRecord) -> dict[str, Any] | None:
    """The slowest logged slot comes first. Further ones follow while they fit whole."""
    logged = slowest_first(result)
    if not logged:
        return None
    counts = np.cumsum([len(slot.messages) for slot in logged[:_MOST_SLOTS]])
    shown = logged[: max(1, int((counts <= MOST_MESSAGES).sum()))]
    routes: dict[tuple[int, ...], int] = {}
    slots = [_slot(slot, result, routes) for slot in shown]

    arrays = result.arrays
    nodes = arrays["nodes"].tolist()
    links = arrays["links"]
    remarks = [broadcast_remark(result).strip()]
    if len(shown) < len(logged):
        remarks.append(f"Only {len(shown)} of the {len(logged):,} logged slots are here.")
    if len(links) > _MOST_IDLE_LINKS:
        hops = {
            tuple(sorted(route[at : at + 2])) for route in routes for at in range(len(route) - 1)
        }
        links = np.array(sorted(hops)[:_MOST_IDLE_LINKS], dtype=int).reshape(-1, 2)
        remarks.append(f"Only {len(links):,} of the {len(arrays['links']):,} links are drawn.")
    positions = node_positions(arrays)
    positions = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0).max() or 1)
    tolerance_ms = q.TOLERANCE.of(result.summary)
    deviations_ms = finite(np.concatenate([slot.deviations["deviation_ms"] for slot in shown]))
    nearest_ms = max(deviations_ms.min(initial=tolerance_ms), tolerance_ms / 100)
    exponents = decades([nearest_ms, deviations_ms.max(initial=10 * tolerance_ms)])
    number_of = {name: number for number, name in enumerate(nodes)}
    return {
        "names": list(map(printable, nodes)),
        "positions": positions.round(4).tolist(),
        "links": links.tolist(),
        "agents": [number_of[name] for name in arrays["agents"].tolist()],
        "routes": list(routes),
        "purposes": PURPOSES,
        "purposes_seen": sorted({each for slot in slots for each in slot["messages"]["purpose"]}),
        "has_drops": any(any(slot["messages"]["cause"]) for slot in slots),
        "has_crashes": any(
            len(set(slot["deviations"]["agent"])) < len(arrays["agents"]) for slot in slots
        ),
        "colours": [PURPOSE_COLOURS[name] for name in PURPOSES],
        "causes": DROP_CAUSES,
        "shades": deviation_colours(_SHADES),
        "exponents": [exponents[0], exponents[-1]],
        "ticks": [power_of_ten(exponent) for exponent in exponents],
        "unit": printable(Terms.of(result).unit),
        "remarks": list(filter(None, remarks)),
        "slots": slots,
    }


def _slot(
    slot: LoggedSlot, result: RunRecord, routes: dict[tuple[int, ...], int]
) -> dict[str, Any]:
    """`routes` gives each list of nodes its number, and gains those of this slot."""
    stall = longest_stall(slot)
    rows = _window(slot, stall.rows[0] if stall else None)
    messages = slot.messages[rows]
    first = float(slot.starts[rows[0]]) if len(rows) < len(slot.messages) else 0.0
    deviations = slot.deviations
    last = max(slot.ends.max(), deviations["time_ms"].max(initial=0))
    unit = "ms" if slot.is_timed else "steps"
    remarks = []
    if len(rows) < len(slot.messages):
        last = max(slot.starts[rows[-1]], slot.ends[rows].min())
        remarks.append(
            f"This is only a part of the slot: {len(rows):,} of its {len(slot.messages):,} "
            f"messages, sent from {first:,.5g} to {slot.starts[rows[-1]]:,.5g} {unit}. "
            "messages.csv and trace.json have all."
        )
    if not slot.is_timed:
        remarks.append("On MPI messages take no time, so each is shown as taking one step.")
    remarks += _on_traced_agents(slot)
    ways = [routes.setdefault(way, len(routes)) for way in _ways(slot, rows)]
    deviations_ms = np.nan_to_num(deviations["deviation_ms"], nan=_FARTHEST, posinf=_FARTHEST)
    stall_text = describe(slot, result)
    return {
        "number": slot.number,
        "unit": unit,
        "first": first,
        "last": float(last),
        "stall": _stall(slot, stall) if stall else None,
        "remarks": [printable(f"{stall_text[0].upper()}{stall_text[1:]}."), *remarks],
        "messages": {
            "start": slot.starts[rows].round(4).tolist(),
            "end": slot.ends[rows].round(4).tolist(),
            "route": ways,
            **{name: messages[name].tolist() for name in ("source", "target", "purpose", "round")},
            "attempt": messages["attempt"].tolist(),
            "cause": messages["drop_cause"].tolist(),
        },
        "deviations": {
            "time": deviations["time_ms"].round(4).tolist(),
            "agent": deviations["agent"].tolist(),
            "value": [float(f"{value:.3g}") for value in deviations_ms.tolist()],
        },
    }


def _stall(slot: LoggedSlot, stall: Stall) -> dict[str, Any]:
    """When it lasts, and the links on which its copies were dropped."""
    dropped = np.array([row for row in stall.rows if slot.messages["drop_cause"][row]])
    return {
        "start": float(slot.starts[stall.rows[0]]),
        "end": float(slot.ends[stall.rows[-1]]),
        "links": sorted({way[-2:] for way in _ways(slot, dropped)}),
    }


def _window(slot: LoggedSlot, stalled_row: int | None) -> Ints:
    """Return the rows to show, in the order sent: all, or else a part around the stall's start."""
    rows = np.argsort(slot.starts, kind="stable")
    middle = 0 if stalled_row is None else int(np.flatnonzero(rows == stalled_row)[0])
    first = max(0, min(middle - MOST_MESSAGES // 4, len(rows) - MOST_MESSAGES))
    return rows[first : first + MOST_MESSAGES]


def _ways(slot: LoggedSlot, rows: Ints) -> list[tuple[int, ...]]:
    """Return each message's nodes. One that a link dropped ends with that link."""
    ends = lane_ends(slot.arrays).tolist()
    drop_lanes = slot.messages["drop_lane"].tolist()
    ways = []
    for row in rows.tolist():
        lanes = slot.lanes(row).tolist()
        if drop_lanes[row] >= 0 and drop_lanes[row] not in lanes:
            lanes.append(drop_lanes[row])
        ways.append((ends[lanes[0]][0], *(ends[lane][1] for lane in lanes)))
    return ways


def _on_traced_agents(slot: LoggedSlot) -> list[str]:
    deviations = slot.deviations
    traced = len(np.unique(deviations["agent"][deviations["round"] > 0]))
    agents = len(np.unique(deviations["agent"]))
    if not traced:
        return ["No rounds are on record, so an agent gets its colour when it can predict."]
    if traced < agents:
        return [
            f"Only {traced:,} of the {agents:,} agents have rounds on record. The others get "
            "their colour when they can predict."
        ]
    return []
