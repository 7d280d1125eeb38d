"""Which columns of a long table name a path's ends. A heading suggests, and the values decide."""

import re
from functools import cache
from itertools import product

import numpy as np

from distkkf.inputs.delays.choice import doubt, lacking
from distkkf.inputs.delays.quantities import is_quantity_word
from distkkf.inputs.headings import parse_heading, words_of
from distkkf.inputs.table import Table
from distkkf.inputs.times import is_moment
from distkkf.network.names import loose_name, split_port

ENDS = ("source", "target")

_MOST_OPTIONS = 20
_EITHER = "host|hostname|host name|instance|node"
_PLACE = "( (region|city|zone|az|dc|pop|location|pod|server|label|instance|fqdn))"
_HINTS = {
    "source": re.compile(
        rf"{_EITHER}|agent( host)?|monitor|prober|client|(source|src|from){_PLACE}"
    ),
    "target": re.compile(
        rf"{_EITHER}|url|peer|remote( host)?|server|(\w+ )?ip|addr(ess)?|"
        rf"(target|dst|dest|destination|to){_PLACE}"
    ),
}
_DIRECTIONS = {
    "source": {"source", "src", "from"},
    "target": {"target", "dst", "dest", "destination", "to"},
}
_NO_NAME = re.compile(r"port|lat(itude)?|lon(gitude)?|lng|time|date")  # as in src_port
_VAGUE = {"probe", "origin", "start", "end", "a", "b", "sink"}  # these have other meanings too


def may_be_end(heading: str) -> bool:
    words = " ".join(words_of(heading))
    return parse_heading(heading).role in ENDS or any(h.fullmatch(words) for h in _HINTS.values())


def find_ends(table: Table, known: dict[str, int], taken: set[int]) -> tuple[int, int]:
    """Return the source and the target column. `known` has those that are settled, by role."""
    free = [at for at in range(len(table.header)) if at not in {*taken, *known.values()}]

    @cache
    def hosts(column: int) -> tuple[list[str], np.ndarray]:
        texts, rows = table.distinct(column)
        return [loose_name(split_port(text)[0]) for text in texts], rows

    def share_hosts(one: int, other: int) -> bool:
        return bool({*hosts(one)[0]} & {*hosts(other)[0]} - {""})

    def repeats(one: int, other: int) -> bool:
        """Whether one column is the other over again: the same names, or other names for them."""
        (ones, one_rows), (others, other_rows) = hosts(one), hosts(other)
        codes = np.unique(one_rows * len(others) + other_rows).tolist()
        if all(ones[code // len(others)] == others[code % len(others)] for code in codes):
            return True
        is_address = words_of(table.header[other])[-1:] in (["ip"], ["addr"], ["address"])
        one_to_one = len(codes) == len(ones) == len(others) and (len(codes) > 1 or is_address)
        return one_to_one and not share_hosts(one, other)

    named = {role: [known[role]] if role in known else _named(table, role, free) for role in ENDS}
    hinted = {role: hinted_columns(table, role, free) for role in ENDS}
    options = {
        role: named[role] or hinted[role] or list(directed_columns(table, role, free))
        for role in ENDS
    }
    for role, other in ENDS, ENDS[::-1]:
        if not options[role] and len(named[other]) == 1:  # an operator's own label, perhaps
            options[role] = [at for at in free if share_hosts(at, named[other][0])]
        if len(options[role]) > _MOST_OPTIONS:
            raise doubt(table, role, (table.header[at] for at in options[role]))
    pairs = [pair for pair in product(*options.values()) if pair[0] != pair[1]]
    if not all(named.values()):
        pairs = [pair for pair in pairs if not repeats(*pair)]
    if not pairs:
        absent = [role for role in ENDS if not options[role]]
        raise lacking(table, *(absent or [role for role in ENDS if not named[role]]))
    if len(pairs) > 1:
        pairs = [pair for pair in pairs if share_hosts(*pair)] or pairs
    for end, role in enumerate(ENDS):
        column, other_end = pairs[0][end], pairs[0][1 - end]
        rivals = [pair[end] for pair in pairs]
        is_vague = role not in known and " ".join(words_of(table.header[column])) in _VAGUE
        if is_vague and hinted[role] and not share_hosts(column, other_end):
            others = (at for at in hinted[role] if at != other_end)
            rivals += [
                at for at in others if share_hosts(at, other_end) and not repeats(at, other_end)
            ]
        if len(set(rivals)) > 1:
            raise doubt(table, role, (table.header[at] for at in rivals))
    return pairs[0][0], pairs[0][1]


def _named(table: Table, role: str, free: list[int]) -> list[int]:
    found = [at for at in free if parse_heading(table.header[at]).role == role]
    found = [at for at in found if not _holds_times(table, at)]
    standard = table.standard(found, role)
    return standard if len(standard) == 1 else found


def hinted_columns(table: Table, role: str, free: list[int]) -> list[int]:
    return [at for at in free if _HINTS[role].fullmatch(" ".join(words_of(table.header[at])))]


def directed_columns(table: Table, role: str, free: list[int]) -> dict[int, str]:
    """The columns headed like `src_zone` or `zone_from`, each with the rest of its heading."""
    found = {}
    for at in free:
        words = words_of(table.header[at])
        if len(words) < 2 or not {words[0], words[-1]} & _DIRECTIONS[role]:
            continue
        rest = " ".join(word for word in words if word not in _DIRECTIONS[role])
        if not _NO_NAME.fullmatch(rest) and not is_quantity_word(rest):
            found[at] = rest
    return found


def _holds_times(table: Table, column: int) -> bool:
    """Tell the bounds of a period from a path's ends. A long number may also be an address."""
    text = table.first(column)
    is_bound = {"start", "end", "from", "to"} & set(words_of(table.header[column]))
    is_no_address = {"start", "end"} & set(words_of(table.header[column])) or not text.isdecimal()
    return bool(is_bound and is_no_address and is_moment(text))
