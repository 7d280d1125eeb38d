"""Explains a slow slot: which slot it is, how to log it, and which message was held up longest.

A stall lasts from when a message is first sent until a copy of it arrives. If none does, it lasts
until the last copy is dropped.
"""

import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkkf.report.table import Line
from distkkf.results import quantities as q
from distkkf.results.folder import SCENARIO
from distkkf.results.logged_slot import LoggedSlot, logged_slots
from distkkf.results.messages import lane_ends
from distkkf.results.run import RunRecord
from distkkf.runtime.message_log import DROP_CAUSES
from distkkf.scenario.pins import FROM_PYTHON
from distkkf.support.text import counted, figure
from distkkf.transport.labels import ACKNOWLEDGEMENT, MEMBERSHIP, PURPOSES

_MOST_SLOTS = 3  # whose stalls are named
_CAUSES = {
    "loss": "by loss",
    "queue": "by a full queue",
    "cut": "by a cut, or a link that was down,",
    "crash": "by the receiver's crash",
}


@dataclass(frozen=True)
class Stall:
    """A message that had to be sent again."""

    rows: list[int]  # of its copies in the slot's messages, up to the first that arrived
    start_ms: float
    end_ms: float
    has_arrived: bool


def slowest_first(result: RunRecord) -> list[LoggedSlot]:
    """Return the logged slots, by their time to agree."""
    slots = logged_slots(result.arrays, q.BACKEND.of(result.summary))
    times_ms = np.nan_to_num(result.slots["agree_ms"])
    return sorted(slots, key=lambda slot: -times_ms[slot.number])


def broadcast_remark(result: RunRecord) -> str:
    """Return what a caption must add, since the log has a row for each receiver."""
    if result.scenario.links.medium != "broadcast":
        return ""
    return " A broadcast is drawn and counted here once for each receiver, though it is sent once."


def slow_slot_lines(result: RunRecord, folder: Path) -> list[Line]:
    """`folder` is the result's, as a command should name it."""
    lines = []
    times_ms = np.where(result.slots["training"] == 0, result.slots["agree_ms"], np.nan)
    if np.fmax.reduce(times_ms, initial=0) > 0:
        slot = int(np.nanargmax(times_ms))
        text = f"slot {slot} took {figure(times_ms[slot])} ms"
        text += f", and the median slot {figure(float(np.nanmedian(times_ms)))} ms"
        if slot in result.scenario.output.message_slots:
            lines.append(("Slowest", f"{text}; messages.csv has its messages"))
        else:
            lines += _how_to_log(result, text, slot, folder)
    for logged in slowest_first(result)[:_MOST_SLOTS]:
        lines.append(("Stall" if longest_stall(logged) else "Logged", describe(logged, result)))
    return lines


def _how_to_log(result: RunRecord, text: str, slot: int, folder: Path) -> list[Line]:
    setting = f"output.message_slots=[{slot}]"
    if _needs_python(result):
        return [("Slowest", f"{text}; to log its messages, run it again with {setting}")]
    words = ["distkkf", "run", _as_argument(folder / SCENARIO), "--set", setting]
    backend = q.BACKEND.of(result.summary)
    if backend != "simpy":
        words += ["--backend", backend, "--ranks", str(q.RANKS.of(result.summary))]
        text += "; by the wall clock, another may be slowest next time"
    words += ["--out", _as_argument(folder / f"slot-{slot}")]
    where = ", from the result's folder" if folder == Path() else ""
    return [("Slowest", f"{text}; to log its messages{where}:"), ("", shlex.join(words))]


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _needs_python(result: RunRecord) -> bool:
    """Whether it ran on objects or registered classes, which its scenario's file lacks."""
    scenario = result.scenario
    names = scenario.scheme.name, scenario.consensus.protocol
    is_registered = any(":" not in name and name in q.VERSIONS.of(result.summary) for name in names)
    return is_registered or FROM_PYTHON in scenario.inputs.values()


def longest_stall(slot: LoggedSlot) -> Stall | None:
    return next(iter(_longest_first(slot)), None)


def _longest_first(slot: LoggedSlot) -> list[Stall]:
    """Only a stall's part before the last agent could predict counts: the rest held nobody up."""
    final = slot.deviations[slot.deviations["round"] == 0]
    agreed_ms = final["time_ms"].max(initial=0) if slot.is_timed else np.inf
    stalls = [stall for stall in _stalls(slot) if stall.start_ms < agreed_ms]
    return sorted(stalls, key=lambda stall: stall.start_ms - min(stall.end_ms, agreed_ms))


