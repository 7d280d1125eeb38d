"""Paths in headings and legends: "a->b", "a -> b rtt (ms)", or pandas' "('a', 'b')"."""

import re
from collections import Counter
from typing import NamedTuple

from distkkf.inputs.delays.choice import doubt, index_of, not_found
from distkkf.inputs.delays.quantities import (
    Preference,
    is_other,
    is_quantity_word,
    likeliest,
    rank_of,
    unit_of,
)
from distkkf.inputs.headings import MS_PER_UNIT, parse_unit
from distkkf.inputs.host_names import one_spelling
from distkkf.inputs.table import Table
from distkkf.network.names import Pair, split_path, split_port
from distkkf.support.arrays import Ints
from distkkf.support.text import counted, listed, place, quoted

_LONGEST_NAME = 500
_TRAILING_WORD = re.compile(r"(.+?)(?: ?[(\[]|[ _])([^\W_]+)([)\]]?)")
_ITEM = r"""(?:'[^']*'|"[^"]*"|-?\d+|np\.\w+\((?:\d+|'[^']*')\))"""
_TUPLE = re.compile(rf"\({_ITEM}(?:, ?{_ITEM}){{1,2}}\)")
_WORD = re.compile(r"[^\W_]+|%")


class Legend(NamedTuple):
    """What a heading such as `a->b rtt (ms)` names: a path, and perhaps a quantity and a unit."""

    source: str
    target: str
    quantity: str = ""
    unit: str | None = None

    @property
    def ends(self) -> Pair:
        return self.source, self.target


def parse_legend(text: str) -> Legend | None:
    """Read one legend. What its ends hold besides hosts shows only among the others."""
    if _TUPLE.fullmatch(text):
        items = [re.sub(r"^np\.\w+\((.*)\)$", r"\1", item) for item in re.findall(_ITEM, text)]
        *quantity, source, target = (item[1:-1] if item[0] in "'\"" else item for item in items)
        return Legend(source, target, "".join(quantity), unit_of("".join(quantity)))
    pair = split_path(text)
    return Legend(*pair) if pair else None


def delay_legends(
    table: Table, legends: list[Legend], wanted: str | None, uses: list[int] | None = None
) -> tuple[dict[int, tuple[Pair, str | None]], str]:
    """Return the path and the unit of each legend that is a delay's, and the quantity's name.

    `uses` counts the rows of each legend, where they stand in a column and not in the header.
    """
    legends = _split_quantities(_split_units(legends, in_header=uses is None), wanted)
    quantities = list(dict.fromkeys(legend.quantity for legend in legends))
    chosen = _delay_quantity(table, quantities, wanted)
    if others := [quantity for quantity in quantities if quantity != chosen]:
        what = counted(sum(legend.quantity != chosen for legend in legends), "path")
        table.warn(None, f"ignored {listed(others)} of {what}, as it is not the delay")
    kept = {at: legend for at, legend in enumerate(legends) if legend.quantity == chosen}
    counts: Counter[str] = Counter()
    for at, legend in kept.items():
        for name in legend.ends:
            counts[name] += uses[at] if uses else 1
    names = one_spelling(counts, place(table.path), table.warnings)
    if not all(names.values()):
        raise table.error(None, "a path's source or target has no name")
    sources = {legend.source for legend in kept.values()}
    if odd := [n for n in names if n not in sources and n.rpartition(" ")[0] in sources]:
        table.warn(None, f"took {listed(odd)} for hosts; if the last word names a quantity, set "
                   "delays.columns.delay to that of the delay")  # fmt: skip
    return {at: ((names[s], names[t]), unit) for at, (s, t, _, unit) in kept.items()}, chosen


def _delay_quantity(table: Table, quantities: list[str], wanted: str | None) -> str:
    if wanted is not None:
        if (at := index_of(wanted, quantities)) is None:
            raise not_found(table, "delay", wanted, quantities)
        return quantities[at]
    if len(quantities) == 1 and not is_other(quantities[0]):
        return quantities[0]
    best = likeliest(quantities)
    if "" in quantities and not any(rank_of(name) > Preference.EXTREME for name in best):
        return ""
    if "" in quantities or len(best) > 1:
        raise doubt(table, "delay", [*best, *[""] * ("" in quantities)])
    if not best:
        cause = f"none of {listed(quantities)} is known as a delay"
        raise table.error(None, f"{cause}; export one, or name it with delays.columns.delay")
    return best[0]


