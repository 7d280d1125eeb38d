"""Files that may be compressed by gzip or bzip2."""

import bz2
import gzip
import io
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distkkf.inputs.table import MAX_TABLE_MB
from distkkf.support.errors import InputError
from distkkf.support.text import place, printable, read_bytes

_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def unpacked(path: Path, max_mb: int | None = None) -> bytes:
    """Read a file, which may be compressed once. The limit is by default that of a table."""
    max_mb = max_mb or MAX_TABLE_MB
    data = read_bytes(path, max_mb)
    unpack = next((how for start, how in _PACKERS.items() if data.startswith(start)), None)
    if unpack:
        try:
            with unpack(io.BytesIO(data)) as stream:
                data = stream.read(max_mb * 1_000_000 + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{place(path)}: cannot be unpacked: {printable(error)}") from None
        if len(data) > max_mb * 1e6:
            raise InputError(f"{place(path)}: unpacks to more than the limit of {max_mb} MB")
    if data.startswith(tuple(_PACKERS)) or data[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{place(path)}: this is a tar archive, or is packed twice; unpack it")
    return data
