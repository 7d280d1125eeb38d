"""Writes trace.json: the logged slots in Chrome's trace-event format, which Perfetto opens.

An agent is a thread. A flow must start and end in a slice, so sending and receiving are each a
slice of 10 ns. A viewer could not tell slices that begin together apart, so each waits for the one
before it.
"""

import json
import math
from collections.abc import Iterator
from typing import IO, Any

from distkkf.results.logged_slot import LoggedSlot
from distkkf.runtime.message_log import DROP_CAUSES
from distkkf.support.text import printable
from distkkf.transport.labels import PURPOSES, VALUES

_SLICE_NS = 10
_NS_PER_MS = 1_000_000
_PROCESS = 1
_FIRST_THREAD = 2  # a viewer takes the thread with its process's number for a main thread

Event = dict[str, Any]


def write_trace(slots: list[LoggedSlot], agents: list[str], file: IO[bytes]) -> None:
    file.write(b'{"displayTimeUnit":"ms","traceEvents":[\n')
    for at, event in enumerate(_events(slots, agents)):
        line = json.dumps({"pid": _PROCESS} | event, separators=(",", ":"))
        file.write((f",\n{line}" if at else line).encode())
    file.write(b"\n]}\n")


def _events(slots: list[LoggedSlot], agents: list[str]) -> Iterator[Event]:
    yield {"ph": "M", "name": "process_name", "tid": 0, "args": {"name": "agents"}}
    for thread, name in enumerate(agents, _FIRST_THREAD):
        yield {"ph": "M", "name": "thread_name", "tid": thread, "args": {"name": printable(name)}}
    start_ms = 0
    first_flow = 1
    for slot in slots:
        yield from _Tracks(slot, agents, start_ms, first_flow).events()
        # The next starts at a round time, so that its times are easy to read.
        start_ms += 1000 * math.ceil(1.1 * slot.ends.max() / 1000 + 1e-3)
        first_flow += len(slot.messages)


class _Tracks:
    """Lays one slot's messages and rounds out on the agents' tracks."""

    def __init__(self, slot: LoggedSlot, agents: list[str], start_ms: int, first_flow: int) -> None:
        self._slot = slot
        self._agents = agents
        self._start_ns = start_ms * _NS_PER_MS
        self._first_flow = first_flow
        self._free_at_ns = [0] * len(agents)
        self._sent_ns: dict[int, int] = {}  # by row
        self._rounds: dict[int, tuple[int, int]] = {}  # by agent: its round, and since when

    def events(self) -> Iterator[Event]:
        slot = self._slot
        yield self._event("i", 0, 0, f"slot {slot.number}") | {"s": "g"}
        messages = slot.messages
        sendings = [(time, True, row) for row, time in enumerate(slot.starts.tolist())]
        # An arrival comes before what is sent at its time, but never before its own sending.
        arrivals = [
            (time, bool(time == slot.starts[row]), row + 0.5)
            for row, time in enumerate(slot.ends.tolist())
            if not messages["drop_cause"][row]
        ]
        for time_ms, _, place in sorted([*sendings, *arrivals]):
            row = int(place)
            time_ns = round(time_ms * _NS_PER_MS)
            if place == row:
                yield from self._sending(row, time_ns)
            else:
                yield from self._arrival(row, max(time_ns, self._sent_ns[row] + _SLICE_NS))
        for agent in list(self._rounds):
            yield self._end_round(agent, self._free_at_ns[agent])

    def _sending(self, row: int, time_ns: int) -> Iterator[Event]:
        message = self._slot.messages[row]
        agent = int(message["source"])
        time_ns = self._sent_ns[row] = self._take_turn(agent, time_ns)
        number = int(message["round"])
        if message["purpose"] == VALUES and message["attempt"] == 1:
            if agent in self._rounds and self._rounds[agent][0] != number:
                yield self._end_round(agent, time_ns)
            self._rounds.setdefault(agent, (number, time_ns))
        details = {
            "slot": self._slot.number,
            "target": printable(self._agents[message["target"]]),
            "round": number,
            "attempt": int(message["attempt"]),
            "payload_bytes": int(message["payload_bytes"]),
        }
        purpose = PURPOSES[message["purpose"]]
        name = f"send {purpose}"
        if cause := DROP_CAUSES[message["drop_cause"]]:
            details["drop_cause"] = cause
            name += f", dropped by {cause}"
        yield self._slice(agent, time_ns, _SLICE_NS, name) | {"args": details}
        if not cause:
            yield self._event("s", agent, time_ns, purpose) | {"id": self._first_flow + row}

    def _arrival(self, row: int, time_ns: int) -> Iterator[Event]:
        message = self._slot.messages[row]
        agent = int(message["target"])
        time_ns = self._take_turn(agent, time_ns)
        purpose = PURPOSES[message["purpose"]]
        details = {"source": printable(self._agents[message["source"]])}
        yield self._slice(agent, time_ns, _SLICE_NS, f"receive {purpose}") | {"args": details}
        yield self._event("f", agent, time_ns, purpose) | {"id": self._first_flow + row, "bp": "e"}

    def _take_turn(self, agent: int, time_ns: int) -> int:
        time_ns = max(time_ns, self._free_at_ns[agent])
        self._free_at_ns[agent] = time_ns + 2 * _SLICE_NS
        return time_ns

    def _end_round(self, agent: int, time_ns: int) -> Event:
        """It ends in the gap before the next slice, so that a viewer's rounding cannot matter."""
        number, since_ns = self._rounds.pop(agent)
        duration_ns = time_ns - _SLICE_NS // 2 - since_ns
        return self._slice(agent, since_ns, duration_ns, f"round {number}")

    def _slice(self, agent: int, time_ns: int, duration_ns: int, name: str) -> Event:
        return self._event("X", agent, time_ns, name) | {"dur": duration_ns / 1000}

    def _event(self, phase: str, agent: int, time_ns: int, name: str) -> Event:
        time_us = (self._start_ns + time_ns) / 1000
        thread = _FIRST_THREAD + agent
        return {"ph": phase, "name": name, "cat": "distkkf", "tid": thread, "ts": time_us}
