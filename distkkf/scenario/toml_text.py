"""TOML as people save it, and the line on which a key stands."""

import re
import tomllib
from pathlib import Path
from typing import Any

from distkkf.support.errors import InputError
from distkkf.support.text import place, printable, quoted, read_text

MAX_SCENARIO_MB = 10

Key = tuple[str | int, ...]

_STRING_OR_ODD_SPACE = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|([^\S\n\t ]|\u200b)""")
_TABLE = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?")
_BACKSLASH_ADVICE = (
    "a backslash in \"...\" starts an escape; write the file name with / or in '...'"
)
_ADVICE = {
    r"=\s*\"[^\"]*\\": _BACKSLASH_ADVICE,
    "[“”‘’„]": "use straight quotation marks",
    r"=\s*(#.*)?$": "the value is missing",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "write true or false",
    r"=\s*-?\d+,\d+\s*(#.*)?$": "write a decimal point, and no thousands marks",
    r"=\s*-?\.\d": "write a digit before the decimal point",
    r"=\s*[A-Za-z./~]": "text needs quotation marks",
    r"^\s*[\w.]+\s*:": "write key = value",
}


def read_toml(path: Path) -> tuple[dict[str, Any], dict[Key, int]]:
    """Return a file's values, and the line of each key and table."""
    guesses: list[str] = []
    text = read_text(path, MAX_SCENARIO_MB, guesses)
    # Copying from a web page or a chat brings code fences and no-break spaces along.
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    text = _STRING_OR_ODD_SPACE.sub(lambda match: " " if match[1] else match[0], text)
    lines = text.split("\n")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, lines, str(error)) from None
    if guesses and not repr(values).isascii():  # a guess is harmless in comments alone
        line = next((n for n, row in enumerate(lines, 1) if not row.split("#")[0].isascii()), None)
        raise InputError(f"{place(path, line)}: the file is not UTF-8; save it as UTF-8")
    return values, _key_lines(lines)


def check_escapes(file_name: str) -> None:
    """Catch "data\\new.csv", which is valid TOML but holds a line break. ValueError if so."""
    if re.search("[\x00-\x1f]", file_name):
        raise ValueError(f"{quoted(file_name)} holds a control character: {_BACKSLASH_ADVICE}")


def _syntax_error(path: Path, lines: list[str], message: str) -> InputError:
    cause, _, where = message.partition(" (at ")
    found = re.match(r"line (\d+)", where)
    last_line = max((n for n, row in enumerate(lines, 1) if row.strip()), default=1)
    line = int(found[1]) if found else last_line
    text = lines[line - 1].strip()
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        advice = "it is given twice"
    else:
        advice = next((advice for form, advice in _ADVICE.items() if re.search(form, text)), "")
    cause = advice or printable(cause[:1].lower() + cause[1:])
    return InputError(f"{place(path, line)}: {quoted(text)} is not valid TOML: {cause}")


def _key_lines(lines: list[str]) -> dict[Key, int]:
    def split(dotted: str) -> Key:
        return tuple(part.strip(" \t\"'") for part in dotted.split("."))

    found: dict[Key, int] = {}
    table: Key = ()
    entries: dict[Key, int] = {}
    for number, line in enumerate(lines, 1):
        if header := _TABLE.fullmatch(line):
            key = table = split(header[2])
            if header[1] == "[[":
                entries[table] = entries.get(table, -1) + 1
                key = table = (*table, entries[table])
        elif "=" in line and not line.lstrip().startswith("#"):
            key = (*table, *split(line.partition("=")[0]))
        else:
            continue
        for length in range(1, len(key) + 1):
            found.setdefault(key[:length], number)
    return found
