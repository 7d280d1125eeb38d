"""Names of nodes, links and paths: cleaning, matching and ordering them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from distkkf.text import listed

Pair = tuple[str, str]  # a path's source and target

_ARROW = re.compile("--?>|[=–—]>|→")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_CONTROL = re.compile(
    "[\x00-\x1f\x7f-\x9f\u200b\u200e\u200f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
)


def clean_name(text: str) -> str:
    """Compose accents, drop control characters, and leave single spaces between words."""
    text = _CONTROL.sub(" ", _COLOUR_CODE.sub("", text))
    return " ".join(unicodedata.normalize("NFC", text).split())


def loose_name(name: str) -> str:
    """What two spellings of one host share: as in DNS, case and a final dot do not count."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def unify_spellings(counts: Counter[str], where: str, warnings: list[str]) -> dict[str, str]:
    """Map each text in `counts` to a clean name: the commonest of its spellings."""
    names = {text: clean_name(text) for text in counts}
    if unclean := [text for text in counts if _CONTROL.search(text.strip())]:
        warnings.append(f"{where}: removed control characters from {listed(unclean)}")
    uses: Counter[str] = Counter()
    for text, name in names.items():
        uses[name] += counts[text]
    commonest: dict[str, str] = {}
    for name, _ in uses.most_common():
        commonest.setdefault(loose_name(name), name)
    usual = {name: commonest[loose_name(name)] for name in uses}
    if merged := [name for name in uses if usual[name] != name]:
        warnings.append(f"{where}: took {listed(merged)} for {listed(map(usual.get, merged))}")
    return {text: usual[name] for text, name in names.items()}


def respell(
    pairs: Sequence[Pair], known: Iterable[str], where: str, warnings: list[str]
) -> list[Pair]:
    """Spell the names in `pairs` as another file does, where that is unambiguous."""
    exact = set(known)
    candidates: dict[str, list[str]] = {}
    for name in exact:
        candidates.setdefault(loose_name(name), []).append(name)
    used = set(hosts_of(pairs))
    changes = {}
    for name in sorted(used - exact):
        matches = candidates.get(loose_name(name), [])
        if len(matches) == 1 and matches[0] not in used:
            changes[name] = matches[0]
            used.add(matches[0])
    if changes:
        warnings.append(f"{where}: took {listed(changes)} for {listed(changes.values())}")
    return [(changes.get(source, source), changes.get(target, target)) for source, target in pairs]


def hosts_of(pairs: Iterable[Pair]) -> list[str]:
    """The ends of the paths, in order of appearance."""
    return list(dict.fromkeys(name for pair in pairs for name in pair))


def split_path(text: str) -> Pair | None:
    """Split `source->target`; None if the text is not of that form."""
    ends = [end.strip() for end in (_ARROW.split(text) if _ARROW.search(text) else text.split(">"))]
    return (ends[0], ends[1]) if len(ends) == 2 and all(ends) else None


def listed_paths(pairs: Iterable[Pair]) -> str:
    """Quote the first few paths for a message."""
    return listed(map("->".join, pairs))


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key under which h2 comes before h10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name
