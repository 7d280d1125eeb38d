"""Digests that tell whether a file, or distkkf itself, is still what it was."""

import hashlib
import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from distkkf.support.file_sets import files_of, is_set


def file_digest(file: Path) -> str | None:
    """Return the SHA-256, or None for what cannot be read, or read twice, such as a pipe."""
    try:
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, ValueError):
        return None


def input_digest(path: Path) -> str | None:
    """As `file_digest`. That of a folder or a glob covers the files' names, which may be data."""
    if not is_set(path):
        return file_digest(path)
    digests = [(name, file_digest(file)) for name, file in files_of(path).items()]
    return hashlib.sha256(ascii(digests).encode()).hexdigest()


def code_digest() -> str:
    """Identify the package's source as it is now. The version number changes too seldom."""
    return _source_digest(frozenset(_stamps(str(Path(__file__).parents[1]))))


def _stamps(folder: str) -> Iterator[tuple[str, int, int]]:
    """Yield each source file with its size and time. `Path.rglob` would slow a short run down."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                now = entry.stat()
                yield entry.path, now.st_size, now.st_mtime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _stamps(entry.path)


@lru_cache(1)
def _source_digest(stamps: frozenset[tuple[str, int, int]]) -> str:
    """Every run asks, so the files are read again only if a size or a time has changed."""
    digests = [file_digest(file) for file in sorted(Path(name) for name, _, _ in stamps)]
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:12]
