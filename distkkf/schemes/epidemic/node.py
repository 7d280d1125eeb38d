"""One agent of the epidemic.

Every message says which records its sender lacks, and carries those that its receiver is not known
to hold. The agent predicts once it lacks none, or else at the deadline. It goes on talking until
its peers hold all that it does, and what comes late counts from the next slot on.

An agent that starts later than the window reaches back asks a peer for its base.
"""

import math
from typing import NamedTuple

import numpy as np

from distkkf.estimation.filter.kalman import State
from distkkf.estimation.filter.model import Model
from distkkf.estimation.filter.quantiser import Quantiser
from distkkf.schemes.context import NodeContext
from distkkf.schemes.epidemic.contact import Contact
from distkkf.schemes.epidemic.window import LONG_LIFE, NAME_BYTES, Base, SlotRecords, Window
from distkkf.schemes.epidemic.wire import Flag, Message
from distkkf.schemes.node import Node
from distkkf.schemes.repair import SharedState
from distkkf.schemes.report import Shortfall
from distkkf.support.arrays import Floats, Ints, Mask
from distkkf.transport.datagrams import DatagramMailbox
from distkkf.transport.encoding import Float64
from distkkf.transport.labels import ACKNOWLEDGEMENT, MEMBERSHIP, REPEAT, STATE, VALUES
from distkkf.transport.mailbox import Conversation, Mailbox
from distkkf.transport.whole_numbers import WholeNumbers

_BASE_REQUESTS = 8  # in a slot


class Answer(NamedTuple):
    """What an agent held when it had to predict."""

    base: Base
    grid: Mask
    is_complete: bool


def fixed_quantiser(model: Model, probes: Ints, resolution_ms: float | None) -> Quantiser | None:
    """Agents' states may differ, so values are rounded about the model's means."""
    if not resolution_ms:
        return None
    return Quantiser(model.mean_ms[probes], np.full(len(probes), resolution_ms))


