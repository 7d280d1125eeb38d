"""An agent's filter state, and how agents whose histories differ come back to one state."""

import hashlib
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkkf.arrays import Floats, Ints
from distkkf.consensus.mailbox import Conversation, Mailbox

_HISTORY = struct.Struct("<QQ")
_SEND_IT_UP = b"\x01"


class History(NamedTuple):
    """Names the measurements behind a state. When two meet, the greater prevails."""

    weight: int = 0  # the agents that took part, summed over the slots
    digest: int = 0

    def extended(self, slot: int, members: tuple[int, ...], observed: Ints) -> "History":
        record = np.concatenate([[slot, len(members)], members, observed]).astype("<i8").tobytes()
        digest = hashlib.blake2b(self.to_bytes() + record, digest_size=8).digest()
        return History(self.weight + len(members), int.from_bytes(digest, "little"))

    def to_bytes(self) -> bytes:
        return _HISTORY.pack(*self)


@dataclass(frozen=True, eq=False, slots=True)
class Belief:
    trend: Floats  # x̂
    covariance: Floats  # M
    history: History

    def to_bytes(self) -> bytes:
        """x̂, then the upper triangle of M, as float64."""
        upper = self.covariance[np.triu_indices(len(self.trend))]
        return self.trend.tobytes() + upper.tobytes()


def reconcile(mailbox: Mailbox, belief: Belief) -> Conversation[Belief]:
    """Return the belief with the greatest history among the members.

    One pass up and down the spanning tree finds it. An agent that lacks it then gets it from the
    neighbour in whose direction it lies.
    """
    graph, me = mailbox.graph, mailbox.me
    parent = graph.parent.get(me)
    best_below = {}
    for child in graph.children[me]:
        best_below[child] = History(*_HISTORY.unpack((yield child)))
    best, parent_lacks = max([belief.history, *best_below.values()]), False
    if parent is not None:
        mailbox.send([parent], best.to_bytes(), control=True)
        reply = yield parent
        best, parent_lacks = History(*_HISTORY.unpack_from(reply)), len(reply) > _HISTORY.size

    source = None
    if belief.history != best:
        source = next((child for child in best_below if best_below[child] == best), parent)
    for child in best_below:
        request = _SEND_IT_UP if child == source else b""
        mailbox.send([child], best.to_bytes() + request, control=True)
    if source is not None:
        belief = _from_bytes((yield source), len(belief.trend), best)

    lacking = [child for child in best_below if best_below[child] != best]
    if parent is not None and parent_lacks:
        lacking.append(parent)
    if lacking:
        mailbox.send(lacking, belief.to_bytes(), control=True)
    return belief


def _from_bytes(body: bytes, coordinates: int, history: History) -> Belief:
    values = np.frombuffer(body)
    covariance = np.empty((coordinates, coordinates))
    upper = np.triu_indices(coordinates)
    covariance[upper] = covariance.T[upper] = values[coordinates:]
    return Belief(values[:coordinates].copy(), covariance, history)
