"""Which switches of [consensus] combine, why the rest cannot, and what each mix is built from.

The refusals come from RULES, and so does the table in docs/method.md.
"""

from collections.abc import Callable
from typing import NamedTuple

from distkkf.consensus.protocol import Protocol
from distkkf.scenario.schema import ConsensusSettings
from distkkf.schemes.agreed_sum.datagram_node import DatagramSumNode
from distkkf.schemes.agreed_sum.decoding import DecodingNode
from distkkf.schemes.agreed_sum.gathering import GatheringNode, RoundingNode
from distkkf.schemes.agreed_sum.node import SumNode
from distkkf.schemes.agreed_sum.paper import PaperNode
from distkkf.schemes.agreed_sum.warm import WarmNode
from distkkf.support.errors import SettingsClash


class Condition(NamedTuple):
    """Something that can be true of the settings and the protocol, and how the manual says it."""

    text: str
    holds: Callable[[ConsensusSettings, type[Protocol]], bool]


class Rule(NamedTuple):
    """Where `given` holds, `needed` must too."""

    given: Condition
    needed: Condition
    key: str  # the one to change
    reason: str  # {name} is the protocol's


def _is(key: str, value: str | bool) -> Condition:
    def holds(settings: ConsensusSettings, _: type[Protocol]) -> bool:
        actual = getattr(settings, key)
        return bool(actual) == value if isinstance(value, bool) else actual == value

    written = str(value).lower() if isinstance(value, bool) else f'"{value}"'
    return Condition(f"{key} = {written}", holds)


def _protocol(text: str, holds: Callable[[type[Protocol]], bool]) -> Condition:
    return Condition(text, lambda _, protocol: holds(protocol))


_DATAGRAMS = _is("delivery", "datagram")
_PER_LINK = _is("penalties", "per-link")

RULES = [
    Rule(
        given=_is("directed", True),
        needed=_protocol("a protocol for one-way links", lambda cls: cls.takes_one_way_links),
        key="directed",
        reason="{name} needs answers from its neighbours; push-sum does not",
    ),
    Rule(
        given=_is("delivery", "reliable"),
        needed=_protocol(
            "a protocol for reliable delivery", lambda cls: "reliable" in cls.deliveries
        ),
        key="protocol",
        reason='{name} paces itself by timers; set consensus.delivery = "datagram" and '
        'consensus.payload = "measurements"',
    ),
    Rule(
        given=_DATAGRAMS,
        needed=_protocol("a protocol for datagrams", lambda cls: "datagram" in cls.deliveries),
        key="delivery",
        reason="{name} waits for each of its messages, so one that was lost would stop it; admm "
        "and push-sum run on datagrams",
    ),
    Rule(
        given=_DATAGRAMS,
        needed=_is("payload", "measurements"),
        key="payload",
        reason='on datagrams it must be "measurements", as the others need all agents to share '
        "one covariance",
    ),
    Rule(
        given=_DATAGRAMS,
        needed=_is("encoding", "float64"),
        key="encoding",
        reason='on datagrams it must be "float64", as the others send differences, which a lost '
        "message would spoil",
    ),
    Rule(
        given=_DATAGRAMS,
        needed=_is("warm_start", False),
        key="warm_start",
        reason="on datagrams it must be false, as a guess needs all agents to share one trend",
    ),
    Rule(
        given=_DATAGRAMS,
        needed=_is("asynchronous", False),
        key="asynchronous",
        reason="on datagrams it must be false, as no agent waits for another anyway",
    ),
    Rule(
        given=_is("asynchronous", True),
        needed=_protocol("a protocol with that mode", lambda cls: "asynchronous" in cls.reads),
        key="asynchronous",
        reason="{name} has no such mode",
    ),
    Rule(
        given=_is("asynchronous", True),
        needed=_is("finish", "converge"),
        key="finish",
        reason='"decode" needs rounds, and asynchronous mode has none',
    ),
    Rule(
        given=_PER_LINK,
        needed=_is("delivery", "reliable"),
        key="penalties",
        reason='"per-link" is fitted to rounds in which every message arrives, and on datagrams '
        "some do not",
    ),
    Rule(
        given=_PER_LINK,
        needed=_is("asynchronous", False),
        key="penalties",
        reason='"per-link" is fitted to rounds, and asynchronous mode has none',
    ),
    Rule(
        given=_PER_LINK,
        needed=Condition("no rho", lambda settings, _: settings.rho is None),
        key="rho",
        reason='penalties = "per-link" chooses a ρ for each link; leave one of the two out',
    ),
    Rule(
        given=_is("payload", "innovations"),
        needed=_protocol("an exact protocol", lambda cls: cls.exact),
        key="payload",
        reason='"innovations" cannot be averaged, as {name} would; use an exact protocol, such as '
        "tree, flood or fusion",
    ),
]


def check_combination(settings: ConsensusSettings, protocol: type[Protocol], name: str) -> None:
    """Refuse switches that do not combine. `name` is the protocol's."""
    for rule in RULES:
        if rule.given.holds(settings, protocol) and not rule.needed.holds(settings, protocol):
            raise SettingsClash(f"consensus.{rule.key}: {rule.reason.format(name=name)}")


def node_for(
    settings: ConsensusSettings, protocol: type[Protocol]
) -> type[SumNode] | type[DatagramSumNode]:
    """Return the node that these settings call for."""
    if settings.delivery == "datagram":
        return DatagramSumNode
    if settings.payload == "innovations":
        return RoundingNode
    if settings.payload == "measurements" and protocol.exact:
        return GatheringNode
    if settings.finish == "decode" and "finish" in protocol.reads:
        return DecodingNode
    return WarmNode if settings.starts_warm else PaperNode
