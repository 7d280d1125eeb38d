"""`delays.file_pattern`: the source, the target or the time in a file's name."""

import re
from collections.abc import Mapping
from pathlib import Path

from distkkf.support.errors import InputError
from distkkf.support.text import listed, place, quoted

_FIELDS = ("{source}", "{target}", "{time}")
_MOST_WAYS = 10_000
_MOMENT = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)"
    r"(?:[-_T ]?([0-2]\d)(?:[-_:.h]?([0-5]\d)(?:[-_:.]?([0-5]\d))?)?(\+\d\d:?\d\d)?)?(?!\d)"
)

_Match = tuple[tuple[str, str], ...]  # of a field's role and its text


def match_names(pattern: str, paths: Mapping[str, Path]) -> dict[str, dict[str, str]]:
    """Return the fields of each file that matches."""
    parts = [part for part in re.split(r"(\{[^{}]*\}|\*)", pattern) if part]
    fields = [part for part in parts if part.startswith("{")]
    if not fields or not set(fields) <= set(_FIELDS) or len(set(fields)) < len(fields):
        cause = f"{quoted(pattern)} should hold one or more of {', '.join(_FIELDS)}, each once"
        raise InputError(f"delays.file_pattern: {cause}")
    ways = {}
    for name, path in paths.items():
        text = "/".join(path.absolute().parts[-1 - pattern.count("/") :])
        if found := _ways(parts, text) or _ways(parts, re.sub(r"\.(gz|bz2)$", "", text)):
            ways[name] = [dict(way) for way in sorted(found)]
    if not ways:
        raise InputError(f"delays.file_pattern: {quoted(pattern)} matches none of {listed(paths)}")
    # Where a host's name holds the separator, the right cut gives hosts that are both ends.
    sources, targets = (
        {way.get(end) for found in ways.values() for way in found} for end in ("source", "target")
    )
    hosts = (sources & targets) - {None}
    for name, cuts in ways.items():
        if len(cuts) > 1:
            cuts[:] = [way for way in cuts if {way.get("source"), way.get("target")} <= hosts]
        if len(cuts) != 1:
            cause = f"delays.file_pattern {quoted(pattern)} fits this name in more than one way"
            raise InputError(f"{place(paths[name])}: {cause}; part the fields with another mark")
    return {name: found[0] for name, found in ways.items()}


def _ways(parts: list[str], text: str) -> set[_Match]:
    states: set[tuple[int, _Match]] = {(0, ())}
    for part, following in zip(parts, [*parts[1:], None], strict=True):
        if part != "*" and part not in _FIELDS:
            states = {(at + len(part), way) for at, way in states if text.startswith(part, at)}
            continue
        ends = [len(text)] if following is None else range(len(text) + 1)
        if following and following != "*" and following not in _FIELDS:
            ends = [end for end in ends if text.startswith(following, end)]
        states = {
            (end, way if part == "*" else (*way, (part[1:-1], text[at:end])))
            for at, way in states
            for end in ends
            if end >= at + (part != "*") and "/" not in text[at:end]
        }
        if len(states) > _MOST_WAYS:
            raise InputError(f"delays.file_pattern: it fits {quoted(text)} in too many ways")
    return {way for at, way in states if at == len(text)}


def moment_in(name: str) -> str | None:
    """The date in a file's name, with any time of day, in ISO 8601."""
    if not (match := _MOMENT.search(name)):
        return None
    year, month, day, hour, minute, second = (part or "00" for part in match.groups()[:6])
    return f"{year}-{month}-{day}T{hour}:{minute}:{second}{match[7] or 'Z'}"
