"""What a column heading or an attribute name means, and the unit that it states."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from distkkf.inputs.zones import without_zone


def _spellings(factors: dict[str, float]) -> dict[str, float]:
    return {word: factor for words, factor in factors.items() for word in words.split()}


MS_PER_UNIT = _spellings(
    {
        "s sec secs second seconds": 1e3,
        "ms msec msecs millis millisecond milliseconds": 1.0,
        "us usec usecs micros microsecond microseconds": 1e-3,
        "ns nsec nanos nanosecond nanoseconds": 1e-6,
    }
)
CLOCK_MS_PER_UNIT = MS_PER_UNIT | _spellings({"minutes": 6e4, "h hours": 3.6e6, "days": 8.64e7})
KM_PER_UNIT = _spellings({"km kilometres kilometers": 1.0, "m": 1e-3, "mi miles": 1.609344})
_MILLIONS = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_MILLIONS |= {f"{prefix}i": 1024**power / 1e6 for power, prefix in enumerate("kmgt", 1)}
MBPS_PER_UNIT = {
    prefix + rate: bits * millions
    for prefix, millions in _MILLIONS.items()
    for rate, bits in (("bps", 1), ("byteps", 8))
}
UNITS = {*CLOCK_MS_PER_UNIT, *KM_PER_UNIT, *MBPS_PER_UNIT}

_SYNONYMS = {
    "source": "source src from origin sender probe a node1 start",
    "target": "target dst dest destination to tgt receiver sink b node2 end",
    "path": "pair",
    "links": "links link route routers hops via",
    "delay": "delay delays latency latencies lat owd propagation propagationdelay",
    "rtt": "rtt ping roundtrip roundtriptime rtttime pingtime responsetime",
    "time": "time timestamp datetime ts epoch unixtime unixtimestamp epochtime t",
    "date": "date day",
    "slot": "slot timeslot step timestep round",
    "unit": "unit units",
    "km": "dist distance length",
    "bandwidth": "bandwidth bw capacity speed rate",
    "link_a": "linka link1",
    "link_b": "linkb link2",
    "covariance": "covariance cov",
}
_ROLES = {word: role for role, words in _SYNONYMS.items() for word in [role, *words.split()]}
_FILLER = re.compile("host|hostname|node|name|id|ip|addr|address|site|router|link|in|utc|avg|"
                     "average|mean|median|one|way|oneway|value")  # fmt: skip
_RATE = re.compile(
    r"(?<![A-Za-z])(?P<prefix>kilo|mega|giga|tera|[kmgt]i?)?(?P<amount>bits?|bytes?|b)"
    r"(?P<per>(?: ?/ ?|[ _]per[ _]|_)s(?:ec(?:ond)?)?|ps)?(?![A-Za-z])",
    re.I,
)
# A statistic that is joined to the quantity, as in "avgrtt" or "latencymax".
_STATISTIC = "avg|average|mean|median|min|max"
_JOINED = re.compile(
    rf"\b(?:({_STATISTIC})(rtt|latency|delay|owd|ping)|(rtt|latency|delay|owd|ping)({_STATISTIC}))"
    r"([mun]s)?\b"
)


class Heading(NamedTuple):
    """What a column holds according to its heading, and in which unit."""

    role: str | None  # a key of _SYNONYMS
    unit: str | None  # one of UNITS


def words_of(text: str) -> list[str]:
    """Split a heading into words in lower case."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("Μ", "U")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = _RATE.sub(_rate_unit, text).lower().replace("_", " ")
    text = _JOINED.sub(lambda joined: " ".join(filter(None, joined.groups())), text)
    return re.findall(r"[^\W_]+", text)


def _rate_unit(rate: re.Match[str]) -> str:
    """Spell a data rate as MBPS_PER_UNIT does, while its case still tells bytes from bits."""
    prefix, amount, per = rate.groups("")
    is_bytes = amount.lower().startswith("byte") or (amount == "B" and per != "PS")
    if not per and (is_bytes or not prefix or (rate[0].islower() and amount == "b")):
        return rate[0]  # a size, whereas "10 Mbit" and "10 Gb" are said of links
    if per.startswith("_") and not prefix and len(amount) == 1:
        return rate[0]  # the host b, in seconds
    prefix = prefix if len(prefix) <= 2 else prefix[0]
    return prefix + ("byteps" if is_bytes else "bps")


def parse_unit(text: str) -> str | None:
    """Return the unit that the whole of `text` names, as in "µs" or "[Mbit/s]"."""
    words = words_of(text)
    return words[0] if len(words) == 1 and words[0] in UNITS else None


@lru_cache(maxsize=1024)
def parse_heading(text: str) -> Heading:
    """Read a heading such as "Src Host", "latencyMs" or "RTT (µs)"."""
    words = words_of(without_zone(text)) or words_of(text)
    unit = words.pop() if words and words[-1] in UNITS else None
    if unit and not words:
        bare = "delay" if unit in MS_PER_UNIT else "bandwidth" if unit in MBPS_PER_UNIT else None
        return Heading("km" if unit in KM_PER_UNIT else bare, unit)
    essential = "".join(word for word in words if not _FILLER.fullmatch(word))
    role = _ROLES.get("".join(words)) or _ROLES.get(essential)
    if role is None and unit is None and essential[-2:] in ("ms", "us", "ns", "km"):
        role = _ROLES.get(essential[:-2])
        unit = essential[-2:] if role else None
    return Heading(role, unit)
