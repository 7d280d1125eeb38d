"""Lines that a crash or a second writer tore, and the last line of a log that is still growing."""

import re
from collections.abc import Mapping, Sequence

from distkkf.support.errors import InputError
from distkkf.support.text import counted, place

# The shares of lines that may be skipped. A table's odd rows may be sound ones in another
# notation, such as with a decimal comma, so fewer of those pass.
MOST_OF_A_LOG, MOST_OF_A_TABLE = 0.5, 0.1

_NUMBER = re.compile(r"[+-]?\d{1,8}([.,]\d*)?( ?[a-zµ]{1,2})?")
_TIME = re.compile(r"\d{9}|\d{4}-\d\d|.*\d:\d\d:\d\d(?![\w:])")
_LONGEST_NAME = 200
_LEAST_NUMBERS = 20  # fewer do not show how many decimals a column has

Damaged = list[tuple[int, str]]  # each line's number, and what is wrong with it


def report_damage(
    origin: object, damaged: Damaged, total: int, warnings: list[str], most: float = MOST_OF_A_LOG
) -> None:
    """Warn that these lines are skipped, or refuse the file if they are too many of `total`."""
    if not damaged:
        return
    line, cause = min(damaged)
    if len(damaged) > most * total:
        count = f"; {len(damaged):,} of {total:,} lines are damaged" * (len(damaged) > 1)
        raise InputError(f"{place(origin, line)}: {cause}{count}")
    what = f"skipped {counted(len(damaged), 'damaged line')}, from here on"
    warnings.append(f"{place(origin, line)}: {what}: {cause}")


def torn_names(uses: Mapping[str, int]) -> set[str]:
    """Names that occur once, and are the stump of a usual name with another one after it."""
    usual = {name for name, count in uses.items() if count > 2 and not name.isdecimal()}
    once = [name for name, count in uses.items() if count == 1 and len(name) < _LONGEST_NAME]
    stumps = {name[:end] for name in usual for end in range(1, _LONGEST_NAME)} if once else set()
    return {
        name
        for name in once
        if any(name[at:] in usual and name[:at] in stumps for at in range(1, len(name)))
    }


def is_cut(cell: str, above: Sequence[str]) -> bool:
    """Whether a cell is like none of those above it, but like the start of one."""
    if above and _TIME.match(above[-1]):
        return len(cell) < min(map(len, above))
    if not any(map(_NUMBER.fullmatch, above)):
        return cell not in above and any(text.startswith(cell) for text in above)
    own, *forms = (re.sub(r"\d", "0", re.sub(r"^[+-]?\d+", "0", text)) for text in (cell, *above))
    is_new = len(forms) >= _LEAST_NUMBERS and own not in forms
    return is_new and any(form.startswith(own) for form in forms)
