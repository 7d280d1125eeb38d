"""From the files' measurements to one set of records, with one name for each host."""

import ipaddress
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from distkkf.inputs.delays.part import Part
from distkkf.inputs.delays.pattern import moment_in
from distkkf.inputs.headings import MS_PER_UNIT
from distkkf.inputs.host_names import one_spelling
from distkkf.inputs.records import Records
from distkkf.inputs.trace import doubt_on_size
from distkkf.network.names import (
    Pair,
    hosts_of,
    listed_paths,
    loose_name,
    natural_order,
    without_ports,
)
from distkkf.support.errors import InputError
from distkkf.support.text import counted, listed, quoted

_EARLIEST_DATE_S = 1e8  # smaller times count from a start of their own


def merge(origin: str, parts: list[Part], warnings: list[str]) -> Records:
    """Paths come out sorted by name, so that no reordering changes the result."""
    _check_alike(parts)
    _check_own_addresses(parts)
    records = parts[0].records if len(parts) == 1 else _joined(origin, parts, warnings)
    _check_guessed_sources(origin, parts, records.pairs, warnings)
    records = _renamed(records, without_ports(records.pairs, origin, warnings))

    units = sorted(frozenset().union(*(part.units for part in parts)), key=MS_PER_UNIT.__getitem__)
    is_path = np.array([source != target for source, target in records.pairs])
    if doubt := doubt_on_size(records.delay_ms[is_path[records.path]], bool(units)):
        warnings.append(f"{origin}: {doubt}")
    if records.date_doubt:
        warnings.append(records.date_doubt)
    readings = list(dict.fromkeys(part.records.description for part in parts))
    description = " / ".join(readings[:3]) + " / ..." * (len(readings) > 3)
    description += f"; in {' and '.join(units)}" if units else "; no unit stated, so in ms"
    if len(parts) > 1:
        description = f"{counted(len(parts), 'file')}; {description}"
    return replace(records, origin=origin, description=description)


def _check_alike(parts: list[Part]) -> None:
    """Refuse files whose numbers do not mean the same."""

    def has_dates(part: Part) -> bool:
        return bool(part.records.time.max() > _EARLIEST_DATE_S)

    first = parts[0]
    scaled = next((part for part in parts if part.units - {"ms"}), None)
    for part in parts if len(parts) > 1 else ():
        where, other = part.records.origin, first.records.origin
        if part.records.date_doubt:
            raise InputError(part.records.date_doubt)
        if part.format != first.format:
            cause = f"it is read as {part.format}, but {other} as {first.format}"
            raise InputError(f"{where}: {cause}; name files of one kind with a glob")
        if part.records.numbered != first.records.numbered or has_dates(part) != has_dates(first):
            raise InputError(f"{where}: it counts time in another way than {other}")
        if scaled and not part.units and not np.isnan(part.records.delay_ms).all():
            cause = f"it states no unit, while {scaled.records.origin} does; set delays.unit"
            raise InputError(f"{where}: {cause}")


def _check_own_addresses(parts: list[Part]) -> None:
    """Hosts behind different routers may have one private address, which nobody then probes."""
    targets = {target for part in parts for _, target in part.records.pairs}
    users: dict[str, dict[str, Records]] = {}
    for part in parts:
        for source, _ in part.records.pairs if part.named_after else ():
            if source not in targets and not _is_public(source):
                users.setdefault(source, {}).setdefault(part.named_after, part.records)
    for address, files in users.items():
        by_start = sorted(files.items(), key=lambda file: file[1].time.min())
        for (name, one), (other_name, other) in pairwise(by_start):
            is_rotated = one.time.max() < other.time.min()
            if not is_rotated or re.sub(r"[\W\d_]|log", "", name) != re.sub(
                r"[\W\d_]|log", "", other_name
            ):
                raise InputError(
                    f"{other.origin}: it gives the source address {address}, as {one.origin} "
                    "does, but is named after another host; set delays.file_pattern, as in "
                    '"{source}.log", or for one host delays.columns.source = "from"'
                )


def _is_public(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_global
    except ValueError:  # a name
        return True


def _joined(origin: str, parts: list[Part], warnings: list[str]) -> Records:
    each = [part.records for part in parts]
    starts = np.cumsum([0, *(len(records.time) for records in each)])
    offsets = np.cumsum([0, *(len(records.pairs) for records in each)])

    def locate(at: int) -> str:
        file = int(np.searchsorted(starts, at, "right")) - 1
        return each[file].place(at - starts[file])

    pairs = [pair for records in each for pair in records.pairs]
    names = one_spelling(Counter(name for pair in pairs for name in pair), origin, warnings)
    joined = Records(
        origin,
        pairs,
        np.concatenate([records.path + at for records, at in zip(each, offsets, strict=False)]),
        np.concatenate([records.time for records in each]),
        np.concatenate([records.delay_ms for records in each]),
        each[0].numbered,
        "",
        locate,
    )
    joined = _renamed(joined, [(names[source], names[target]) for source, target in pairs])
    _check_overlap(joined, np.repeat(np.arange(len(each)), np.diff(starts)))
    return joined


def _check_overlap(records: Records, files: np.ndarray) -> None:
    """Exports may overlap. Files that disagree at length hold two quantities, or two periods."""
    clashes = records.clashes()
    clashes = clashes[files[clashes[:, 0]] != files[clashes[:, 1]]]
    if len(clashes) > (0.1 * len(files) if records.time.max() > _EARLIEST_DATE_S else 0):
        one, other = clashes[0].tolist()
        path = listed_paths([records.pairs[records.path[one]]])
        raise InputError(
            f"{records.place(other)}: {path} has another value for this time in "
            f"{records.place(one)}; name only the files that belong together, with a glob"
        )


def _check_guessed_sources(
    origin: str, parts: list[Part], pairs: list[Pair], warnings: list[str]
) -> None:
    """A file's name is surely its source's if others probe that host. "ping-a" is not "a"."""
    targets = {loose_name(target) for _, target in pairs}
    unsure = []
    for part in parts:
        if part.source_by_name and (name := loose_name(part.source_by_name)) not in targets:
            unsure.append(part.source_by_name)
            marks = [mark.start() for mark in re.finditer(r"[\W_]", name)]
            starts, ends = [0, *(at + 1 for at in marks)], [*marks, len(name)]
            within = {name[a:b] for a in starts for b in ends} & targets
            if within or moment_in(name) or re.search(r"\.log\b", name):
                raise InputError(
                    f"{part.records.origin}: only the file's name can give the source, but "
                    f"{quoted(part.source_by_name)} seems to hold more than a host; set "
                    'delays.file_pattern, as in "ping-{source}_*.log"'
                )
    if unsure:
        what = f"took {listed(dict.fromkeys(unsure))} for the source, as the file is named so"
        warnings.append(f"{origin}: {what}; delays.file_pattern can say otherwise")


def _renamed(records: Records, pairs: list[Pair]) -> Records:
    """Give the paths new names, merging those that become one, and sort them."""
    keys = {name: natural_order(name) for name in hosts_of(pairs)}
    distinct = sorted(set(pairs), key=lambda pair: (keys[pair[0]], keys[pair[1]]))
    position = {pair: at for at, pair in enumerate(distinct)}
    paths = np.array([position[pair] for pair in pairs], np.intp)[records.path]
    return replace(records, pairs=distinct, path=paths)
