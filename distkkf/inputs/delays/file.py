"""One file of delays as its readers see it, and the set that it belongs to."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from distkkf.inputs.table import Text, top_of
from distkkf.scenario.schema import DelaySettings
from distkkf.support.errors import InputError
from distkkf.support.text import decode, place

MAX_TOTAL_MB = 1000

_MOST_TOP_CHARS = 1_000_000
_ENDINGS = re.compile(r"(\.(txt|log|out|dat|[ct]sv|(nd)?jsonl?|xlsx|parquet))?(\.(gz|bz2))?$", re.I)

_Fact = TypeVar("_Fact")


class NoDelaysError(InputError):
    """A file is in order but holds no delays, so that among others it is skipped."""

    def __init__(self, message: str, expected: bool = False) -> None:
        super().__init__(message)
        self.expected = expected  # the format has such a file, so it needs no warning


@dataclass(eq=False)
class FileSet:
    """The files of a folder or a glob, and what their readers find out about them together."""

    origin: str
    paths: Mapping[str, Path]  # by their names within the set
    _unpacked_bytes: Counter[str] = field(default_factory=Counter)
    _facts: dict[object, Any] = field(default_factory=dict)

    def fact(self, find: Callable[["FileSet"], _Fact]) -> _Fact:
        """Find out something about all the files, once."""
        if find not in self._facts:
            self._facts[find] = find(self)
        return self._facts[find]

    def count(self, unpacked_bytes: int, purpose: str = "delays") -> None:
        """Hold each pass through the files to the limit."""
        self._unpacked_bytes[purpose] += unpacked_bytes
        if self._unpacked_bytes[purpose] > MAX_TOTAL_MB * 1e6:
            cause = f"the files hold more than the limit of {MAX_TOTAL_MB:,} MB, unpacked"
            raise InputError(f"{self.origin}: {cause}; name fewer with a glob")


@dataclass(frozen=True, eq=False)
class File:
    """A file of delays as each format's reader gets it: its content, and the user's settings."""

    origin: str  # for messages
    name: str  # within the set
    content: bytes | str  # unpacked
    from_name: Mapping[str, str]  # the source, target or time that delays.file_pattern finds
    among: FileSet
    settings: DelaySettings
    warnings: list[str]

    @cached_property
    def text(self) -> str:
        if isinstance(self.content, str):
            return self.content
        return decode(self.content, Path(self.origin), self.warnings)

    @cached_property
    def top(self) -> str:
        """Enough of the text to tell its format."""
        return top_of(self.text)[:_MOST_TOP_CHARS]

    @property
    def source(self) -> Text:
        return Text(self.origin, self.text)

    @property
    def stem(self) -> str:
        return stem_of(self.name)

    def begins_with(self, signature: bytes) -> bool:
        return isinstance(self.content, bytes) and self.content.startswith(signature)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is neither blank nor a comment, trimmed, with its number."""
        for number, line in enumerate(io.StringIO(self.text), 1):
            if (line := line.strip()) and not line.startswith(("#", "```")):
                yield number, line

    def error(self, line: int | None, cause: str, counted_in: str = "line") -> InputError:
        return InputError(f"{place(self.origin, line, counted_in)}: {cause}")

    def warn(self, line: int | None, what: str, counted_in: str = "line") -> None:
        self.warnings.append(f"{place(self.origin, line, counted_in)}: {what}")

    def needs(self, extra: str, package: str, kind: str) -> InputError:
        return self.error(None, f"reading {kind} needs the extra '{extra}'; pip install {package}")


def stem_of(name: str) -> str:
    """A file's name without its folders and its usual endings. Other dots belong to a host."""
    return _ENDINGS.sub("", name.rpartition("/")[2], count=1)
