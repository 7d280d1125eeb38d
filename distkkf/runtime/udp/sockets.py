"""A socket for each agent of one rank, and the counts of what passes through them.

No call blocks. What the kernel has no room for, as behind a slow link, waits in that agent's
backlog, and the rank's other agents go on.
"""

import fcntl
import resource
import selectors
import socket
import termios
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress

from distkkf.runtime.udp.frames import IP_AND_UDP_BYTES, LARGEST_PACKET_BYTES, Framer, Unused
from distkkf.runtime.udp.reach import Packets
from distkkf.support.errors import RunError

Address = tuple[str, int]

COUNTS = (
    "packets",  # that the kernel took
    "bytes",  # of those, with IP and UDP headers
    "refused",  # that it did not take, as behind a firewall on this host, or by the slot's end
    "rejected",  # that came from no agent of the job, or were damaged
    "stale",  # from an earlier slot, repeated by the network, or out of turn
)
_BUFFER_BYTES = 2**22  # the kernel may grant less
_SENDS_BETWEEN_READS = 32  # the default buffer holds about 90 full datagrams
_READS_AT_ONCE = 256  # from one socket, so that a flood cannot stop the timers
_SPARE_FILES = 256


class Sockets:
    """Sends and receives the messages of one rank's agents. What has come is in `inbox`."""

    def __init__(self, address: str, agents: Sequence[int], mtu_bytes: int, in_order: bool) -> None:
        """`in_order` is for agents that rely on every message arriving, and in order."""
        self.inbox: deque[tuple[int, int, bytes]] = deque()  # sender, receiver, message
        self._host = address
        self._mtu_bytes = mtu_bytes
        self._in_order = in_order
        self._sends = 0
        self._selector = selectors.DefaultSelector()
        self._sockets: dict[int, socket.socket] = {}
        # Only of agents whose sockets are full: each datagram that waits, and where it goes.
        self._backlogs: dict[int, deque[tuple[bytes, Address]]] = {}
        _allow_files(len(agents) + _SPARE_FILES)
        try:
            for me in agents:
                self._open(me)
        except OSError as error:
            self.close()
            raise RunError(
                f"cannot open {len(agents)} UDP sockets on {address}: {error.strerror}"
            ) from None

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlogs)

    def is_sending(self, me: int) -> bool:
        """Whether some of an agent's packets have not left this host yet."""
        if me in self._backlogs:
            return True
        try:
            queued_bytes = fcntl.ioctl(self._sockets[me], termios.TIOCOUTQ, bytes(4))
        except OSError:  # only Linux tells
            return False
        return any(queued_bytes)

    def addresses(self) -> dict[int, Address]:
        return {me: own.getsockname() for me, own in self._sockets.items()}

    def introduce(self, addresses: dict[int, Address], secret: bytes) -> None:
        """Learn where all agents of the job are, and the key that signs their datagrams."""
        self._addresses = addresses
        self._agent_at = {address: agent for agent, address in addresses.items()}
        self._secret = secret

    def open_slot(self, slot: int) -> None:
        self.counts = Counter[str]()
        self.sent = Packets()
        self.arrived = Packets()
        self.inbox.clear()
        self._slot = slot
        self._framers: dict[tuple[int, int], Framer] = {}

    def drop_backlogs(self) -> None:
        for me in list(self._backlogs):
            self.counts["refused"] += len(self._backlogs[me])
            self._end_backlog(me)

    def send(self, sender: int, receiver: int, message: bytes) -> None:
        address = self._addresses[receiver]
        for datagram in self._framer(sender, receiver).datagrams(message):
            if sender in self._backlogs or not self._try_to_send(sender, datagram, address):
                self._add_to_backlog(sender, datagram, address)
            self._sends += 1
            if self._sends % _SENDS_BETWEEN_READS == 0:
                self.poll(0.0)

    def poll(self, wait_s: float) -> None:
        """Add what has come to the inbox, and send what now has room. Wait so long for either."""
        for key, events in self._selector.select(wait_s):
            if events & selectors.EVENT_READ:
                self._read(key.data)
            if events & selectors.EVENT_WRITE:
                self._send_backlog(key.data)

    def close(self) -> None:
        self._selector.close()
        for own in self._sockets.values():
            own.close()

    def _open(self, me: int) -> None:
        own = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sockets[me] = own
        own.setblocking(False)
        with suppress(OSError):
            own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        own.bind((self._host, 0))
        self._selector.register(own, selectors.EVENT_READ, me)

    def _try_to_send(self, me: int, datagram: bytes, address: Address) -> bool:
        """Return False if the socket has no room for it yet."""
        packet_bytes = len(datagram) + IP_AND_UDP_BYTES
        try:
            self._sockets[me].sendto(datagram, address)
        except BlockingIOError:
            return False
        except OSError:  # to the agent it is lost, like any other
            self.counts["refused"] += 1
        else:
            self.counts["packets"] += 1
            self.counts["bytes"] += packet_bytes
        self.sent[self._host, address[0], packet_bytes] += 1
        return True

    def _add_to_backlog(self, me: int, datagram: bytes, address: Address) -> None:
        if me not in self._backlogs:
            self._backlogs[me] = deque()
            events = selectors.EVENT_READ | selectors.EVENT_WRITE
            self._selector.modify(self._sockets[me], events, me)
        self._backlogs[me].append((datagram, address))

    def _send_backlog(self, me: int) -> None:
        backlog = self._backlogs[me]
        for _ in range(min(len(backlog), _SENDS_BETWEEN_READS)):
            if not self._try_to_send(me, *backlog[0]):
                return
            backlog.popleft()
        if not backlog:
            self._end_backlog(me)

    def _end_backlog(self, me: int) -> None:
        del self._backlogs[me]
        self._selector.modify(self._sockets[me], selectors.EVENT_READ, me)

    def _read(self, me: int) -> None:
        for _ in range(_READS_AT_ONCE):
            try:
                datagram, source = self._sockets[me].recvfrom(LARGEST_PACKET_BYTES)
            except BlockingIOError:
                return
            self._take(me, datagram, source)

    def _take(self, me: int, datagram: bytes, source: Address) -> None:
        sender = self._agent_at.get(source)
        if sender is None:
            self.counts["rejected"] += 1
            return
        self.arrived[source[0], self._host, len(datagram) + IP_AND_UDP_BYTES] += 1
        try:
            message = self._framer(sender, me).take(datagram)
        except Unused as why:
            self.counts[why.args[0]] += 1
            return
        if message is not None:
            self.inbox.append((sender, me, message))

    def _framer(self, sender: int, receiver: int) -> Framer:
        if (sender, receiver) not in self._framers:
            self._framers[sender, receiver] = Framer(
                self._secret, sender, receiver, self._slot, self._mtu_bytes, self._in_order
            )
        return self._framers[sender, receiver]


def _allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):  # opening the sockets will then say so
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
