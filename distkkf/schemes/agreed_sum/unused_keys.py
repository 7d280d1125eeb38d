"""Finds the keys of [consensus] that are set, but that the agreed sum's protocol does not use."""

from collections.abc import Set

from distkkf.consensus.protocol import OPTIONAL_KEYS, Protocol
from distkkf.scenario.schema import ConsensusSettings

# The keys that are left to the protocol, and what it must read to be affected by each.
READ_AS = {
    "rho": "self.settings.rho",
    "penalties": "self.settings.penalties",
    "precision_ms": "self.settings.precision_ms, or calls stream",
    "relaxation": "self.settings.relaxation",
    "finish": "self.settings.finish",
    "rounds": "self.settings.rounds",
    "max_rounds": "self.settings.max_rounds",
    "centre": "self.settings.centre",
    "encoding": "self.settings.encoding, or calls stream or pack",
    "warm_start": "task.start",
}


def unused_as_declared(settings: ConsensusSettings, protocol: type[Protocol]) -> list[str]:
    """For a built-in protocol, which says beforehand what it reads."""
    is_unused = {key: key not in protocol.reads for key in OPTIONAL_KEYS}
    is_unused["centre"] = not (protocol.needs_centre or settings.neighbours == "star")
    is_unused["rounds"] = not protocol.has_rounds
    is_unused["max_rounds"] = protocol.exact or not protocol.has_rounds or bool(settings.rounds)
    # Those that have no last round pick their own step.
    picks_step = protocol.exact or settings.asynchronous
    is_unused["precision_ms"] = picks_step and settings.encoding == "coded"
    is_unused["warm_start"] = protocol.exact
    return [key for key in settings.changed_keys if is_unused.get(key)]


def unused_as_run(
    settings: ConsensusSettings, protocol: type[Protocol], keys_read: Set[str]
) -> list[str]:
    """For a user's protocol, which has been seen to read `keys_read`."""
    used = set(keys_read)
    if settings.payload == "innovations":  # which has a warning of its own
        used.add("encoding")
    if settings.encoding != "coded":  # likewise
        used.add("precision_ms")
    if protocol.needs_centre or settings.neighbours == "star":
        used.add("centre")
    if settings.max_rounds > ConsensusSettings().max_rounds:  # it lets a long loop go on
        used.add("max_rounds")
    return [key for key in settings.changed_keys if key in READ_AS and key not in used]