class EpidemicNode(Node):
    """Passes records on to its peers, and runs its own filter on those that it holds."""

    def __init__(self, context: NodeContext) -> None:
        super().__init__(context)
        self._context = context
        self._window: Window | None = None
        self._contacts: dict[int, Contact] = {}
        self._bridges_tried = 0

    def talk(self, mailbox: Mailbox) -> Conversation[Answer]:
        pacing = self.knowledge.pacing
        assert pacing and isinstance(mailbox, DatagramMailbox)
        mailbox.end_ms = self.knowledge.slot_ms  # it listens on after the deadline
        window = self._open_slot()
        answer = None
        while True:
            now_ms = mailbox.now_ms
            for sender, data in mailbox.drain():
                self._take(window, sender, data, now_ms)
            grid = window.grid()
            if answer is None:
                is_complete = not self._lacks_base and window.is_complete(grid)
                if is_complete or now_ms >= pacing.deadline_ms:
                    answer = Answer(window.base, grid, is_complete)
                    mailbox.ready_at_ms = now_ms
            if answer and now_ms >= mailbox.end_ms:
                return answer
            next_ms = self._speak(mailbox, window, grid[: self._rows])
            yield from mailbox.listen(next_ms if answer else min(next_ms, pacing.deadline_ms))

    def estimate(self, heard: Answer) -> State:
        window = self._window
        report = self._context.report
        assert window
        if not heard.is_complete:
            report.shortfall = Shortfall.EARLIER_VALUES if heard.grid[0].all() else Shortfall.VALUES
        self.state, report.claim = window.replay(heard.base, heard.grid, self._update)
        if window.base is heard.base:  # one that came late is replayed from in the next slot
            window.keep(self.options.window_slots)
        return self.state

    def _update(self, state: State, probes: Ints, values: Floats) -> State:
        noise_ms2: Floats | float = 0.0
        if quantiser := fixed_quantiser(self.model, probes, self.options.resolution_ms):
            values = quantiser.values_ms(values)
            noise_ms2 = quantiser.noise_ms2
        return self.filter.advance(state, probes, values, noise_ms2, self.cache)

    def _open_slot(self) -> Window:
        """Add this slot to the window, with the agent's own record."""
        oldest = max(self.knowledge.first_slot, self.slot - self.options.window_slots)
        self._rows = self.slot - oldest + 1  # of the grids that agents exchange
        window = self._window or self._start(oldest)
        if self._started < oldest:  # nobody had a base to give, so it goes on without
            self._lacks_base = False
        for slot in range(window.last_slot + 1, self.slot + 1):
            probes = self._context.picks(slot).paths
            window.slots.appendleft(SlotRecords.empty(probes, self.owner[probes], len(self.graph)))

        quantiser = fixed_quantiser(self.model, self.paths, self.options.resolution_ms)
        values = quantiser.codes(self.measured_ms) if quantiser else self.measured_ms
        life = min(self.slot - self._started, LONG_LIFE)
        window.add(0, self.me, life, values)

        self._exists = np.array([slot.exists for slot in window.slots])[: self._rows]
        self._base_requests = 0
        self._next_base_request_ms = 0.0
        self._choose_peers(window.grid()[: self._rows])
        return window

    def _start(self, oldest: int) -> Window:
        """In the agent's first slot, or the first after a crash: make an empty window."""
        self._window = Window(oldest, self.state, len(self.graph))
        self._window.note_start(self.me, self.slot)
        self._started = self.slot
        self._lacks_base = oldest > self.knowledge.first_slot
        self._coding = WholeNumbers() if self.options.resolution_ms else Float64()
        return self._window

    def _choose_peers(self, grid: Mask) -> None:
        """Talk to the neighbours. While one is silent, also talk to agents beyond it."""
        neighbours = self.graph.neighbours[self.me]
        contacts = self._contacts
        answered = [peer for peer, contact in contacts.items() if contact.is_heard]
        for contact in contacts.values():
            contact.open_slot(len(grid))
        peers = list(neighbours)
        if any(contacts[peer].is_silent for peer in neighbours if peer in contacts):
            peers += answered + self._bridges(grid)
        self._contacts = {
            peer: contacts.get(peer) or self._new_contact(peer, grid) for peer in peers
        }

    def _bridges(self, grid: Mask) -> list[int]:
        """Of the agents whose last record never came, return the nearest, and one more in turn."""
        self._bridges_tried += 1
        unheard = np.flatnonzero(~grid[1:2].all(axis=0))
        unheard = np.setdiff1d(unheard, [*self.graph.neighbours[self.me], self.me])
        if not len(unheard):
            return []
        by_hops = unheard[np.argsort(self.graph.hops[self.me, unheard], kind="stable")].tolist()
        return [by_hops[0], by_hops[self._bridges_tried % len(by_hops)]]

    def _new_contact(self, peer: int, grid: Mask) -> Contact:
        assert self.knowledge.pacing
        round_trip_ms = self.graph.round_trip_ms(self.me, peer)
        return Contact(round_trip_ms, self.knowledge.pacing, self.options.back_off, grid)

    def _take(self, window: Window, sender: int, data: bytes, now_ms: float) -> None:
        message = Message.from_bytes(data, (self._rows, len(self.graph)))
        if message.slot != self.slot % 256:
            return
        if sender not in self._contacts:
            self._contacts[sender] = self._new_contact(sender, message.lacking)
        self._contacts[sender].hear(message, now_ms)
        if Flag.HAS_BASE in message.flags and self._lacks_base and self._is_aligned(window):
            name = message.body[:NAME_BYTES]
            state = SharedState(self.state).replaced(message.body[NAME_BYTES:], self.model).state
            window.base = Base(name, state)
            self._lacks_base = False
        if message.records.any():
            self._unpack_records(window, message)

    def _is_aligned(self, window: Window) -> bool:
        """Whether its base is of the same slot as those of its peers."""
        return len(window.slots) == self._rows

    def _speak(self, mailbox: DatagramMailbox, window: Window, grid: Mask) -> float:
        """Send what is due, and return when more will be."""
        next_ms = self._ask_for_base(mailbox, grid)
        offer = grid & self._exists
        for peer, contact in self._contacts.items():
            if contact.wants_base and not self._lacks_base and self._is_aligned(window):
                body = window.base.name + SharedState(window.base.state).to_bytes(self.model)
                self._send_about_base(mailbox, peer, Flag.HAS_BASE, grid, body)
            contact.wants_base = False
            due_ms = contact.due_ms(offer)
            if due_ms <= mailbox.now_ms:
                self._send_records(mailbox, peer, window, grid, offer)
                due_ms = contact.due_ms(offer)
            next_ms = min(next_ms, due_ms)
        return next_ms

    def _ask_for_base(self, mailbox: DatagramMailbox, grid: Mask) -> float:
        """A base is large, so one peer is asked at a time. Return when to ask the next."""
        peers = [peer for peer, contact in self._contacts.items() if contact.has_base]
        if not (self._lacks_base and peers and self._base_requests < _BASE_REQUESTS):
            return math.inf
        if self._next_base_request_ms <= mailbox.now_ms:
            peer = peers[self._base_requests % len(peers)]
            self._send_about_base(mailbox, peer, Flag.WANTS_BASE, grid)
            self._base_requests += 1
            self._next_base_request_ms = mailbox.now_ms + self._contacts[peer].answer_ms
        return self._next_base_request_ms

    def _send_records(
        self, mailbox: DatagramMailbox, peer: int, window: Window, grid: Mask, offer: Mask
    ) -> None:
        """Send the records that are due. With none, the message only says what the agent lacks."""
        assert self.knowledge.pacing
        contact = self._contacts[peer]
        records, repeats = contact.send(offer, mailbox.now_ms)
        wants_answer = contact.is_suspected or records.any()
        message = Message(
            self.slot,
            self._with_own_flags(Flag.ANSWER if wants_answer else Flag(0)),
            ~grid,
            records,
            self._pack_records(window, records),
            stamp_ms=mailbox.now_ms if wants_answer and self.knowledge.pacing.is_real else None,
            echo_ms=contact.take_echo_ms(),
        )
        if records.any():
            label = VALUES + repeats * REPEAT
        else:
            label = MEMBERSHIP if contact.is_suspected else ACKNOWLEDGEMENT
        mailbox.send([peer], message.to_bytes(), label)

    def _send_about_base(
        self, mailbox: Mailbox, peer: int, flag: Flag, grid: Mask, body: bytes = b""
    ) -> None:
        message = Message(self.slot, self._with_own_flags(flag), ~grid, np.zeros_like(grid), body)
        mailbox.send([peer], message.to_bytes(), STATE)

    def _with_own_flags(self, flags: Flag) -> Flag:
        return flags | Flag.LACKS_BASE if self._lacks_base else flags

    def _pack_records(self, window: Window, records: Mask) -> bytes:
        sent = [(window.slots[age], agent) for age, agent in np.argwhere(records).tolist()]
        lives = bytes(slot.lives[agent] for slot, agent in sent)
        values = [slot.values[slot.owners == agent] for slot, agent in sent]
        return lives + self._coding.pack(np.concatenate([np.empty(0), *values]), 0.0)

    def _unpack_records(self, window: Window, message: Message) -> None:
        records = np.argwhere(message.records).tolist()
        sizes = [int((window.slots[age].owners == agent).sum()) for age, agent in records]
        lives = message.body[: len(records)]
        values = self._coding.unpack(message.body[len(records) :], sum(sizes))
        by_record = np.split(values, np.cumsum(sizes)[:-1])
        for (age, agent), life, own_values in zip(records, lives, by_record, strict=True):
            window.add(age, agent, life, own_values)
