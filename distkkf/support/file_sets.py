"""The files that a name stands for: itself, those in a folder, or those that a glob matches."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from distkkf.support.errors import InputError
from distkkf.support.text import place, printable

MAX_FILES = 20_000
MAX_FOLDER_DEPTH = 8

MANIFEST = ".distkkf.json"  # marks a folder of distkkf's output

_NO_DATA = re.compile(
    r"(\.|~\$|readme|licen[sc]e|__MACOSX).*|.*\.(md|toml)|thumbs\.db|desktop\.ini", re.I
)


def is_set(path: Path) -> bool:
    """Whether this is a folder or a glob. A file's own name is never taken for a glob."""
    return os.path.isdir(path) or any(re.search(r"[*?[]", part) for part in _split(path)[1])  # noqa: PTH112


def files_of(path: Path) -> dict[str, Path]:
    """Return the files in order, by their names below the folder, or the glob's fixed part."""
    if not is_set(path):
        return {path.name: path}
    base, pattern = _split(path)
    try:
        matches: Iterable[Path] = base.glob("/".join(pattern)) if pattern else base.iterdir()
        files = set(_walk(path, matches))
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{place(path)}: cannot be listed: {printable(cause)}") from None
    if not files:
        raise InputError(
            f"{place(path)}: no such file" if pattern else f"{place(path)}: it holds no file"
        )
    return {file.relative_to(base).as_posix(): file for file in sorted(files)}


def _split(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The longest start of a path that exists, and the rest."""
    base = next((part for part in (path, *path.parents) if os.path.lexists(part)), path)
    return base, path.parts[len(base.parts) :]


def _walk(origin: Path, matches: Iterable[Path]) -> Iterator[Path]:
    pending, seen = [(matches, 0)], set()
    while pending:
        entries, depth = pending.pop()
        if depth > MAX_FOLDER_DEPTH:
            cause = f"folders are nested deeper than the limit of {MAX_FOLDER_DEPTH}"
            raise InputError(f"{place(origin)}: {cause}")
        for entry in entries:
            if entry in seen or _NO_DATA.fullmatch(entry.name):
                continue
            seen.add(entry)
            if len(seen) > MAX_FILES:
                cause = f"more files and folders than the limit of {MAX_FILES:,}"
                raise InputError(f"{place(origin)}: {cause}; name fewer with a glob, or join them")
            if entry.is_dir():
                if not (entry / MANIFEST).exists():
                    pending.append((entry.iterdir(), depth + 1))
            elif entry.is_file() or not entry.exists():  # a broken link is refused when it is read
                yield entry
