"""Atomic writes: a reader sees the old file or the new one, never a part."""

import glob
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from distkkf.support.errors import InputError
from distkkf.support.file_sets import files_of

Content = str | bytes | Callable[[BinaryIO], None]


@contextmanager
def draft_of(path: Path, content: Content) -> Iterator[Path]:
    """Write a whole file beside `path`. It is removed at the end, unless it has been renamed."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        _write_draft(draft, path, content)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _write_draft(draft: Path, path: Path, content: Content) -> None:
    try:
        with draft.open("wb") as file:
            # Before the content, which may be private. There may be no file yet, or no modes.
            with suppress(OSError):
                shutil.copymode(path, draft)
            if callable(content):
                content(file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def remove_drafts(path: Path) -> None:
    """Remove the drafts of a file that killed processes left. None may be writing it."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):
        process_id = draft.name.removeprefix(f".{path.name}.").removesuffix(".tmp")
        if process_id.isdecimal():
            draft.unlink()


def write_file(path: Path, content: Content) -> None:
    """Write atomically. Text is UTF-8."""
    with draft_of(path, content) as draft:
        draft.replace(path)


def flush_names(folder: Path) -> None:
    """Make the renames in a folder outlast a power cut, where the file system can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def check_writable(folder: Path) -> None:
    """Make the folder if need be, and refuse one in which no file can be made."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write the output here: {error.strerror}") from None


def refuse_input(file: Path, inputs: Iterable[Path]) -> None:
    """No flag allows an input to be replaced, under any of its names."""
    members = (member for given in inputs for member in files_of(given).values())
    if file.exists() and any(other.exists() and file.samefile(other) for other in members):
        raise InputError(f"{file}: the output would replace this input; choose another --out")


def claim_file(file: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a file that would be lost, or that cannot be written."""
    if file.is_dir():
        raise InputError(f"{file}: it is a folder; name a file")
    refuse_input(file, inputs)
    if os.path.lexists(file) and not overwrite:
        raise InputError(f"{file}: it exists already; choose another name, or pass --overwrite")
    check_writable(file.parent)
