"""Digests that tell whether a file, or distkkf itself, is still what it was."""

import hashlib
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
    found = ((file, file.stat()) for file in Path(__file__).parents[1].rglob("*.py"))
    return _source_digest(frozenset((file, now.st_size, now.st_mtime_ns) for file, now in found))


@lru_cache(1)
def _source_digest(stamps: frozenset[tuple[Path, int, int]]) -> str:
    """Every run asks, so the files are read again only if a size or a time has changed."""
    digests = [file_digest(file) for file, _, _ in sorted(stamps)]
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:12]
