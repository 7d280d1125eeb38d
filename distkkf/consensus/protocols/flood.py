"""Flooding: an agent passes each term that is new to it on to all its other neighbours.

A message is the number of the agent that the term comes from, then the term. That number takes two
bytes, or one for compact terms among at most 256 agents. Whatever their timing, a term takes
2 edges - (N - 1) messages. An agent with no probe sends no term.
"""

import struct

import numpy as np

from distkkf.consensus.protocol import Agreement, Protocol, Task
from distkkf.support.arrays import Mask
from distkkf.support.frozen import frozen_property
from distkkf.transport.mailbox import Conversation, Wait


class Flood(Protocol):
    """Every term reaches every agent by all ways at once, so it needs no tree."""

    promise = "exact"

    @classmethod
    def held_vectors(cls, agents: int, neighbour_pairs: int, terms: int) -> int:
        return super().held_vectors(agents, neighbour_pairs, terms) + agents * terms

    @frozen_property
    def _masks(self) -> dict[int, Mask]:
        return {agent: self.mask_of([agent]) for agent in self.graph.members}

    def run(self, task: Task) -> Conversation[Agreement]:
        mailbox, me = task.mailbox, task.mailbox.me
        origins = {agent: task.entries(alone) for agent, alone in self._masks.items()}
        origins = {agent: entries for agent, entries in origins.items() if len(entries)}
        fits_a_byte = self.compact and self.graph.members[-1] < 256
        head = struct.Struct("<B" if fits_a_byte else "<H")
        terms = {}  # as they were sent, by the agent that they come from
        if me in origins:
            terms[me] = self.pack(task.term[origins[me]])
            mailbox.send(mailbox.neighbours, head.pack(me) + terms[me])
        while len(terms) < len(origins):
            yield Wait.ANY
            for sender, message in mailbox.drain():
                (origin,) = head.unpack_from(message)
                if origin not in terms:
                    terms[origin] = message[head.size :]
                    mailbox.send([peer for peer in mailbox.neighbours if peer != sender], message)
        # Adding in a fixed order makes the sum independent of the order of arrival.
        total = np.zeros_like(task.term)
        for origin, entries in origins.items():
            total[entries] += self.unpack(terms[origin], len(entries))
        return Agreement(total, rounds=self.graph.diameter)


PROTOCOL = Flood