def _stalls(slot: LoggedSlot) -> list[Stall]:
    """Follow each dropped message through its repeats. Of alike ones, the oldest goes first."""
    messages = slot.messages
    if not messages["drop_cause"].any():  # a large slot is slow to go through
        return []
    ends_ms = np.fmax(np.fmax(messages["arrived_ms"], messages["dropped_ms"]), messages["sent_ms"])
    alike = messages[["source", "target", "purpose", "round"]].tolist()
    sizes = messages["payload_bytes"].tolist()
    attempts = messages["attempt"].tolist()
    is_dropped = (messages["drop_cause"] > 0).tolist()
    owed: defaultdict[object, list[list[int]]] = defaultdict(list)  # copies so far, all dropped
    first_copies = {(key, sizes[row]) for row, key in enumerate(alike) if attempts[row] == 1}
    keys_seen = set()
    last_key: dict[object, object] = {}  # by the source, the target and the purpose
    chains = []
    for row in _one_copy_of_each(messages):
        key = alike[row]
        purpose = key[2]
        if purpose == ACKNOWLEDGEMENT:  # nobody waits for one
            continue
        # An epidemic's repeat has a round of its own, and may carry more than the last try did.
        is_renewed = attempts[row] > 1 and key not in keys_seen
        if is_renewed:
            owed[key] = owed.pop(last_key.get(key[:3]), [])
        keys_seen.add(key)
        last_key[key[:3]] = key
        # A ping is never repeated, but the next one takes its place.
        before = max(attempts[row] - 1, int(purpose == MEMBERSHIP))
        waiting = (rows for rows in owed[key] if attempts[rows[-1]] == before)
        # A broadcast is repeated to one agent, with a shorter header.
        was_broadcast = before == 1 and (key, sizes[row]) not in first_copies
        may_differ = was_broadcast or is_renewed
        chain = next(
            (rows for rows in waiting if may_differ or sizes[rows[-1]] == sizes[row]), None
        )
        if chain is None:
            if not is_dropped[row] or attempts[row] > 1:  # then an earlier copy has arrived
                continue
            chain = []
            owed[key].append(chain)
            chains.append(chain)
        chain.append(row)
        if not is_dropped[row]:
            owed[key].remove(chain)
    stalls = []
    for rows in chains:
        has_arrived = not is_dropped[rows[-1]]
        is_answered_ping = has_arrived and attempts[rows[-1]] == 1
        if len(rows) > 1 and not is_answered_ping:
            start_ms = float(messages["sent_ms"][rows[0]])
            stalls.append(Stall(rows, start_ms, float(ends_ms[rows[-1]]), has_arrived))
    return stalls


def _one_copy_of_each(messages: NDArray[Any]) -> list[int]:
    """Return the rows. Where a link has doubled a message, keep the copy that arrived first."""
    arrivals_ms = np.nan_to_num(messages["arrived_ms"], nan=np.inf).tolist()
    rows: list[int] = []
    latest = {}  # by the source and the target: the place in `rows` of their last message
    for row, (*ends, is_copy) in enumerate(messages[["source", "target", "duplicate"]].tolist()):
        if not is_copy:
            latest[tuple(ends)] = len(rows)
            rows.append(row)
        else:
            place = latest[tuple(ends)]
            rows[place] = min(rows[place], row, key=arrivals_ms.__getitem__)
    return rows


def describe(slot: LoggedSlot, result: RunRecord) -> str:
    """Name a slot's longest stall, its link and its cause, or say that it had none."""
    stalls = _longest_first(slot)
    stall = stalls[0] if stalls else None
    parts = [_describe_stall(slot, stall) if stall else _describe_calm(slot)]
    if len(stalls) > 1:  # the longest alone may explain little of the slot's time
        parts.append(f"{counted(len(stalls) - 1, 'other message')} stalled too")
    transit_ms = np.nan_to_num(slot.messages["arrived_ms"] - slot.messages["sent_ms"])
    if slot.is_timed and transit_ms.max() > (stall.end_ms - stall.start_ms if stall else 0):
        message = slot.messages[transit_ms.argmax()]
        source, target = (slot.arrays["agents"][message[end]] for end in ("source", "target"))
        text = f"the slowest message took {figure(transit_ms.max())} ms from {source} to {target}"
        for fault in result.scenario.faults:
            if fault.kind == "slow" and fault.node == source and fault.holds_in(slot.number):
                text += f", as {source} is slow by {fault.delay_ms:g} ms"
        parts.append(text)
    return f"in slot {slot.number}, " + "; ".join(parts)


def _describe_calm(slot: LoggedSlot) -> str:
    dropped = int(np.count_nonzero(slot.messages["drop_cause"]))
    if not dropped:
        return "no message was dropped"
    return f"{counted(dropped, 'message')} did not arrive, but no agent waited for a repeat"


def _describe_stall(slot: LoggedSlot, stall: Stall) -> str:
    copies = slot.messages[stall.rows]
    first = copies[0]
    source, target = (slot.arrays["agents"][first[end]] for end in ("source", "target"))
    what = f"{source}'s {PURPOSES[first['purpose']]} message to {target}"
    if first["round"]:
        what += f" in round {first['round']}"
    places = Counter(copies[copies["drop_cause"] > 0][["drop_cause", "drop_lane"]].tolist())
    drops = []
    for (cause, lane), count in places.most_common():
        times = "once" if count == 1 else f"{count:,} times"
        text = f"{times} {_CAUSES[DROP_CAUSES[cause]]}"
        if lane >= 0:
            ends = slot.arrays["nodes"][lane_ends(slot.arrays)[lane]]
            text += f" on the link {ends[0]} → {ends[1]}"
        drops.append(text)
    clock = "" if slot.is_timed else " on the timers' logical clock"
    ending = "" if stall.has_arrived else ", and never arrived"
    return (
        f"the longest stall lasted {figure(stall.end_ms - stall.start_ms)} ms, from "
        f"{figure(stall.start_ms)} ms{clock}: {what} was dropped {' and '.join(drops)}{ending}"
    )
