"""The protocols, by name."""

from distkkf.consensus.protocol import Protocol
from distkkf.support.plugins import Registry

PROTOCOLS: Registry[Protocol] = Registry(
    "consensus.protocol", Protocol, "PROTOCOL", "distkkf.consensus", "distkkf.consensus.protocols"
)


def register_protocol(name: str, protocol: type[Protocol]) -> None:
    """Make `consensus.protocol = name` run this class."""
    PROTOCOLS.register(name, protocol)
