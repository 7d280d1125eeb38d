"""A link's properties, and a node's place, from whatever attributes state them."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic import ValidationError

from distkkf.inputs.headings import (
    KM_PER_UNIT,
    MBPS_PER_UNIT,
    MS_PER_UNIT,
    Heading,
    parse_heading,
    parse_unit,
    words_of,
)
from distkkf.scenario.schema import LinkSettings
from distkkf.support.text import quoted

Attributes = Mapping[Any, Any]


class LinkProperty(NamedTuple):
    """Something that a topology can state of a link."""

    key: str  # the documented name, which wins over any synonym, and the edge's attribute
    units: Mapping[str, float]  # the factors to the standard unit
    standard: str  # that unit; empty for a plain number


_NUMBER = {"": 1.0}
_SHARE = {"": 1.0, "%": 0.01}

# By role, which is a name without its unit. Where headings.py knows it, its synonyms are read too.
LINK_PROPERTIES = {
    "delay": LinkProperty("latency_ms", MS_PER_UNIT, "ms"),
    "km": LinkProperty("km", KM_PER_UNIT, "km"),
    "bandwidth": LinkProperty("bandwidth_mbps", MBPS_PER_UNIT, "mbps"),
    "jitter": LinkProperty("jitter_ms", MS_PER_UNIT, "ms"),
    "loss": LinkProperty("loss", _SHARE, ""),
    "packet_loss": LinkProperty("packet_loss", _SHARE, ""),
    "burst_messages": LinkProperty("burst_messages", _NUMBER, ""),
    "queue_bytes": LinkProperty("queue_bytes", _NUMBER, ""),
    "load": LinkProperty("load", _SHARE, ""),
}
TAIL = "source"  # the attribute that says from which end a file lists a link

_DESCRIPTIONS = {  # these say which link it is, so that nothing is lost with them
    *("source", "target", "id", "key", "label", "name"),
    *("LinkLabel", "LinkNote", "LinkType", "LinkSpeed", "LinkSpeedUnits"),  # the Topology Zoo's
}
_LONGITUDES = ("longitude", "lon", "lng")
_EARTH_RADIUS_KM = 6371.0
_LARGEST_VALUE = 1e15
_UNIT_ENDING = re.compile(r"units?$", re.IGNORECASE)
_QUANTITY = re.compile(r"\s*([+-]?[\d.]+(?:[eE][+-]?\d+)?)\s*(\D*)")


def link_values(link: Attributes, assumed: dict[str, str], unused: set[str]) -> dict[str, float]:
    """Return what the link states, by documented key and in standard units. ValueError if unusable.

    `assumed` collects the attributes that state no unit, with the unit taken for each, and
    `unused` those that are not read.
    """
    given = {
        str(key): value
        for key, value in link.items()
        if value is not None and str(value).lower() not in ("", "nan")
    }
    if "LinkSpeedRaw" in given:  # the Topology Zoo's, which is in bit/s unlike its LinkSpeed
        given["bandwidth_bps"] = given.pop("LinkSpeedRaw")
    given = {key: value for key, value in given.items() if key not in _DESCRIPTIONS}
    unit_keys = [key for key, value in given.items() if states_unit(key, value)]
    values: dict[str, float] = {}
    used = set(unit_keys)
    for role, (documented, units, standard) in LINK_PROPERTIES.items():
        for key in link_keys(list(given), role)[:1]:
            number, unit = _quantity(key, given[key], role)
            unit = unit or _unit_apart(role, {name: given[name] for name in unit_keys})
            if unit is None and standard and key != "dist":  # TopoHub's dist is in km
                assumed[key] = standard
            values[documented] = number * units[unit or standard]
            used.add(key)
            _check_range(documented, values[documented], f"{quoted(key)} is {quoted(given[key])}")
    unused.update(given.keys() - used)
    return values


def _unit_apart(role: str, stated: Attributes) -> str | None:
    """Return the unit that another attribute gives a role. `jitter_unit` serves only the jitter."""
    for wanted in role, None:
        for key, value in stated.items():
            named = link_heading(_UNIT_ENDING.sub("", key)).role
            if named not in LINK_PROPERTIES:
                named = None
            if named == wanted and _unit_named(value) in LINK_PROPERTIES[role].units:
                return _unit_named(value)
    return None


def _unit_named(value: object) -> str | None:
    return "%" if str(value).strip().lower() in ("%", "percent") else parse_unit(str(value))


def _check_range(key: str, value: float, stated: str) -> None:
    """A link's own value has the range of the key in `[links]`."""
    if key not in LinkSettings.model_fields or (key == "bandwidth_mbps" and not value):
        return  # a bandwidth of 0 is how inventories say "unknown"
    try:
        LinkSettings.model_validate({key: value})
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Input ")
        is_share = any(each.key == key and "%" in each.units for each in LINK_PROPERTIES.values())
        advice = '; it is a share, such as 0.02 or "2%"' if is_share else ""
        raise ValueError(f"{stated}, but {key} {cause}{advice}") from None


