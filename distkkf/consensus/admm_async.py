"""ADMM with no rounds: each agent works at its own pace with whatever it has received.

Agent i holds z_ij from each neighbour j, and knows the z_ji that it has sent. With
x_i = (u_i + Σ z_ij) / (1 + ρ degree), it moves z_ji by α times the residual

    r_ij = 2 ρ x_i - z_ij - z_ji

and falls silent while every residual is below a threshold θ. Once all agents are silent and no
message is under way, neighbours differ by at most θ / ρ, and the mean of the x is within
θ edges / N of the answer. That bounds every agent's error.

Waves along the spanning tree find that moment, without holding anybody up: two in a row must
count the same messages, as many received as sent.
"""

import struct

import numpy as np

from distkkf.arrays import Floats
from distkkf.consensus.mailbox import Conversation, Mailbox, Wait
from distkkf.consensus.protocol import SHARE_OF_TOLERANCE, Agreement, Protocol, Task

_VALUES, _COUNTS, _AGAIN, _REACHED, _FAILED = (bytes([kind]) for kind in range(5))
_TALLY = struct.Struct("<QQ?")  # sent, received, whether all residuals are small enough
_ROUNDING = 16 * np.finfo(float).eps


def run_asynchronously(
    protocol: Protocol, task: Task, rho: float, relaxation: float
) -> Conversation[Agreement]:
    """Play one agent's part. Its rounds are the times that it sent values."""
    mailbox, graph, encoding = task.mailbox, protocol.graph, protocol.encoding
    settings, neighbours = protocol.settings, mailbox.neighbours
    error_per_residual = graph.diameter / rho + len(graph.edges) / len(graph)
    allowed_ms = settings.tolerance_ms / error_per_residual
    most_rounds = settings.rounds or settings.max_rounds
    waves = _Waves(mailbox)

    # Until a neighbour speaks, it is taken to hold the same value as this agent.
    theirs = np.tile(rho * task.start, (len(neighbours), 1))
    ours = np.zeros_like(theirs)
    unheard = set(neighbours)
    changes: dict[int, Floats] = dict(enumerate(theirs))
    rounds = 0
    while True:
        for row, change in changes.items():
            body = encoding.encode(change)
            ours[row] += encoding.decode([body])[0]
            mailbox.send([neighbours[row]], _VALUES + body)
        waves.sent += len(changes)
        rounds += bool(changes)
        yield Wait.TICK if changes else Wait.ANY

        for sender, message in mailbox.drain():
            if not message.startswith(_VALUES):
                waves.note(message)
                continue
            row = neighbours.index(sender)
            if sender in unheard:
                unheard.remove(sender)
                theirs[row] = 0
            theirs[row] += encoding.decode([message[1:]])[0]
            waves.received += 1

        estimate = (task.start + theirs.sum(axis=0)) / (1 + rho * len(neighbours))
        residuals = 2 * rho * estimate - theirs - ours
        effects_ms = task.effect_ms(residuals)
        noise = _ROUNDING * max(np.abs(theirs).max(), np.abs(ours).max())
        due = (effects_ms > allowed_ms * SHARE_OF_TOLERANCE) & (np.abs(residuals).max(1) > noise)
        rows = np.flatnonzero(due).tolist() if rounds < most_rounds else []
        changes = {row: relaxation * residuals[row] for row in rows}
        if not changes:
            waves.report(bool(settings.rounds or effects_ms.max() <= allowed_ms))
            if waves.verdict:
                return Agreement(estimate, rounds, reached=waves.verdict == _REACHED)


class _Waves:
    """One agent's part in finding that all agents are silent."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.sent = self.received = 0
        self.verdict = b""
        self._mailbox = mailbox
        self._parent = mailbox.graph.parent.get(mailbox.me)
        self._children = mailbox.graph.children[mailbox.me]
        self._tallies: list[tuple[int, int, bool]] = []
        self._last_counts = (-1, -1)
        self._asked = True

    def note(self, message: bytes) -> None:
        """Take a child's tally, or pass the root's word on."""
        if message.startswith(_COUNTS):
            self._tallies.append(_TALLY.unpack(message[1:]))
            return
        self._mailbox.send(self._children, message, control=True)
        if message == _AGAIN:
            self._asked = True
        else:
            self.verdict = message

    def report(self, accurate: bool) -> None:
        """Called while this agent is silent. Pass the wave up if all children have answered."""
        if not self._asked or len(self._tallies) < len(self._children):
            return
        sent, received, accurates = zip(
            *self._tallies, (self.sent, self.received, accurate), strict=True
        )
        counts = (sum(sent), sum(received))
        self._tallies, self._asked = [], False
        if self._parent is not None:
            tally = _TALLY.pack(*counts, all(accurates))
            self._mailbox.send([self._parent], _COUNTS + tally, control=True)
        elif counts == self._last_counts and counts[0] == counts[1]:
            self.note(_REACHED if all(accurates) else _FAILED)
        else:
            self._last_counts = counts
            self.note(_AGAIN)
