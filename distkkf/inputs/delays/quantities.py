"""Which of several columns, fields or metrics is the delay, going by their names."""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

from distkkf.inputs.headings import MS_PER_UNIT, parse_heading, words_of

_DELAY = {"rtt", "latency", "delay", "owd", "roundtrip"}
_MEAN = {"avg", "average", "mean"}
_EXTREME = re.compile(r"min(imum)?|max(imum)?|best|worst|wrst|last|p\d+|percentile|quantile")
_OTHER = re.compile(
    "loss|lost|jitter|ipdv|pdv|[ms]t?d?dev|std|sd|deviation|var|variance|variation|ttl|hops?|count|"
    "sum|bucket|total|packets?|sent|received|rcvd|code|status|success|up|errors?|percent|pct|ratio|"
    "timeout|interval|period|elapsed|uptime|age|offset|timestamp|threshold|limit|size|bytes|dns|"
    "lookup|scrape|throughput|bandwidth|([kmgt]i?)?b(yte)?ps|mos|availability"
)


class Preference(IntEnum):
    """How surely a name is that of the delay."""

    NONE = 0
    EXTREME = 1  # "rtt_max"
    VALUE = 2
    HINTED = 3  # "avg", or any name with a unit of time
    DESCRIBED = 4  # "icmp_rtt"
    NAMED = 5  # "rtt"


@lru_cache(maxsize=1024)
def rank_of(name: str) -> Preference:
    role, words = parse_heading(name).role, set(words_of(name))
    if "%" in name:
        return Preference.NONE
    if role in ("delay", "rtt"):
        return Preference.NAMED
    if role is not None or is_other(name):
        return Preference.NONE
    if any(map(_EXTREME.fullmatch, words)):
        return (
            Preference.EXTREME
            if words & _DELAY or unit_of(name) or len(words) == 1
            else Preference.NONE
        )
    if words & _DELAY:
        return Preference.DESCRIBED
    if unit_of(name) or (words and words <= {*_MEAN, "median"}):
        return Preference.HINTED
    return Preference.VALUE if words == {"value"} else Preference.NONE


def is_other(name: str) -> bool:
    """Whether a name is that of another quantity, such as loss."""
    return "%" in name or any(map(_OTHER.fullmatch, words_of(name)))


def is_quantity_word(word: str) -> bool:
    return rank_of(word) > Preference.NONE or is_other(word)


def unit_of(name: str) -> str | None:
    """The unit that a name states, also within it, as in "rtt_seconds_mean"."""
    if unit := parse_heading(name).unit:
        return unit if unit in MS_PER_UNIT else None
    words = words_of(name)
    for before, word in pairwise(words):
        if word in MS_PER_UNIT and (word not in ("s", "us") or before in _DELAY):
            return word
    return None


def likeliest(names: Sequence[str]) -> list[str]:
    """The names that have the best claim to be the delay: one, unless there is doubt."""
    best = max(map(rank_of, names), default=Preference.NONE)
    found = [name for name in names if best and rank_of(name) == best]
    standard = [name for name in found if name.lower().startswith("delay")]
    not_medians = [name for name in found if "median" not in words_of(name)]
    return next((few for few in (standard, not_medians) if len(few) == 1), found)
