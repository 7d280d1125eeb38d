"""What the schemes share whose agents talk only to their neighbours, a few times in a slot."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any
from zlib import crc32

import numpy as np

from distkkf.estimation.filter.kalman import Prior, State
from distkkf.schemes.node import Node
from distkkf.schemes.rivals.wire import Wire
from distkkf.schemes.scheme import Scheme, Sizes
from distkkf.support.arrays import Floats, Ints
from distkkf.transport.mailbox import Conversation, Mailbox, Wait

_CHECKSUM_BYTES = 4
_LARGEST_CHANGE_MS = 1e30  # delta8's scale is a float32


class Exchange:
    """One agent's messages in one slot. A message is a vector, measurements, or both.

    Each measurement reaches an agent once, by a shortest way. All know the probes, so a message
    needs no labels, and none is sent that would be empty.
    """

    def __init__(self, node: "ExchangeNode", mailbox: Mailbox) -> None:
        self.mailbox = mailbox
        self.graph = mailbox.graph
        self.me = node.me
        self.probes = node.probes
        self.owners = node.owner[node.probes]
        self.values_ms = np.full(len(node.probes), np.nan)
        """A value for each of the slot's probes; NaN for those that the agent lacks."""
        self.values_ms[self.owners == self.me] = node.measured_ms
        self.last_vectors = dict(node.last_vectors)
        self.rounds = 0
        self._hop = 0  # that the measurements have made
        self.news = 0
        """Bits that a `swap` with `spreads_news` makes known to all."""
        self.wire: Wire = node.cache.lasting(Wire, node.knowledge)
        self._cache = node.cache
        self._first_trend = node.knowledge.first_state.trend
        self._checksum_bytes = _CHECKSUM_BYTES  # only the slot's first swap has a checksum

    def gather(self, hops: int) -> Conversation[Floats]:
        """Pass measurements on until they have gone `hops`, and return `values_ms`."""
        while self._hop < min(hops, self.graph.diameter):
            self._hop += 1
            self.rounds += 1
            bodies = {}
            for peer in self.mailbox.neighbours:
                places = self._passed(self.me, peer)
                if len(places):
                    bodies[peer] = self._written(places)
            self._send_each(bodies)
            for peer in self.mailbox.neighbours:
                places = self._passed(peer, self.me)
                if len(places):
                    self._read(places, (yield peer))
        return self.values_ms

    def swap_floats(self, vector: Floats) -> Conversation[list[bytes]]:
        """Send a vector as floats to each neighbour, and return their messages as they came."""
        self.rounds += 1
        if self.mailbox.neighbours:
            self.mailbox.send(self.mailbox.neighbours, self.wire.vectors.encode(vector))
        return (yield Wait.EACH)

    def swap(
        self, vector: Floats, with_values: bool = False, spreads_news: bool = False
    ) -> Conversation[list[Floats]]:
        """Send a vector to each neighbour, and return theirs. Measurements may go a hop with it."""
        peers = self.mailbox.neighbours
        wire = self.wire
        if wire.sends_changes:
            vector_parts = {peer: self._encode_change(peer, vector) for peer in peers}
        else:
            vector_parts = dict.fromkeys(peers, wire.vectors.encode(vector))
        bodies = dict(vector_parts)
        coming = dict.fromkeys(peers, np.empty(0, int))  # the places of the values from each
        if with_values:
            self._hop += 1
            for peer in peers:
                bodies[peer] = self._written(self._passed(self.me, peer)) + vector_parts[peer]
                coming[peer] = self._passed(peer, self.me)

        def body_bytes(peer: int, message: bytes) -> int:
            start = wire.values_bytes(message, len(coming[peer]))
            start += self._checksum_bytes if wire.sends_changes else 0
            return start + self._cache(wire.vectors.size_bytes, message[start:], len(vector))

        if spreads_news:
            replies = yield from self._swap_along_tree(bodies, body_bytes)
        else:
            replies = yield from self._swap_at_once(bodies)

        vectors = []
        for peer, own_part in vector_parts.items():
            end = wire.values_bytes(replies[peer], len(coming[peer]))
            if end:
                self._read(coming[peer], replies[peer][:end])
            their_part = replies[peer][end:]
            if wire.sends_changes:
                theirs = yield from self._decode_change(peer, vector, own_part, their_part)
            else:
                theirs = wire.vectors.decode([their_part])[0]
            vectors.append(theirs)
        self._checksum_bytes = 0
        return vectors

    def _send_each(self, bodies: dict[int, bytes]) -> None:
        """Equal bodies go as one message to several peers, which a broadcast sends once."""
        for body, receivers in groupby(bodies, bodies.__getitem__):
            self.mailbox.send(list(receivers), body)

    def _swap_at_once(self, bodies: dict[int, bytes]) -> Conversation[dict[int, bytes]]:
        self.rounds += 1
        self._send_each(bodies)
        replies = yield Wait.EACH
        return dict(zip(bodies, replies, strict=True))

    def _swap_along_tree(
        self, bodies: dict[int, bytes], body_bytes: Callable[[int, bytes], int]
    ) -> Conversation[dict[int, bytes]]:
        """Order the messages on the spanning tree up and then down, so that news can ride on them.

        That takes longer, but no further packet, and no byte unless there is news.
        """
        children, parent = self.graph.children[self.me], self.graph.parent.get(self.me)
        others = [peer for peer in bodies if peer != parent and peer not in children]
        replies = {}
        known = dict.fromkeys(bodies, 0)  # the news that each peer has told it

        def with_news(peer: int) -> bytes:
            news = self.news & ~known[peer]
            return bodies[peer] + news.to_bytes((news.bit_length() + 7) // 8, "little")

        def hear(peer: int) -> Conversation[None]:
            message = yield peer
            end = body_bytes(peer, message)
            replies[peer] = message[:end]
            known[peer] = int.from_bytes(message[end:], "little")
            self.news |= known[peer]

        self.rounds += 2 * self.graph.depth
        self._send_each({peer: bodies[peer] for peer in others})
        for peer in children:
            yield from hear(peer)
        if parent is not None:
            self.mailbox.send([parent], with_news(parent))
            yield from hear(parent)
        self._send_each({peer: with_news(peer) for peer in children})
        for peer in others:
            yield from hear(peer)
        return replies

    def _passed(self, sender: int, receiver: int) -> Ints:
        """Return the places of the probes whose values cross this link in the current hop."""
        if self._hop == 1:
            return (self.owners == sender).nonzero()[0]
        on_the_way = self.graph.next_hop[receiver] == sender
        arrives_now = self.graph.hops[receiver] == self._hop
        return (on_the_way & arrives_now)[self.owners].nonzero()[0]

    def _written(self, places: Ints) -> bytes:
        return self.wire.write_values(self.probes[places], self.values_ms[places])

    def _read(self, places: Ints, body: bytes) -> None:
        self.values_ms[places] = self.wire.read_values(self.probes[places], body)

    def _encode_change(self, peer: int, vector: Floats) -> bytes:
        """Code the change from what the peer last decoded, so that errors never add up."""
        if peer not in self.last_vectors:
            self.last_vectors[peer] = np.array([self._first_trend] * 2)
        last = self.last_vectors[peer]
        own_row = 0 if self.me < peer else 1
        change = np.nan_to_num(vector - last[own_row])
        checksum = crc32(last.tobytes()).to_bytes(_CHECKSUM_BYTES, "little")[: self._checksum_bytes]
        change = change.clip(-_LARGEST_CHANGE_MS, _LARGEST_CHANGE_MS)
        return checksum + self._cache(self.wire.vectors.encode, change)  # alike for most peers

    def _decode_change(
        self, peer: int, vector: Floats, sent: bytes, heard: bytes
    ) -> Conversation[Floats]:
        start = self._checksum_bytes
        if sent[:start] != heard[:start]:  # a fault parted the ends; both see it, and start anew
            del self.last_vectors[peer]
            sent = self._encode_change(peer, vector)
            self.mailbox.send([peer], sent)
            heard = yield peer
        codes = [sent[start:], heard[start:]] if self.me < peer else [heard[start:], sent[start:]]
        self.last_vectors[peer] = self.last_vectors[peer] + self.wire.vectors.decode(codes)
        their_row = 1 if self.me < peer else 0
        return self.last_vectors[peer][their_row]


class ExchangeNode(Node):
    """A node whose whole slot is one `update`. It keeps the result only if the talk ends."""

    last_vectors: dict[int, Floats] = {}  # noqa: RUF012 (it is replaced, never changed)
    """If changes are sent, by neighbour: what each end last decoded, the lower sender's first."""

    @abstractmethod
    def update(self, exchange: Exchange) -> Conversation[State]:
        """Return the state at the end of this slot."""

    def updated(self, prior: Prior, exchange: Exchange) -> State:
        """Take in all the measurements that have reached the agent, in one update."""
        added_ms2 = exchange.wire.rounding_ms2
        return self.filter.update(prior, self.probes, exchange.values_ms, added_ms2)

    def talk(self, mailbox: Mailbox) -> Conversation[Any]:
        exchange = Exchange(self, mailbox)
        outcome = yield from self.update(exchange)
        return outcome, exchange

    def estimate(self, heard: Any) -> State:
        if heard is None:
            self.state = self.update_alone()
            self.rounds = None
        else:
            self.state, exchange = heard
            self.rounds = exchange.rounds
            self.last_vectors = exchange.last_vectors
        return self.state


class ExchangeScheme(Scheme):
    """The base of the rival filters."""

    reads = frozenset({"encoding", "precision_ms"})
    uses_timers = False

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.consensus.precision_ms and self.consensus.encoding != "coded":
            yield 'consensus.precision_ms has no effect unless the encoding is "coded"'

    def memory_bytes(self, sizes: Sizes) -> float:
        vectors = 8 * sizes.neighbour_pairs  # on their way, decoded, and kept to code changes
        return super().memory_bytes(sizes) + 8.0 * vectors * sizes.coordinates
