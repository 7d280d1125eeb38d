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

from distkkf.consensus.protocol import SHARE_OF_TOLERANCE, Agreement, Protocol, Task
from distkkf.support.arrays import Floats
from distkkf.transport.encoding import Encoding
from distkkf.transport.labels import ACKNOWLEDGEMENT, STOPPING
from distkkf.transport.mailbox import Conversation, Mailbox, Wait

# The first byte of a message says which of these it is.
_VALUES, _CREDIT, _COUNTS, _AGAIN, _REACHED, _FAILED = (bytes([kind]) for kind in range(6))
_TALLY = struct.Struct("<QQ?")  # sent, received, whether all residuals are small enough
_ROUNDING = 16 * np.finfo(float).eps
# The messages that may be under way to one neighbour. Without a limit, a slow link would fill up
# with stale values. The second byte of a message returns this credit.
_WINDOW = 4
_STEP_FOR_CHANGE = 1 / 16  # with no last round to aim at, "coded" goes by the size of a message


def run_asynchronously(
    protocol: Protocol, task: Task, rho: float, relaxation: float
) -> Conversation[Agreement]:
    """Play one agent's part. Its rounds are the times that it sent values."""
    mailbox, graph, settings = task.mailbox, protocol.graph, protocol.settings
    # The θ at which the bound above is the tolerance.
    allowed_ms = settings.tolerance_ms / (graph.diameter / rho + len(graph.edges) / len(graph))
    most_rounds = settings.rounds or settings.max_rounds
    duals = _Duals(mailbox, protocol.encoding, rho * task.start)
    waves = _Waves(mailbox)
    sent = duals.send(dict(enumerate(duals.theirs)))
    rounds = 1
    while True:
        yield Wait.TICK if sent else Wait.ANY
        for sender, message in mailbox.drain():
            if message.startswith((_VALUES, _CREDIT)):
                duals.take(sender, message)
            else:
                waves.note(message)

        estimate = (task.start + duals.theirs.sum(axis=0)) / (1 + rho * len(duals.theirs))
        residuals = 2 * rho * estimate - duals.theirs - duals.ours
        effects_ms = task.effect_ms(residuals)
        matters = effects_ms > allowed_ms * SHARE_OF_TOLERANCE
        rounding = _ROUNDING * max(np.abs(duals.theirs).max(), np.abs(duals.ours).max())
        is_real = np.abs(residuals).max(axis=1) > rounding
        rows = np.flatnonzero(matters & is_real).tolist() if rounds < most_rounds else []
        if task.on_round and duals.has_credit(rows):  # a round lasts until it sends again
            task.record_round(estimate)
        sent = duals.send({row: relaxation * residuals[row] for row in rows})
        if sent:
            rounds += 1
        if not rows:
            accurate = bool(settings.rounds or effects_ms.max() <= allowed_ms)
            waves.report(duals.sent, duals.received, accurate)
            if waves.verdict:
                task.record_round(estimate)
                return Agreement(estimate, rounds, reached=waves.verdict == _REACHED)


class _Duals:
    """The z of one agent's links, a row for each neighbour, and the messages that move them."""

    def __init__(self, mailbox: Mailbox, encoding: Encoding, initial: Floats) -> None:
        self._mailbox = mailbox
        self._encoding = encoding
        links = len(mailbox.neighbours)
        # Until a neighbour speaks, it is taken to hold the same value as this agent.
        self.theirs = np.tile(initial, (links, 1))
        self.ours = np.zeros_like(self.theirs)
        self.sent = 0
        self.received = 0
        self._unheard = set(range(links))
        self._credit = [_WINDOW] * links  # the messages that it may still send to each
        self._owed = [0] * links  # the credit that it has yet to return

    def take(self, sender: int, message: bytes) -> None:
        row = self._mailbox.neighbours.index(sender)
        self._credit[row] += message[1]
        if message.startswith(_VALUES):
            if row in self._unheard:
                self._unheard.remove(row)
                self.theirs[row] = 0
            self.theirs[row] += self._encoding.decode([message[2:]])[0]
            self._owed[row] += 1
            self.received += 1

    def has_credit(self, rows: list[int]) -> bool:
        """Whether it may send to any of these neighbours."""
        return any(self._credit[row] for row in rows)

    def send(self, changes: dict[int, Floats]) -> bool:
        """Send those changes that credit allows, and return whether there was one."""
        before = self.sent
        for row, peer in enumerate(self._mailbox.neighbours):
            credit = bytes([self._owed[row]])
            if row in changes and self._credit[row]:
                step_ms = _STEP_FOR_CHANGE * np.abs(changes[row]).max()
                body = self._encoding.encode(changes[row], step_ms)
                self.ours[row] += self._encoding.decode([body])[0]
                self._mailbox.send([peer], _VALUES + credit + body)
                self._credit[row] -= 1
                self._owed[row] = 0
                self.sent += 1
            elif 2 * self._owed[row] >= _WINDOW:
                self._mailbox.send([peer], _CREDIT + credit, ACKNOWLEDGEMENT)
                self._owed[row] = 0
        return self.sent > before


class _Waves:
    """One agent's part in finding that all agents are silent."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.verdict = b""
        self._mailbox = mailbox
        self._parent = mailbox.graph.parent.get(mailbox.me)
        self._children = mailbox.graph.children[mailbox.me]
        self._tallies: list[tuple[int, int, bool]] = []
        self._last_counts = (-1, -1)
        self._asked = True

    def note(self, message: bytes) -> None:
        """Take a child's tally, or pass the root's verdict on."""
        if message.startswith(_COUNTS):
            self._tallies.append(_TALLY.unpack(message[1:]))
            return
        self._mailbox.send(self._children, message, STOPPING)
        if message == _AGAIN:
            self._asked = True
        else:
            self.verdict = message

    def report(self, sent: int, received: int, accurate: bool) -> None:
        """Called while this agent is silent. Pass the wave up if all children have answered."""
        if not self._asked or len(self._tallies) < len(self._children):
            return
        sents, receiveds, accurates = zip(*self._tallies, (sent, received, accurate), strict=True)
        counts = (sum(sents), sum(receiveds))
        self._tallies = []
        self._asked = False
        if self._parent is not None:
            tally = _TALLY.pack(*counts, all(accurates))
            self._mailbox.send([self._parent], _COUNTS + tally, STOPPING)
        elif counts == self._last_counts and counts[0] == counts[1]:
            self.note(_REACHED if all(accurates) else _FAILED)
        else:
            self._last_counts = counts
            self.note(_AGAIN)
