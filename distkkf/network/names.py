"""Names of nodes, links and paths: cleaning, matching and ordering them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from distkkf.support.text import listed

Pair = tuple[str, str]  # a path's source and target

_ARROW = re.compile("--?>|[=–—]>|→")
_WITH_PORT = re.compile(r"(?:\[([^]]+)\]|([^:\s]+)):([1-9]\d{1,4})")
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


def split_port(name: str) -> tuple[str, str]:
    """Split "a.example:9374" or "[2001:db8::1]:9374". The port is empty if there is none."""
    match = _WITH_PORT.fullmatch(name)
    return (match[1] or match[2], match[3]) if match else (name, "")


def without_ports(pairs: list[Pair], where: str, warnings: list[str]) -> list[Pair]:
    """Drop the ports that make two hosts of one, unless they tell services or paths apart."""
    parts = {name: split_port(name) for name in hosts_of(pairs)}
    sources, targets = ({parts[pair[end]] for pair in pairs} for end in (0, 1))
    twins = _twins(parts)
    ports = [{port for _, port in side} for side in (sources, targets)]
    if "" in ports[0] | ports[1]:
        is_wanted = bool(twins) or ports[0] != ports[1]
    else:  # as where one exporter probes another
        hosts = {host for host, _ in sources} & {host for host, _ in targets}
        is_wanted = bool(hosts) and len(ports[0]) == len(ports[1]) == 1 and ports[0] != ports[1]
    if is_wanted and _has_one_port_each(sources):
        whole = _has_one_port_each(targets)
        bare = [
            (parts[source][0], parts[target][0] if whole else target) for source, target in pairs
        ]
        if len(set(bare)) == len(pairs) and any(source != target for source, target in bare):
            kept = set(hosts_of(bare))
            if dropped := [name for name in parts if name not in kept]:
                warnings.append(f"{where}: dropped the port of {listed(dropped)}")
            pairs, twins = bare, _twins(kept)
    if twins:
        warnings.append(f"{where}: took {listed(twins)} for other hosts than those with no port")
    return pairs


def _has_one_port_each(ends: set[tuple[str, str]]) -> bool:
    hosts = [host for host, port in ends if port]
    return len(hosts) == len(set(hosts))


def _twins(names: Iterable[str]) -> list[str]:
    """The names with a port whose host also occurs without one."""
    known = set(names)
    return sorted(name for name in known if name != (host := split_port(name)[0]) and host in known)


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
        for spelling in {name, split_port(name)[0]}:
            candidates.setdefault(loose_name(spelling), []).append(name)
    used = set(hosts_of(pairs))
    changes = {}
    for name in sorted(used - exact):
        matches = candidates.get(loose_name(name)) or [
            host for host in split_port(name)[:1] if host in exact
        ]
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