@lru_cache(maxsize=1024)
def link_heading(key: str) -> Heading:
    """Return the role of a link's attribute, as in "Packet loss (%)", and the unit it states."""
    heading = parse_heading(key)
    words = words_of(key.replace("%", " percent").replace("‰", " permille"))
    unit = heading.unit
    if words and words[-1] in ("percent", "pct"):
        unit = "%"
    name = "_".join(words[:-1] if unit else words)
    # A load in Mbit/s is not the share that `load` is.
    is_property = name in LINK_PROPERTIES and (not unit or unit in LINK_PROPERTIES[name].units)
    return Heading(name if is_property else heading.role, unit)


def link_keys(keys: list[str], role: str) -> list[str]:
    """The keys that state a role: the documented one first, and then those with a unit."""
    documented = LINK_PROPERTIES[role].key
    found = [key for key in keys if key == documented or link_heading(key).role == role]
    if any(key.lower() in _LONGITUDES for key in keys):
        found = [key for key in found if key.lower() != "lat"]
    return sorted(found, key=lambda key: (key != documented, not link_heading(key).unit))


def states_unit(key: str, value: object) -> bool:
    """Whether an attribute is the unit of another one, as in `bandwidth_unit = "MB/s"`."""
    return bool(_UNIT_ENDING.search(key) and _unit_named(value))


def _quantity(key: str, value: object, role: str) -> tuple[float, str | None]:
    """An attribute's number, and the unit that it or its key states."""
    _, units, standard = LINK_PROPERTIES[role]
    if match := _QUANTITY.fullmatch(str(value)):
        number = _number(match[1])
        unit = parse_unit(match[2]) or match[2].strip() or link_heading(key).unit
        if (unit or standard) in units and 0 <= number < _LARGEST_VALUE:
            return number, unit
    expected = f"a number of {standard}" if standard else "a plain number"
    raise ValueError(f"{quoted(key)} is {quoted(value)}, not {expected} from 0 up")


def coordinates(node: Attributes) -> tuple[float, float] | None:
    """Longitude and latitude in degrees."""
    lower = {str(key).lower(): value for key, value in node.items()}
    longitude = _number(lower.get("longitude", lower.get("lon", lower.get("lng"))))
    latitude = _number(lower.get("latitude", lower.get("lat")))
    return (longitude, latitude) if abs(longitude) <= 360 and abs(latitude) <= 90 else None


def position(node: Attributes) -> tuple[float, float] | None:
    """Where to draw a node. `pos`, `x` and `y` have no known unit, so they give no distance."""
    stated = node.get("pos", (node.get("x"), node.get("y")))
    try:
        x, y = map(_number, () if isinstance(stated, str) else stated)
    except (TypeError, ValueError):
        return coordinates(node)
    return coordinates(node) or ((x, y) if math.isfinite(x + y) else None)


def great_circle_km(one: tuple[float, float], other: tuple[float, float]) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*one, *other))
    haversine = math.sin((lat2 - lat1) / 2) ** 2
    haversine += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
