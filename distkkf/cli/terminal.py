"""Printing that cannot end a run, whatever has become of the terminal."""

import os
import sys
from contextlib import suppress
from typing import TextIO

from distkkf.support.text import printable


def emit(stream: TextIO | None, line: str) -> None:
    """Print a line, escaping what the stream cannot encode. Fall silent if nobody reads it."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # What stays in the buffer would fail again as Python exits, and change the exit status.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())


def show_traceback(text: str) -> None:
    for line in text.splitlines():
        emit(sys.stderr, printable(line))
