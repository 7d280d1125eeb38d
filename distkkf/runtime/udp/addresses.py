"""Chooses the address that a rank's sockets bind to. Choosing sends no packet."""

import os
import socket
from collections.abc import Hashable, Sequence
from contextlib import suppress
from ipaddress import IPv4Network, ip_address
from pathlib import Path
from typing import NamedTuple

import psutil

from distkkf.runtime.mpi.team import host_identity
from distkkf.support.errors import RunError

LOOPBACK = "127.0.0.1"
VARIABLE = "DISTKKF_UDP_ADDRESS"
_ANCESTORS_ASKED = 2  # the launcher's daemon, and a shell that may lie between


class Site(NamedTuple):
    """What a rank knows of where it runs."""

    name: str  # of the host; others may have the same
    stack: Hashable  # the running kernel and its network namespace, as far as they can be told
    interfaces: dict[str, str]  # by IPv4 address
    connections: list[tuple[str, str]]  # near and far address, of the rank and of what started it
    wanted: str  # an address, a subnet or an interface, if the user named one

    def shares_loopback_with(self, other: "Site") -> bool:
        return (self.stack, self.interfaces) == (other.stack, other.interfaces)

    @property
    def outer_addresses(self) -> set[str]:
        return {address for address in self.interfaces if not ip_address(address).is_loopback}


def this_site() -> Site:
    """What the system will not tell is left out."""
    interfaces: dict[str, str] = {}
    with suppress(OSError):
        for name, addresses in psutil.net_if_addrs().items():
            for each in addresses:
                if each.family == socket.AF_INET:
                    interfaces[each.address] = name
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/net").stat().st_ino
    stack = host_identity(), namespace
    wanted = os.environ.get(VARIABLE, "")
    return Site(socket.gethostname(), stack, interfaces, _connections(), wanted)


def address_of(site: Site, sites: Sequence[Site]) -> str:
    """`sites` are those of all ranks. What the user named on the first holds where none is."""
    others = [other for other in sites if not site.shares_loopback_with(other)]
    wanted = site.wanted or sites[0].wanted
    if wanted:
        usable = site.outer_addresses if others else set(site.interfaces)
        found = {each for each in usable if _matches(wanted, each, site.interfaces[each])}
        problem = f"{VARIABLE} is {wanted!r}, which names {len(found) or 'none'} of its addresses"
    elif others:
        found = _used_by_mpi(site, sites, others)
        problem = f"it is not clear by which address the other hosts reach it; set {VARIABLE}"
    else:
        return LOOPBACK
    if len(found) != 1:
        known = [f"{each} on {site.interfaces[each]}" for each in sorted(site.outer_addresses)]
        raise RunError(f"{site.name}: {problem} (it has {', '.join(known) or 'only loopback'})")
    return found.pop()


def _used_by_mpi(site: Site, sites: Sequence[Site], others: Sequence[Site]) -> set[str]:
    """Return the addresses that talk to the other hosts, or if none does, all that might."""
    # An address that two hosts both have, such as Docker's, leads from neither to the other.
    theirs = {address for other in others for address in other.outer_addresses}
    own = site.outer_addresses - theirs
    here = [each for each in sites if site.shares_loopback_with(each)]
    used = {near for each in here for near, far in each.connections if far in theirs}
    return own & used or own


def _connections() -> list[tuple[str, str]]:
    """Return the TCP connections of this process and its ancestors, as far as they can be seen."""
    processes = []
    with suppress(psutil.Error, OSError):  # /proc may hide another user's processes
        processes.append(psutil.Process())
        while len(processes) <= _ANCESTORS_ASKED and (parent := processes[-1].parent()):
            processes.append(parent)
    connections = []
    for process in processes:
        # Before psutil 6 the method is `connections`.
        list_connections = getattr(process, "net_connections", None) or process.connections
        with suppress(psutil.Error, OSError):
            found = list_connections("tcp4")
            connections += [(each.laddr.ip, each.raddr.ip) for each in found if each.raddr]
    return connections


def _matches(wanted: str, address: str, interface: str) -> bool:
    with suppress(ValueError):
        return ip_address(address) in IPv4Network(wanted, strict=False)
    return wanted == interface