def _split_quantities(legends: list[Legend], wanted: str | None) -> list[Legend]:
    """Take words such as "rtt" or "loss (%)" off either end of a legend, but not off a host."""
    hosts = [{split_port(legend.ends[end])[0] for legend in legends} for end in (0, 1)]
    legends = list(legends)
    for end in 1, 0:
        if any(legend.quantity for legend in legends):
            break
        names = {legend.ends[end] for legend in legends}
        cuts = {name: _cut(name, end, hosts[1 - end], wanted) for name in names}
        firm = {h for h, words in cuts.values() if words and split_port(h)[0] in hosts[1 - end]}
        by_host = Counter(host for host, _ in cuts.values())
        all_cut = len(quantities := {words for _, words in cuts.values()}) == 1
        all_cut |= "" not in quantities and len(by_host) < len(cuts)
        is_known = any(is_quantity_word(words) or words == wanted for words in quantities if words)
        # Unknown words are no part of a name either, if every name is another end's with some.
        if not is_known and ("" in quantities or len(firm) < max(2, len(by_host))):
            continue
        for at, legend in enumerate(legends):
            host, words = cuts[legend.ends[end]]
            if words and (all_cut or host in firm or by_host[host] > 1):
                ends = (legend.source, host) if end else (host, legend.target)
                legends[at] = Legend(*ends, words, legend.unit or unit_of(words))
    return legends


def _cut(name: str, end: int, hosts: set[str], wanted: str | None) -> tuple[str, str]:
    """Part a target from the words after it, or a source from those before it."""
    if split_port(name)[0] in hosts or len(name) > _LONGEST_NAME:
        return name, ""
    by_words = name, ""
    for gap in list(re.finditer(r"[ _:/|(\[)\]-]+|\.", name))[:: -1 if end else 1]:
        host, words = (name[: gap.start()], name[gap.start() :])
        if not end:
            host, words = name[gap.end() :], name[: gap.end()]
        words = words.strip(" _:/|.-")
        words = words[1:-1] if re.fullmatch(r"[(\[][^(\[]*[)\]]", words) else words
        parts = _WORD.findall(words)
        if not host or all(parse_unit(part) for part in parts):  # a unit alone has its own rules
            continue
        are_known = words == wanted or all(map(is_quantity_word, parts))
        is_spaced = bool(re.search(r"[ (\[]", gap[0]))
        if split_port(host)[0] in hosts and (are_known or is_spaced):
            return host, words
        if are_known and is_spaced:
            by_words = host, words
    return by_words


def _split_units(legends: list[Legend], in_header: bool) -> list[Legend]:
    """Take the unit off headings such as "a->b (ms)", but not off a host such as "Boston (US)"."""
    sources = {legend.source for legend in legends}
    endings = {}
    for target in {legend.target for legend in legends if not legend.quantity}:
        is_host = target in sources or len(target) > _LONGEST_NAME
        match = None if is_host else _TRAILING_WORD.fullmatch(target)
        endings[target] = match if match and parse_unit(match[2]) in MS_PER_UNIT else None
    if not in_header or not all(
        endings.values()
    ):  # then only lower case in brackets is surely a unit
        endings = {
            target: match if match and match[3] and match[2].islower() else None
            for target, match in endings.items()
        }
    return [
        legend._replace(target=match[1], unit=match[2])
        if not legend.quantity and (match := endings[legend.target])
        else legend
        for legend in legends
    ]


def path_column(table: Table, column: int) -> tuple[list[Legend], Ints]:
    """The distinct legends in a column, and each row's index among them."""
    texts, rows = table.distinct(column)
    legends = []
    for at, text in enumerate(texts):
        if (legend := parse_legend(text)) is None:
            cause = f"{quoted(text)} is not of the form 'source->target'"
            raise table.error(int((rows == at).argmax()), cause)
        legends.append(legend)
    return legends, rows
