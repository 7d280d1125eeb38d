"""The campaign's own account of which frames are acknowledged, read from their headers.

The message log has no frame numbers, so it cannot tell a needed repeat from a needless one.
"""

import math
import struct
from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

from distkkf.schemes.agent import Agent
from distkkf.transport.channel import Channel

_HEADER = struct.Struct("<BII")  # the kind, the frame's number, and the count received in order
_ACKNOWLEDGEMENT = 2  # lower kinds carry a body


class Account:
    """The frames of one end of a channel."""

    def __init__(self):
        self.owed = set()
        self.acknowledged = set()
        self.settled_ms = 0.0
        self.has_repeated_needlessly = False

    def note_sent(self, kind, number):
        if kind < _ACKNOWLEDGEMENT:
            self.has_repeated_needlessly |= number in self.acknowledged
            self.owed |= {number} - self.acknowledged

    def note_received(self, frame, now_ms):
        kind, number, count = _HEADER.unpack_from(frame)
        confirmed = {owed for owed in self.owed if owed < count}
        if kind == _ACKNOWLEDGEMENT:
            confirmed |= self.owed & {number}
        if confirmed:
            self.owed -= confirmed
            self.acknowledged |= confirmed
            self.settled_ms = now_ms


class Ledger:
    """The accounts of a run, by the slot, the agent and its peer."""

    def __init__(self):
        self.accounts = defaultdict(list)

    def settled_ms(self, slot, agent, peer):
        """Return when the last of an agent's frames to a peer was acknowledged, if ever."""
        accounts = self.accounts.get((slot, agent, peer), [])
        return max((math.inf if each.owed else each.settled_ms for each in accounts), default=0.0)

    @property
    def has_needless_repeats(self):
        return any(each.has_repeated_needlessly for of in self.accounts.values() for each in of)


@contextmanager
def frames_tapped():
    """Yield the ledger of the run that is made meanwhile."""
    ledger, slot = Ledger(), None
    choose, start = Agent.choose_probes, Channel.__init__
    post, receive = Channel._post, Channel.receive

    def note_slot(agent, number):
        nonlocal slot
        slot = number
        return choose(agent, number)

    def open_account(channel, me, peer, *rest):
        channel.account = Account()
        ledger.accounts[slot, me, peer].append(channel.account)
        start(channel, me, peer, *rest)

    def note_sent(channel, kind, number, *rest):
        channel.account.note_sent(kind, number)
        post(channel, kind, number, *rest)

    def note_received(channel, frame, now_ms):
        channel.account.note_received(frame, now_ms)
        return receive(channel, frame, now_ms)

    taps = {"__init__": open_account, "_post": note_sent, "receive": note_received}
    with patch.object(Agent, "choose_probes", note_slot), patch.multiple(Channel, **taps):
        yield ledger
