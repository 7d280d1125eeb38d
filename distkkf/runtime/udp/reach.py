"""Which packets get from one host to another. From that, a firewall or a low MTU can be named."""

from collections import Counter, defaultdict

from distkkf.support.errors import RunError

Hosts = tuple[str, str]  # the addresses of the sender and of the receiver
Packets = Counter[tuple[str, str, int]]  # by those, and by the size with IP and UDP headers

_FALSE_ALARM_CHANCE = 1e-9
_LEAST_LOSS = 0.5  # that is allowed for, however well short packets fare
_LONG_SLOT_MS = 10_000.0


class Reach:
    """On the root: the packets of the whole run so far, by their hosts and their size."""

    def __init__(self) -> None:
        self._sent: defaultdict[Hosts, Counter[int]] = defaultdict(Counter)
        self._arrived: defaultdict[Hosts, Counter[int]] = defaultdict(Counter)
        self._suspects: set[Hosts] = set()  # at the end of the last slot

    def add(self, sent: Packets, arrived: Packets) -> None:
        for by_hosts, packets in (self._sent, sent), (self._arrived, arrived):
            for (source, target, size), count in packets.items():
                by_hosts[source, target][size] += count

    def unreached(self) -> list[Hosts]:
        """Return the pairs of hosts between which packets were sent, and none arrived."""
        return sorted(hosts for hosts in self._sent if not self._arrived[hosts])

    def check_sizes(self, mtu_bytes: int, slot_ms: float) -> None:
        """After a slot that took so long, raise if a path carries only short packets.

        Pings are short, so agents would never give each other up, and every slot would time out.
        """
        earlier = self._suspects
        self._suspects = {hosts for hosts in self._sent if self._loses_long_packets(hosts)}
        # After one short slot, the long packets may only be under way still.
        certain = self._suspects if slot_ms >= _LONG_SLOT_MS else self._suspects & earlier
        if certain:
            source, target = hosts = min(certain)
            lost = self._longer_than_arrived(hosts)
            raise RunError(
                f"from {source} to {target}, packets of up to {max(self._arrived[hosts]):,} bytes "
                f"arrived, but none of {lost.total():,} with {min(lost):,} bytes or more. The "
                f"path's MTU seems to lie between those sizes; lower links.mtu_bytes from "
                f"{mtu_bytes:,} to that MTU"
            )

    def _loses_long_packets(self, hosts: Hosts) -> bool:
        """Whether the loss that the shorter packets meet cannot explain that of all longer ones."""
        arrived = self._arrived[hosts].total()
        if not arrived:
            return False
        longer = self._longer_than_arrived(hosts).total()
        shorter = self._sent[hosts].total() - longer
        loss = max(1 - arrived / (shorter + 1), _LEAST_LOSS)
        return loss**longer < _FALSE_ALARM_CHANCE

    def _longer_than_arrived(self, hosts: Hosts) -> Counter[int]:
        longest_bytes = max(self._arrived[hosts])
        sent = self._sent[hosts]
        return Counter({size: count for size, count in sent.items() if size > longest_bytes})
