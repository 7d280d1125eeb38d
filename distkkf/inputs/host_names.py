"""One spelling for each host of a delay file."""

import re
from collections import Counter

from distkkf.network.names import unify_spellings
from distkkf.support.text import listed


def one_spelling(counts: Counter[str], where: str, warnings: list[str]) -> dict[str, str]:
    """As `unify_spellings`. Hosts' numbers also lose the ".0" that pandas gives some columns."""
    names = unify_spellings(counts, where, warnings)
    floats = [name for name in names.values() if not name.isdecimal()]
    if 0 < len(floats) < len(names) and all(re.fullmatch(r"\d+\.0+", name) for name in floats):
        warnings.append(f"{where}: took {listed(floats)} for whole numbers")
        return {text: name.partition(".")[0] for text, name in names.items()}
    return names
